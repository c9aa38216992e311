/**
 * ext3-style transactions. It promises that after a crash the blocks are as they were after some step, no earlier
 * than the last `sync()`, and that file data is ordered ahead of the metadata that points to it.
 * From below it needs `order()`. It calls `sync()` only when someone waits for durability, or a timer ends.
 */
import { all } from '../base/async.js';
import { BLOCK_BYTES, blockAt, blocksIn, extendRuns, type Run } from '../base/blocks.js';
import { Errno, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { BlockDevice } from '../device/block-device.js';
import { BlockCache } from './cache.js';
import type { Backlog, TimerOptions } from './commit-timer.js';
import { Committer } from './committer.js';
import { Health } from './health.js';
import { type JournalPosition, Ring, type RingOptions, writeJournalSuperblock } from './ring.js';
import { CacheMiss, Step, type StepRules } from './step.js';

export interface JournalOptions extends TimerOptions, RingOptions {
  journalsData?: boolean;
  /** Commit once the transaction holds this many blocks. */
  transactionBlocks?: number;
  /** Is told when the journal turns read-only. */
  onFailure?: (error: unknown) => void;
}

/** No step may change more blocks than this. */
const MAX_STEP_BLOCKS = 112;
const MAX_TRANSACTION_BLOCKS = 2048;
const MAX_FREED_RUNS = 65536;
const CACHE_BLOCKS = 10240;
/** A step that needs more blocks at once than the cache holds would be retried for ever. */
const MAX_MISSES = 4 * CACHE_BLOCKS;

const TRANSACTION_FULL = Symbol('transaction full');

export const MUST_WAIT = Symbol('must wait');

export class Journal {
  readonly journalsData: boolean;
  private readonly device: BlockDevice;
  private readonly cache: BlockCache;
  private readonly ring: Ring;
  private readonly health: Health;
  private readonly committer: Committer;
  private readonly transactionBlocks: number;
  private readonly ordinary: StepRules;
  private readonly owed: StepRules;
  /** The last transaction with a step that did more than overwrite. */
  private lastReshapingId = 0;

  private constructor(position: JournalPosition, options: JournalOptions) {
    const { device, blockCount } = position.area;
    this.journalsData = options.journalsData ?? false;
    this.ordinary = { journalsData: this.journalsData, admit: () => this.admit() };
    this.owed = { journalsData: this.journalsData, admit: () => this.admitOwed() };
    this.device = device;
    this.cache = new BlockCache(device, CACHE_BLOCKS);
    this.ring = new Ring(position, this.cache, options);
    this.health = new Health(options.onFailure);
    this.committer = new Committer(device, this.ring, this.health, options);
    // Half the ring, the transaction that crosses that mark and the one after it must all fit. See `Ring.checkpoint`.
    const quarter = Math.floor(blockCount * 0.245) - MAX_STEP_BLOCKS - 8;
    this.transactionBlocks = Math.min(quarter, options.transactionBlocks ?? MAX_TRANSACTION_BLOCKS);
  }

  static async start(position: JournalPosition, options: JournalOptions): Promise<Journal> {
    await writeJournalSuperblock(position, { isActive: true });
    return new Journal(position, options);
  }

  get stats() {
    return { ...this.ring.stats, cacheHits: this.cache.stats.hits, cacheMisses: this.cache.stats.misses };
  }

  get isWritable(): boolean {
    return !this.health.isReadOnly;
  }

  /** Blocks freed by transactions up to this one may be used again. */
  get releasedId(): number {
    return this.committer.releasedId;
  }

  /** Whether file data that is written in place now could outlive an earlier change, which waits for its commit. */
  get isBehindData(): boolean {
    return !this.journalsData && this.lastReshapingId > this.releasedId && protections.isOn('commit-before-overwrite');
  }

  step<T>(work: (step: Step) => T): Promise<T> {
    return this.runStep(work, this.ordinary);
  }

  /** Runs a step that writes no file data, unless it would have to wait for a read or a commit. */
  tryStep<T>(work: (step: Step) => T): T | typeof MUST_WAIT {
    const step = new Step(this.cache, this.committer.running, this.ordinary);
    try {
      const result = step.run(work);
      invariant(step.orderedWrites.length === 0, 'a step that cannot wait writes no file data');
      if (step.hasChanges) this.noteChange(step);
      return result;
    } catch (error) {
      return error === TRANSACTION_FULL || error instanceof CacheMiss ? MUST_WAIT : this.rethrow(error);
    }
  }

  /** A step that finishes a write that has returned. Like a commit, it may follow `turnReadOnly`. */
  owedStep<T>(work: (step: Step) => T): Promise<T> {
    return this.runStep(work, this.owed);
  }

  /** The commit timer flushes it before it syncs. */
  setBacklog(backlog: Backlog): void {
    this.committer.timer.backlog = backlog;
  }

  noteBacklog(): void {
    this.committer.timer.noteBacklog();
  }

  private async runStep<T>(work: (step: Step) => T, rules: StepRules): Promise<T> {
    for (let misses = 0; ; ) {
      const step = new Step(this.cache, this.committer.running, rules);
      let result: T;
      try {
        result = step.run(work);
      } catch (error) {
        if (error === TRANSACTION_FULL) await this.commit();
        else if (!(error instanceof CacheMiss)) this.rethrow(error);
        else if (++misses > MAX_MISSES) throw new Errno('ENOMEM');
        else await this.cache.load(error.block, error.window).catch(this.rethrow);
        continue;
      }
      if (step.hasChanges) this.noteChange(step);
      if (step.orderedWrites.length > 0) await this.committer.dataWrites.track(this.writeOrdered(step));
      return result;
    }
  }

  /** Throws if a step may not change anything now. */
  private admit(): void {
    if (this.health.isReadOnly) throw new Errno('EROFS');
    this.checkRoom();
  }

  private admitOwed(): void {
    this.health.checkWrites();
    if (this.health.isStopped) throw new Errno('EIO');
    this.checkRoom();
  }

  private checkRoom(): void {
    const { dirty, freed } = this.committer.running;
    if (dirty.size >= this.transactionBlocks || freed.length >= MAX_FREED_RUNS) throw TRANSACTION_FULL;
  }

  /** Reads a block that a step has just missed. Its failure is the caller's alone. */
  preload(block: number, window: Run): Promise<void> {
    invariant(!this.cache.blocks.has(block), 'a block that is loaded is not cached');
    return this.cache.load(block, window);
  }

  async readFileData(block: number, into: Buffer): Promise<void> {
    if (!this.journalsData) return this.device.read(block, into).catch(this.rethrow);
    const missing: Run[] = [];
    for (let index = 0; index < blocksIn(into); index++) {
      const cached = this.cache.blocks.get(block + index);
      if (cached) into.set(cached.data, index * BLOCK_BYTES);
      else extendRuns(missing, index);
    }
    const reads = missing.map(({ start, count }) => this.device.read(block + start, blockAt(into, start, count)));
    await all(reads).catch(this.rethrow);
  }

  /** Orders every step so far ahead of all later writes. */
  commit(): Promise<void> {
    return this.committer.commit();
  }

  /** Makes every step so far durable. All who wait at the same time share one commit. */
  sync(): Promise<void> {
    return this.committer.sync();
  }

  /** Refuses every change from now on. Finished steps are sound, so they are still committed. */
  turnReadOnly(cause?: unknown): void {
    this.health.turnReadOnly(cause);
  }

  /** Leaves the journal empty. The caller syncs the device. */
  async close(): Promise<void> {
    this.health.stop();
    await this.committer.finish();
    await this.ring.close();
  }

  /** Writes nothing more. */
  abandon(): void {
    this.committer.timer.stop();
    this.health.abandon();
  }

  private readonly rethrow = (error: unknown): never => {
    this.health.noteError(error);
    throw error;
  };

  private async writeOrdered(step: Step): Promise<void> {
    try {
      await all(step.orderedWrites.map(({ block, data, hint }) => this.device.write(block, data, hint)));
    } catch (error) {
      this.health.failWrites(error);
      throw error;
    }
  }

  private noteChange(step: Step): void {
    if (!step.isOnlyOverwrite) this.lastReshapingId = step.transactionId;
    this.committer.timer.noteChange();
    this.cache.trim();
  }
}
