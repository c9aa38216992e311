/**
 * Reads pieces into memory, in one sweep across the drive, for as long as the budget lasts. It never reads a block
 * that is being changed, and a piece that fails is only dropped: whoever wants its blocks reads them as if it had
 * never been planned.
 */
import { type Deferred, deferred } from '../base/async.js';
import { BLOCK_BYTES, keysWithin, overlaps, type Run } from '../base/blocks.js';
import { publishIfBug } from '../base/errors.js';
import type { Activity } from '../base/idle.js';
import { protections } from '../base/protections.js';
import type { BlockDevice } from '../device/block-device.js';
import { withScratch } from '../os/memory.js';
import { Budget } from './budget.js';
import type { Costs } from './costs.js';
import type { FetchedBlocks } from './fetched-blocks.js';
import { type Piece, piecesOf } from './pieces.js';

interface Job extends Piece {
  /** Whose guess it is. */
  owner: unknown;
  /** Somebody waits for it. */
  isUrgent: boolean;
  /** It does not count against the budget. */
  isFree: boolean;
  ended: Deferred;
}

/** With a second read behind the first, the drive does not wait for us. */
const MAX_UNDER_WAY = 2;
const MAX_WAITING = 4096;
const MAX_FAILED = 64;

export class Fetcher {
  readonly stats = { reads: 0, fetchedBlocks: 0, failures: 0 };
  readonly budget = new Budget();
  /** The writes and discards that are under way. */
  readonly changing = new Set<Run>();
  private readonly waiting = new Set<Job>();
  private readonly underWay = new Set<Job>();
  private readonly jobOf = new Map<number, Job>();
  /** A real drive takes seconds over a bad sector, so a guess meets each one only once. */
  private readonly failed: Run[] = [];
  private head = 0;
  private lastEndedMs = 0;

  constructor(
    private readonly drive: BlockDevice,
    private readonly fetched: FetchedBlocks,
    private readonly costs: Costs,
    private readonly activity: Activity,
  ) {}

  get isReading(): boolean {
    return this.underWay.size > 0;
  }

  expects(block: number): boolean {
    return this.jobOf.has(block);
  }

  /** In place of what the owner planned before, and nobody waits for yet. What `isNeeded` comes first. */
  plan(owner: unknown, runs: readonly Run[], { isNeeded = false } = {}): void {
    for (const job of this.waiting) if (job.owner === owner && !job.isUrgent) this.end(job);
    const missing = new Set<number>();
    for (const { start, count } of runs) {
      for (let block = start; block < start + count; block++)
        if (!this.fetched.renew(block) && !this.jobOf.has(block)) missing.add(block);
    }
    for (const piece of piecesOf(missing, this.costs.seekBlocks)) {
      const job = { ...piece, owner, isUrgent: isNeeded, isFree: isNeeded, ended: deferred() };
      this.waiting.add(job);
      for (const block of job.blocks) this.jobOf.set(block, job);
    }
    for (const oldest of this.waiting) {
      if (this.waiting.size <= MAX_WAITING) break;
      this.end(oldest);
    }
  }

  /** Puts the pieces with these blocks first, and returns what to wait for. With the budget spent, they are dropped. */
  hurry(run: Run): Promise<void>[] {
    const jobs = new Set(keysWithin(this.jobOf, run).map((block) => this.jobOf.get(block) as Job));
    for (const job of jobs) {
      if (job.isUrgent || this.underWay.has(job)) continue;
      if (this.budget.isSpent) this.forget(job, run);
      else job.isUrgent = true;
    }
    const coming = [...jobs].filter((job) => job.isUrgent || this.underWay.has(job));
    return coming.map(({ ended }) => ended.promise);
  }

  /** What a change of these blocks must wait for. */
  readsOf({ start, count }: Run): Promise<void>[] {
    const reads: Promise<void>[] = [];
    for (const job of this.underWay) if (overlaps(job, start, count)) reads.push(job.ended.promise);
    return reads;
  }

  /** Starts as much as may be started. */
  proceed(): void {
    while (this.waiting.size > 0 && this.underWay.size < MAX_UNDER_WAY) {
      const job = this.next();
      if (!job.isUrgent && this.budget.isSpent) return;
      if (this.mayRead(job)) void this.activity.during(this.fetch(job));
      else this.end(job);
    }
  }

  async stop(): Promise<void> {
    for (const job of this.waiting) this.end(job);
    await Promise.all(this.readsOf({ start: 0, count: this.drive.blockCount }));
  }

  /** The nearest ahead of the head, with the urgent ones first. */
  private next(): Job {
    const { blockCount } = this.drive;
    let best: Job | undefined;
    let bestRank = Infinity;
    for (const job of this.waiting) {
      const distance = (job.start - this.head + blockCount) % blockCount;
      const rank = job.isUrgent ? distance : distance + blockCount;
      if (rank >= bestRank) continue;
      best = job;
      bestRank = rank;
    }
    return best as Job;
  }

  private mayRead(job: Job): boolean {
    const isInTheWay = ({ start, count }: Run): boolean => overlaps(job, start, count);
    if (job.blocks.length === 0 && job.start !== this.head) return false;
    if (this.failed.some(isInTheWay)) return false;
    return ![...this.changing].some(isInTheWay) || !protections.isOn('no-fetch-during-change');
  }

  private async fetch(job: Job): Promise<void> {
    const { start, count } = job;
    const { clock } = this.activity;
    const startMs = clock.nowMs();
    const followsOn = start === this.head;
    this.waiting.delete(job);
    this.underWay.add(job);
    this.head = start + count;
    if (!job.isFree) this.budget.spend(followsOn ? count : count + this.costs.seekBlocks);
    this.stats.reads++;
    await withScratch(count * BLOCK_BYTES, async (data) => {
      const isRead = await this.tryRead(job, data);
      if (isRead || !protections.isOn('failed-fetch-dropped')) this.fetched.keep(job, data);
      if (isRead && followsOn) this.costs.noteTransfer(count, clock.nowMs() - Math.max(startMs, this.lastEndedMs));
    });
    this.lastEndedMs = clock.nowMs();
    this.end(job);
    this.proceed();
  }

  private async tryRead({ start, count, blocks }: Job, data: Buffer): Promise<boolean> {
    try {
      await this.drive.read(start, data);
      this.stats.fetchedBlocks += blocks.length;
      return true;
    } catch (error) {
      publishIfBug(error);
      this.stats.failures++;
      this.failed.push({ start, count });
      if (this.failed.length > MAX_FAILED) this.failed.shift();
      return false;
    }
  }

  /** Takes blocks out of a job that has not started, because the caller will read them itself. */
  private forget(job: Job, run: Run): void {
    for (const block of job.blocks) if (overlaps(run, block, 1)) this.jobOf.delete(block);
    job.blocks = job.blocks.filter((block) => !overlaps(run, block, 1));
    if (job.blocks.length === 0) this.end(job);
  }

  private end(job: Job): void {
    this.waiting.delete(job);
    this.underWay.delete(job);
    for (const block of job.blocks) this.jobOf.delete(block);
    job.ended.resolve();
  }
}
