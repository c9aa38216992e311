import type { Clock } from './environment.js';

/** Tells background work when the foreground last used the drive. */
export class Activity {
  private requests = 0;
  private lastMs: number;
  private reads = 0;
  private lastReadMs = -Infinity;

  constructor(readonly clock: Clock) {
    this.lastMs = clock.nowMs();
  }

  async during<T>(request: Promise<T>): Promise<T> {
    this.requests++;
    try {
      return await request;
    } finally {
      this.requests--;
      this.lastMs = this.clock.nowMs();
    }
  }

  async duringRead<T>(read: Promise<T>): Promise<T> {
    this.reads++;
    try {
      return await read;
    } finally {
      this.reads--;
      this.lastMs = this.clock.nowMs();
      this.lastReadMs = this.lastMs;
    }
  }

  sinceReadMs(): number {
    return this.reads > 0 ? 0 : this.clock.nowMs() - this.lastReadMs;
  }

  idleMs(): number {
    return this.requests + this.reads > 0 ? 0 : this.clock.nowMs() - this.lastMs;
  }
}

export interface Chore {
  /** How long the drive must have been idle before the next piece of work, or undefined when there is none. */
  idleNeededMs(): number | undefined;
  /** Does one short piece of work. */
  work(): Promise<void>;
  /** After a failure the chore is never tried again. */
  failed(error: unknown): void;
}

/** Does a chore in idle time. It holds no timer while there is nothing to do. */
export class IdleWorker {
  private cancelTimer: (() => void) | undefined;
  private dueMs = Infinity;
  private running: Promise<void> | undefined;
  private stopped = false;

  constructor(
    private readonly activity: Activity,
    private readonly chore: Chore,
  ) {}

  get isStopped(): boolean {
    return this.stopped;
  }

  /** Call when there may be new work, or more urgent work. */
  poke(): void {
    if (this.running || this.stopped) return;
    const neededMs = this.chore.idleNeededMs();
    if (neededMs === undefined) return;
    const { clock } = this.activity;
    const delayMs = neededMs === 0 ? 0 : Math.max(1, neededMs - this.activity.idleMs());
    const dueMs = clock.nowMs() + delayMs;
    if (dueMs >= this.dueMs) return;
    this.cancelTimer?.();
    this.dueMs = dueMs;
    this.cancelTimer = clock.after(delayMs, () => {
      this.dueMs = Infinity;
      this.running = this.workWhileIdle().then(() => {
        this.running = undefined;
        this.poke();
      });
    });
  }

  async stop(): Promise<void> {
    this.stopped = true;
    this.cancelTimer?.();
    await this.running;
  }

  private async workWhileIdle(): Promise<void> {
    try {
      while (!this.stopped && this.activity.idleMs() >= (this.chore.idleNeededMs() ?? Infinity))
        await this.chore.work();
    } catch (error) {
      this.stopped = true;
      this.chore.failed(error);
    }
  }
}
