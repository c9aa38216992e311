import { setImmediate } from 'node:timers/promises';
import { type Clock, type Environment, systemClock, type Timestamp } from '../base/environment.js';
import { Random } from './random.js';

const START_SEC = 1_700_000_000;

/** A clock that jumps to its next timer whenever nothing else can run. It suits work that does no real I/O. */
export class VirtualClock implements Clock {
  private timeMs = 0;
  private readonly timers: { dueMs: number; action: () => void }[] = [];

  nowMs(): number {
    return this.timeMs;
  }

  wall(): Timestamp {
    return { sec: START_SEC + Math.floor(this.timeMs / 1000), nsec: Math.floor((this.timeMs % 1000) * 1e6) };
  }

  after(delayMs: number, action: () => void): () => void {
    const timer = { dueMs: this.timeMs + delayMs, action };
    this.timers.splice(this.timers.findLastIndex(({ dueMs }) => dueMs <= timer.dueMs) + 1, 0, timer);
    return () => {
      const index = this.timers.indexOf(timer);
      if (index >= 0) this.timers.splice(index, 1);
    };
  }

  /** Moves time on until `work` settles. Work that waits for nothing that could come is reported as a hang. */
  async run<T>(work: Promise<T>): Promise<T> {
    let settled = false;
    const note = (): void => {
      settled = true;
    };
    work.then(note, note);
    for (await setImmediate(); !settled; await setImmediate()) {
      const timer = this.timers.shift();
      if (!timer) throw new Error('the simulation hangs: work is waiting and no timer is left');
      this.timeMs = timer.dueMs;
      timer.action();
    }
    return work;
  }
}

export function seededEnvironment(seed: number | string): Environment & { clock: VirtualClock } {
  const random = new Random(seed);
  return { clock: new VirtualClock(), fillRandom: (into) => into.set(random.bytes(into.length)) };
}

/** A sleeping thread wakes about this late, so the last of a wait is spun. */
const WAKE_MS = 0.2;
const neverSignalled = new Int32Array(new SharedArrayBuffer(4));

/** Real time, finer than Node's timers. It blocks the thread for the end of each wait, so it needs its own process. */
export const preciseClock: Clock = {
  ...systemClock,
  after(delayMs, action) {
    const dueMs = performance.now() + delayMs;
    const finish = (): void => {
      Atomics.wait(neverSignalled, 0, 0, Math.max(0, dueMs - performance.now() - WAKE_MS));
      while (performance.now() < dueMs);
      action();
    };
    if (delayMs >= 3) return systemClock.after(Math.floor(delayMs) - 2, finish);
    const immediate = globalThis.setImmediate(finish);
    return () => clearImmediate(immediate);
  },
};
