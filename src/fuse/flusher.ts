/**
 * Makes the kernel hand over the dirty pages of the daemon's own mount, before the daemon stops.
 *
 * Whoever asks for that waits for the daemon, and cannot be killed meanwhile. A child process would need a program
 * to be found, perhaps on this very volume. A thread of Node's pool would keep the connection open for ever, if the
 * daemon were killed then. So it is a thread that is loaded early, and that closes its own copy of the
 * connection first.
 */
import { Worker } from 'node:worker_threads';
import { deferred } from '../base/async.js';

/** Loading the thread costs as much as a whole mount, so it waits until that is over. */
const LOAD_AFTER_MS = 2000;

export class Flusher {
  private readonly done = deferred();
  private thread: Worker | undefined;

  constructor() {
    setTimeout(() => this.load(), LOAD_AFTER_MS).unref();
  }

  /** `targets` are the places where the mount can be reached now. It works once, and never fails. */
  flush(targets: string[]): Promise<void> {
    this.load()?.postMessage(targets);
    return this.done.promise;
  }

  private load(): Worker | undefined {
    if (this.thread) return this.thread;
    try {
      const settings = { env: {}, execArgv: [], resourceLimits: { maxYoungGenerationSizeMb: 1 } };
      this.thread = new Worker(new URL('./flusher-thread.js', import.meta.url), settings);
      for (const event of ['message', 'error', 'exit']) this.thread.on(event, () => this.done.resolve());
      this.thread.unref();
    } catch {
      this.done.resolve();
    }
    return this.thread;
  }
}
