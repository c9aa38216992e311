/**
 * ext3-style transactions. It promises that after a crash the blocks are as they were after some step, no earlier
 * than the last `sync()`, and that file data is ordered ahead of the metadata that points to it.
 * From below it needs `order()`. It calls `sync()` only when someone waits for durability, or a timer ends.
 */
import { all, type Deferred, deferred, InFlight, Signal } from '../base/async.js';
import { BLOCK_BYTES, blockAt, blocksIn, extendRuns, type Run } from '../base/blocks.js';
import type { Clock } from '../base/environment.js';
import { Damage, DeviceError, Errno, ignore } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { BlockCache } from './cache.js';
import { type JournalPosition, Ring, writeJournalSuperblock } from './ring.js';
import { CacheMiss, Step, Transaction } from './step.js';

export interface JournalOptions {
  clock: Clock;
  journalsData?: boolean;
  /** A change is made durable after this long at the latest. */
  commitMs?: number;
  /** It is also made durable when no other has followed for this long. */
  quietMs?: number;
  /** The device below is a log. Checkpoints are cheap there, and discarding the ring's spent part saves destaging it. */
  overLog?: boolean;
  /** Checkpoint once the ring holds this many blocks. */
  checkpointBlocks?: number;
  /** Commit once the transaction holds this many blocks. */
  transactionBlocks?: number;
  /** Is told when the journal turns read-only. */
  onFailure?: (error: unknown) => void;
}

/** No step may change more blocks than this. */
const MAX_STEP_BLOCKS = 112;
const MAX_TRANSACTION_BLOCKS = 2048;
const MAX_FREED_RUNS = 65536;
const MAX_COMMITTED_BLOCKS = 4096;
const CACHE_BLOCKS = 10240;
/** Keeps recovery short where each transaction lies apart from the last. */
const CHECKPOINT_BLOCKS_OVER_LOG = 2048;
/** A step that needs more blocks at once than the cache holds would be retried for ever. */
const MAX_MISSES = 4 * CACHE_BLOCKS;

const TRANSACTION_FULL = Symbol('transaction full');

export class Journal {
  /** Blocks freed by transactions up to this one may be used again. */
  releasedId = 0;
  private readonly device: BlockDevice;
  private readonly cache: BlockCache;
  private readonly ring: Ring;
  private readonly transactionBlocks: number;
  private readonly checkpointBlocks: number;
  private running = new Transaction(1);
  private readonly dataWrites = new InFlight();
  private isReadOnly = false;
  private writeFailure: unknown;

  private committer: Promise<void> | undefined;
  private wantsCommit = false;
  private readonly progressed = new Signal();
  private syncers: { count: number; done: Deferred } | undefined;
  private lastRound = { syncers: 0, tookMs: 0 };
  private syncerArrived: (() => void) | undefined;
  private unsynced: { firstMs: number; lastMs: number } | undefined;
  private cancelTimer: (() => void) | undefined;

  private constructor(
    position: JournalPosition,
    private readonly options: JournalOptions,
  ) {
    const { device, blockCount } = position.area;
    this.device = device;
    this.cache = new BlockCache(device, CACHE_BLOCKS);
    this.ring = new Ring(position, this.cache, options.clock, options.overLog ?? false);
    // Half the ring, the transaction that crosses that mark and the one after it must all fit. See `Ring.checkpoint`.
    const quarter = Math.floor(blockCount * 0.245) - MAX_STEP_BLOCKS - 8;
    this.transactionBlocks = Math.min(quarter, options.transactionBlocks ?? MAX_TRANSACTION_BLOCKS);
    const usual = options.overLog ? CHECKPOINT_BLOCKS_OVER_LOG : Infinity;
    this.checkpointBlocks = Math.min(blockCount >>> 1, options.checkpointBlocks ?? usual);
  }

  static async start(position: JournalPosition, options: JournalOptions): Promise<Journal> {
    await writeJournalSuperblock(position, true);
    return new Journal(position, options);
  }

  get stats() {
    return { ...this.ring.stats, cacheHits: this.cache.stats.hits, cacheMisses: this.cache.stats.misses };
  }

  get isWritable(): boolean {
    return !this.isReadOnly;
  }

  get journalsData(): boolean {
    return this.options.journalsData ?? false;
  }

  async step<T>(work: (step: Step) => T): Promise<T> {
    for (let misses = 0; ; ) {
      const step = new Step(this.cache, this.running, this.journalsData, this.admit);
      let result: T;
      try {
        result = step.run(work);
      } catch (error) {
        if (error === TRANSACTION_FULL) await this.commit();
        else if (!(error instanceof CacheMiss)) throw this.noteError(error);
        else if (++misses > MAX_MISSES) throw new Errno('ENOMEM');
        else await this.cache.load(error.block, error.window).catch(this.rethrow);
        continue;
      }
      if (step.hasChanges) this.noteChange();
      if (step.orderedWrites.length > 0) await this.dataWrites.track(this.writeOrdered(step));
      return result;
    }
  }

  async readFileData(block: number, into: Buffer): Promise<void> {
    if (!this.journalsData) return this.device.read(block, into).catch(this.rethrow);
    const missing: Run[] = [];
    for (let index = 0; index < blocksIn(into); index++) {
      const cached = this.cache.blocks.get(block + index);
      if (cached) into.set(cached.data, index * BLOCK_BYTES);
      else extendRuns(missing, index);
    }
    await all(missing.map(({ start, count }) => this.device.read(block + start, blockAt(into, start, count)))).catch(
      this.rethrow,
    );
  }

  /** Orders every step so far ahead of all later writes. */
  async commit(): Promise<void> {
    const id = this.running.id - (this.running.isEmpty ? 1 : 0);
    while (this.releasedId < id) {
      if (this.writeFailure) throw this.writeFailure;
      this.wantsCommit ||= this.running.id === id;
      this.wake();
      await this.progressed.wait();
    }
  }

  /** Makes every step so far durable. All who wait at the same time share one commit. */
  sync(): Promise<void> {
    if (this.writeFailure) return Promise.reject(this.writeFailure);
    this.syncers ??= { count: 0, done: deferred() };
    const { done } = this.syncers;
    if (++this.syncers.count >= this.lastRound.syncers) this.syncerArrived?.();
    this.wake();
    return done.promise;
  }

  /** Refuses every change from now on. Finished steps are sound, so they are still committed. */
  turnReadOnly(cause?: unknown): void {
    this.isReadOnly = true;
    if (cause) this.options.onFailure?.(cause);
  }

  /** Leaves the journal empty. The caller syncs the device. */
  async close(): Promise<void> {
    this.isReadOnly = true;
    this.cancelTimer?.();
    await this.commit();
    while (this.committer) await this.committer;
    if (this.writeFailure) throw this.writeFailure;
    await this.ring.close();
  }

  /** Writes nothing more. */
  abandon(): void {
    this.cancelTimer?.();
    this.isReadOnly = true;
    this.writeFailure ??= new DeviceError('the volume is closed');
  }

  private readonly admit = (): void => {
    if (this.isReadOnly) throw new Errno('EROFS');
    if (this.running.dirty.size >= this.transactionBlocks || this.running.freed.length >= MAX_FREED_RUNS)
      throw TRANSACTION_FULL;
  };

  private readonly rethrow = (error: unknown): never => {
    throw this.noteError(error);
  };

  /** A failed read harms nothing else. Damage, or a bug of ours, must not be built upon. */
  private noteError(error: unknown): unknown {
    if (error instanceof Damage || !(error instanceof Errno || error instanceof DeviceError)) this.turnReadOnly(error);
    return error;
  }

  private failWrites(error: unknown): void {
    if (this.writeFailure) return;
    this.writeFailure = error;
    this.turnReadOnly(error);
  }

  private async writeOrdered(step: Step): Promise<void> {
    try {
      await all(step.orderedWrites.map(({ block, data }) => this.device.write(block, data, 'stream')));
    } catch (error) {
      this.failWrites(error);
      throw error;
    }
  }

  private noteChange(): void {
    const nowMs = this.options.clock.nowMs();
    this.unsynced ??= { firstMs: nowMs, lastMs: nowMs };
    this.unsynced.lastMs = nowMs;
    if (!this.cancelTimer) this.watchTime();
    this.cache.trim();
  }

  private watchTime(): void {
    this.cancelTimer = undefined;
    if (!this.unsynced || this.writeFailure) return;
    const { clock, commitMs = 5000, quietMs = Infinity } = this.options;
    const leftMs = Math.min(this.unsynced.firstMs + commitMs, this.unsynced.lastMs + quietMs) - clock.nowMs();
    if (leftMs >= 1) this.cancelTimer = clock.after(leftMs, () => this.watchTime());
    else if (!this.syncers) this.sync().catch(ignore);
  }

  private wake(): void {
    this.committer ??= Promise.resolve().then(() => this.commitWhileWanted());
  }

  private async commitWhileWanted(): Promise<void> {
    let served: Deferred | undefined;
    try {
      while (this.wantsCommit || this.syncers) {
        if (this.syncers && !this.wantsCommit) await this.gatherSyncers(this.syncers.count);
        const { syncers } = this;
        served = syncers?.done;
        this.syncers = undefined;
        this.wantsCommit = false;
        if (syncers) this.unsynced = undefined;
        await this.round(syncers?.count ?? 0);
        served?.resolve();
        const isDue = this.ring.usedBlocks >= this.checkpointBlocks || this.ring.committed.size >= MAX_COMMITTED_BLOCKS;
        if (isDue) await this.ring.checkpoint();
      }
    } catch (error) {
      this.failWrites(error);
      served?.reject(error);
      this.syncers?.done.reject(error);
    }
    this.committer = undefined;
    this.progressed.raise();
  }

  private async round(syncerCount: number): Promise<void> {
    if (this.writeFailure) throw this.writeFailure;
    const { clock } = this.options;
    const startMs = clock.nowMs();
    const transaction = this.running;
    if (!transaction.isEmpty) {
      this.running = new Transaction(transaction.id + 1);
      await this.ring.commit(transaction, async () => {
        await this.dataWrites.settled();
        if (this.writeFailure) throw this.writeFailure;
      });
      this.releasedId = transaction.id;
      this.progressed.raise();
    }
    if (syncerCount === 0) return;
    await this.device.sync();
    this.lastRound = { syncers: syncerCount + (this.syncers?.count ?? 0), tookMs: clock.nowMs() - startMs };
  }

  /** Those whom the last sync served are likely to be back at once. Waiting a little saves them a whole sync. */
  private async gatherSyncers(present: number): Promise<void> {
    const patienceMs = Math.min(50, this.lastRound.tookMs / 3);
    if (present >= this.lastRound.syncers || patienceMs < 1) return;
    const { promise, resolve } = deferred();
    const cancel = this.options.clock.after(patienceMs, resolve);
    this.syncerArrived = resolve;
    await promise;
    this.syncerArrived = undefined;
    cancel();
  }
}
