/** Says when changes that nobody has synced have waited long enough. It is silent while there are none. */
import type { Clock } from '../base/environment.js';

export const DEFAULT_COMMIT_MS = 5000;

export interface TimerOptions {
  clock: Clock;
  /** A change is made durable after this long at the latest. */
  commitMs?: number;
  /** It is also made durable when no other has followed for this long. */
  quietMs?: number;
  /** Is told of every change, for a layer below that has a timer of its own. */
  onChange?: () => void;
}

export class CommitTimer {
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

  /** A sync has begun that covers every change so far. */
  noteSync(): void {
    this.unsynced = undefined;
  }

  stop(): void {
    this.cancel?.();
  }

  private watch(): void {
    this.cancel = undefined;
    if (!this.unsynced) return;
    const { clock, commitMs = DEFAULT_COMMIT_MS, quietMs = Infinity } = this.options;
    const dueMs = Math.min(this.unsynced.firstMs + commitMs, this.unsynced.lastMs + quietMs);
    const leftMs = dueMs - clock.nowMs();
    if (leftMs >= 1) this.cancel = clock.after(leftMs, () => this.watch());
    else this.onDue();
  }
}
