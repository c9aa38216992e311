import { ignore } from './errors.js';

/** Wakes all who wait, each time it is raised. A waiter checks its own condition again. */
export class Signal {
  private next: Promise<void> | undefined;
  private wake: (() => void) | undefined;

  wait(): Promise<void> {
    this.next ??= new Promise((resolve) => {
      this.wake = resolve;
    });
    return this.next;
  }

  raise(): void {
    this.wake?.();
    this.next = this.wake = undefined;
  }
}

export interface Deferred<T = void> {
  promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

/** A promise settled from outside. Its rejection may go unwatched. */
export function deferred<T = void>(): Deferred<T> {
  let settle!: Omit<Deferred<T>, 'promise'>;
  const promise = new Promise<T>((resolve, reject) => {
    settle = { resolve, reject };
  });
  promise.catch(ignore);
  return { promise, resolve: settle.resolve, reject: settle.reject };
}

/** `Promise.all` that waits for every promise even when one fails, so that none still uses a buffer afterwards. */
export async function all<T>(promises: readonly Promise<T>[]): Promise<T[]> {
  if (promises.length === 1) return [await promises[0]];
  return (await Promise.allSettled(promises)).map((result) => {
    if (result.status === 'rejected') throw result.reason;
    return result.value;
  });
}

/** Runs `work` on every item, at most `width` at a time. Starts no more after a failure. */
export async function inParallel<T>(
  items: Iterable<T>,
  width: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const queue = items[Symbol.iterator]();
  let failed = false;
  const worker = async (): Promise<void> => {
    for (let next = queue.next(); !next.done && !failed; next = queue.next()) {
      await work(next.value).catch((error) => {
        failed = true;
        throw error;
      });
    }
  };
  await all(Array.from({ length: width }, worker));
}

/** The promises of one kind that have not settled yet. */
export class InFlight {
  private readonly promises = new Set<Promise<unknown>>();

  get size(): number {
    return this.promises.size;
  }

  track<T>(promise: Promise<T>): Promise<T> {
    const forget = (): boolean => this.promises.delete(promise);
    this.promises.add(promise);
    promise.then(forget, forget);
    return promise;
  }

  /** Waits for those tracked so far, whether they succeed or fail. */
  async settled(): Promise<void> {
    if (this.promises.size > 0) await Promise.allSettled(this.promises);
  }
}

/**
 * Lets callers share an expensive action, such as a flush, that covers every change made before it started.
 * A caller joins the round under way if that covers its changes, and the next round if not.
 * After a failure every later call fails too: a second flush can succeed without the lost data.
 */
export class SharedRounds {
  private changes = 0;
  private covered = 0;
  private running: Promise<void> | undefined;

  constructor(private readonly action: () => Promise<void>) {}

  get isClean(): boolean {
    return this.covered === this.changes;
  }

  noteChange(): void {
    this.changes++;
  }

  async cover(): Promise<void> {
    for (const wanted = this.changes; this.covered < wanted; ) {
      this.running ??= this.round();
      await this.running;
    }
  }

  private async round(): Promise<void> {
    const changes = this.changes;
    await this.action();
    this.covered = changes;
    this.running = undefined;
  }
}
