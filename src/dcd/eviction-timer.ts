/**
 * Bounds what a cut can lose in lazy mode, where a sync only flushes: an eviction begins no later than `commitMs` after
 * each change. It is silent while there are no changes.
 *
 * Half way there it commits, and marks the drives' caches. If other work has pushed the marked writes out by the end,
 * no eviction is needed, and the time runs from the first change after the mark.
 */
import { type Deferred, deferred, InFlight } from '../base/async.js';
import type { Clock } from '../base/environment.js';
import { ignore } from '../base/errors.js';
import { protections } from '../base/protections.js';

export interface EvictionSteps {
  /** Hands every change so far to the drives, with a flush. */
  commit(): Promise<void>;
  /** Returns a test of whether all that is committed now has left the caches. */
  mark(): () => Promise<boolean>;
  /** Whether a commit would cost evictions of its own. */
  isCommitCostly(): boolean;
  /** Makes all that is committed durable. It costs nothing if that is so already. */
  evict(): Promise<void>;
  /** After a failure the timer does no more. */
  failed(error: unknown): Promise<void>;
}

/** Changes that were under way may end during the first commit, and a commit makes changes of its own. */
const MAX_COMMITS = 3;

export class EvictionTimer {
  readonly stats = { sparedEvictions: 0 };
  private readonly earlyCommits = new InFlight();
  /** The oldest change that the round under way does not cover. */
  private firstChangeMs: number | undefined;
  private rounds: Promise<void> | undefined;
  private alarm: Deferred | undefined;
  private closedGate: Deferred | undefined;
  private isStopped = false;

  constructor(
    private readonly clock: Clock,
    private readonly commitMs: number,
    private readonly steps: EvictionSteps,
  ) {}

  /** While this is a promise, new changes wait for it. */
  get gate(): Promise<void> | undefined {
    return this.closedGate?.promise;
  }

  noteChange(): void {
    if (this.firstChangeMs !== undefined || !protections.isOn('evict-on-timer')) return;
    this.firstChangeMs = this.clock.nowMs();
    this.rounds ??= this.runWhileChanged();
  }

  /** A commit beside those of the rounds. If it fails, so does the next of those. */
  async commitEarly(): Promise<void> {
    if (!this.isStopped) await this.earlyCommits.track(this.steps.commit()).catch(ignore);
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.alarm?.resolve();
    await this.rounds;
    await this.earlyCommits.settled();
  }

  private async runWhileChanged(): Promise<void> {
    try {
      while (this.firstChangeMs !== undefined && !this.isStopped) await this.round(this.firstChangeMs);
    } catch (error) {
      if (!this.isStopped) await this.steps.failed(error);
      this.isStopped = true;
    }
    this.rounds = undefined;
  }

  private async round(firstChangeMs: number): Promise<void> {
    const { steps } = this;
    await this.sleepUntil(firstChangeMs + this.commitMs / 2);
    if (this.isStopped) return;
    const isPassed = steps.isCommitCostly() ? undefined : await this.commitAndMark();

    await this.sleepUntil(firstChangeMs + this.commitMs);
    const isSpared = this.firstChangeMs !== undefined && (await isPassed?.());
    if (this.isStopped) return;
    if (isSpared) {
      this.stats.sparedEvictions++;
      return;
    }
    await this.commitAndEvict();
  }

  /** No change begins meanwhile. One that did would be due before a slow eviction had ended, and writers would starve. */
  private async commitAndEvict(): Promise<void> {
    const gate = deferred();
    if (protections.isOn('changes-wait-for-eviction')) this.closedGate = gate;
    try {
      let commits = 0;
      do await this.commit();
      while (this.firstChangeMs !== undefined && ++commits < MAX_COMMITS);
      await this.steps.evict();
    } finally {
      this.closedGate = undefined;
      gate.resolve();
    }
  }

  private async commitAndMark(): Promise<() => Promise<boolean>> {
    await this.commit();
    return this.steps.mark();
  }

  private commit(): Promise<void> {
    this.firstChangeMs = undefined;
    return this.steps.commit();
  }

  private async sleepUntil(dueMs: number): Promise<void> {
    if (this.isStopped) return;
    this.alarm = deferred();
    const cancel = this.clock.after(Math.max(0, dueMs - this.clock.nowMs()), this.alarm.resolve);
    await this.alarm.promise;
    cancel();
  }
}
