import { Signal } from './async.js';

interface Lock {
  /** The number of readers, or -1 for a writer. */
  holders: number;
  waitingWriters: number;
  users: number;
  released: Signal;
}

/** A readers-writer lock for each number. Only locks in use take memory, and a free one is taken without a wait. */
export class KeyedLocks {
  private readonly locks = new Map<number, Lock>();

  isHeld(key: number): boolean {
    return this.locks.has(key);
  }

  async shared<T>(key: number, work: () => Promise<T>): Promise<T> {
    const lock = this.join(key);
    while (lock.holders < 0 || lock.waitingWriters > 0) await lock.released.wait();
    lock.holders++;
    try {
      return await work();
    } finally {
      lock.holders--;
      this.leave(key, lock);
    }
  }

  async exclusive<T>(key: number, work: () => Promise<T>): Promise<T> {
    const lock = this.join(key);
    lock.waitingWriters++;
    while (lock.holders !== 0) await lock.released.wait();
    lock.waitingWriters--;
    lock.holders = -1;
    try {
      return await work();
    } finally {
      lock.holders = 0;
      this.leave(key, lock);
    }
  }

  private join(key: number): Lock {
    let lock = this.locks.get(key);
    if (!lock) {
      lock = { holders: 0, waitingWriters: 0, users: 0, released: new Signal() };
      this.locks.set(key, lock);
    }
    lock.users++;
    return lock;
  }

  private leave(key: number, lock: Lock): void {
    if (--lock.users === 0) this.locks.delete(key);
    else lock.released.raise();
  }
}
