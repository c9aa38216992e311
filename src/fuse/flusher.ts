/**
 * Makes the kernel hand over the dirty pages of the daemon's own mount, before the daemon stops.
 *
 * Whoever asks for that waits for the daemon, and cannot be killed meanwhile. A child process would need a program
 * to be found, perhaps on this very volume. A thread of Node's pool would keep the connection open for ever, if the
 * daemon were killed then. So it is a thread that is loaded at the start, and that closes its own copy of the
 * connection first.
 */
import { Worker } from 'node:worker_threads';
import { deferred } from '../base/async.js';

export class Flusher {
  private readonly done = deferred();
  private readonly thread = new Worker(new URL('./flusher-thread.js', import.meta.url), {
    env: {},
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 1 },
  });

  constructor() {
    for (const event of ['message', 'error', 'exit']) this.thread.on(event, () => this.done.resolve());
    this.thread.unref();
  }

  /** `targets` are the places where the mount can be reached now. It works once. */
  flush(targets: string[]): Promise<void> {
    this.thread.postMessage(targets);
    return this.done.promise;
  }
}
