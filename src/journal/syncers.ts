/** Gathers those who wait for durability into groups, so that each group shares one commit and one sync. */
import { type Deferred, deferred } from '../base/async.js';
import type { Clock } from '../base/environment.js';

export interface SyncGroup {
  count: number;
  done: Deferred;
}

const MAX_PATIENCE_MS = 50;

export class Syncers {
  private waiting: SyncGroup | undefined;
  private lastRound = { count: 0, tookMs: 0 };
  private onGathered: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  get areWaiting(): boolean {
    return this.waiting !== undefined;
  }

  /** Resolves when the next group has been served. */
  join(): Promise<void> {
    this.waiting ??= { count: 0, done: deferred() };
    this.waiting.count++;
    if (this.waiting.count >= this.lastRound.count) this.onGathered?.();
    return this.waiting.done.promise;
  }

  /** Those whom the last sync served are likely to be back at once. Waiting a little saves them a whole sync. */
  async gather(): Promise<void> {
    const patienceMs = Math.min(MAX_PATIENCE_MS, this.lastRound.tookMs / 3);
    if (!this.waiting || this.waiting.count >= this.lastRound.count || patienceMs < 1) return;
    const { promise, resolve } = deferred();
    const cancel = this.clock.after(patienceMs, resolve);
    this.onGathered = resolve;
    await promise;
    this.onGathered = undefined;
    cancel();
  }

  /** Closes the group. Whoever comes later joins the next. */
  take(): SyncGroup | undefined {
    const group = this.waiting;
    this.waiting = undefined;
    return group;
  }

  release(group: SyncGroup, tookMs: number): void {
    this.lastRound = { count: group.count + (this.waiting?.count ?? 0), tookMs };
    group.done.resolve();
  }
}
