/** Says when changes that nobody has synced have waited long enough. It is silent while there are none. */
import type { Clock } from '../base/environment.js';
import { ignore } from '../base/errors.js';
import { protections } from '../base/protections.js';

export const DEFAULT_COMMIT_MS = 5000;

export interface TimerOptions {
  clock: Clock;
  /** A change is made durable after this long at the latest. */
  commitMs?: number;
  /** It is also made durable when no other has followed for this long. */
  quietMs?: number;
  /** Is told of every change, including those that the layer above still holds. */
  onChange?: () => void;
}

/** Changes that the layer above has accepted, and has not yet made into steps. */
export interface Backlog {
  isEmpty(): boolean;
  flush(): Promise<void>;
}

export class CommitTimer {
  backlog: Backlog | undefined;
  private backlogSinceMs: number | undefined;
  private state: 'watching' | 'flushing' | 'stopped' = 'watching';
  private unsynced: { firstMs: number; lastMs: number } | undefined;
  private cancel: (() => void) | undefined;

  constructor(
    private readonly options: TimerOptions,
    private readonly onDue: () => void,
  ) {}

  noteChange(): void {
    const nowMs = this.options.clock.nowMs();
    this.unsynced ??= { firstMs: nowMs, lastMs: nowMs };
    this.unsynced.lastMs = nowMs;
    if (!this.cancel) this.watch();
    this.options.onChange?.();
  }

  noteBacklog(): void {
    this.backlogSinceMs ??= this.options.clock.nowMs();
    this.noteChange();
  }

  /** A sync has begun that covers every step so far. The backlog keeps its deadline. */
  noteSync(): void {
    if (this.backlog?.isEmpty()) this.backlogSinceMs = undefined;
    if (this.backlogSinceMs === undefined || !protections.isOn('timer-places-data')) this.unsynced = undefined;
    else if (this.unsynced) this.unsynced.firstMs = this.backlogSinceMs;
  }

  stop(): void {
    this.state = 'stopped';
    this.cancel?.();
  }

  private watch(): void {
    this.cancel = undefined;
    if (!this.unsynced || this.state !== 'watching') return;
    const { clock, commitMs = DEFAULT_COMMIT_MS, quietMs = Infinity } = this.options;
    const dueMs = Math.min(this.unsynced.firstMs + commitMs, this.unsynced.lastMs + quietMs);
    const leftMs = dueMs - clock.nowMs();
    if (leftMs >= 1) this.cancel = clock.after(leftMs, () => this.watch());
    else void this.expire();
  }

  /** A backlog that cannot be flushed reports that itself. */
  private async expire(): Promise<void> {
    this.state = 'flushing';
    this.backlogSinceMs = undefined;
    if (protections.isOn('timer-places-data')) await this.backlog?.flush().catch(ignore);
    if (this.state !== 'flushing') return;
    this.state = 'watching';
    this.onDue();
    this.noteSync();
    this.watch();
  }
}
