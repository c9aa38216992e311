/**
 * A mark stands for the writes before it, its targets, and tells when they have left the drive's cache without an
 * eviction of their own. An eviction that began later passes it. So do enough real writes, on a cache that counts bytes.
 */
import type { Run } from '../base/blocks.js';
import { protections } from '../base/protections.js';
import { Footprint } from './footprint.js';

export class Mark {
  isPassed = false;
  /** What was written since the targets were last used. It is undefined until a flush has put that use behind. */
  private later: { blocks: Footprint; count: number } | undefined;
  private renewals = 0;
  /** How far each run of targets has grown since the mark, by the block that would extend it. */
  private readonly growth = new Map<number, number>();

  /** `cacheBlocks` is no less than the cache holds, or is infinite if real writes cannot be counted. */
  constructor(
    readonly targets: Footprint,
    private readonly cacheBlocks: number,
  ) {}

  noteRead(run: Run): void {
    if (this.targets.overlaps(run)) this.startAgain();
  }

  noteWrite(run: Run): void {
    const grownBlocks = this.growth.get(run.start) ?? 0;
    // A run that has outgrown the cache no longer shares a segment with the targets, and the log is such a run.
    const isFarOn = grownBlocks >= this.cacheBlocks && !this.targets.overlaps({ ...run, count: run.count + 1 });
    if (!isFarOn && this.targets.isRenewedBy(run)) {
      this.targets.add(run);
      this.growth.set(run.start + run.count, grownBlocks + run.count);
      this.startAgain();
    } else if (this.later) this.later.count += this.later.blocks.add(run);
  }

  /** A discard may take counted blocks out of the cache. */
  noteDiscard(): void {
    this.startAgain();
  }

  /** Between two flushes the queue below may reorder writes, so they are counted from one flush to another. */
  async during(flush: () => Promise<void>): Promise<void> {
    const { renewals } = this;
    // Up to a cache's worth of them may have been in it already, and those pushed nothing out.
    const wantedBlocks = protections.isOn('enough-real-writes') ? 2 * this.cacheBlocks : 1;
    const isEnough = (this.later?.count ?? 0) >= wantedBlocks;
    await flush();
    if (renewals !== this.renewals) return;
    this.later ??= { blocks: new Footprint(), count: 0 };
    this.isPassed ||= isEnough;
  }

  private startAgain(): void {
    if (!protections.isOn('renewal-restarts-count')) return;
    this.later = undefined;
    this.renewals++;
  }
}
