/** Moves blocks from the log to their homes, hands discards down, and wins log space back. */
import { Mutex } from 'async-mutex';
import createDebug from 'debug';
import { inParallel } from '../base/async.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, clamp, mergeRuns, type Run, runsOf, splitRun } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { ignore, invariant } from '../base/errors.js';
import type { Activity } from '../base/idle.js';
import { protections } from '../base/protections.js';
import { RunSet } from '../base/run-set.js';
import type { BlockDevice } from '../device/block-device.js';
import { isLostBlock } from '../device/salvage.js';
import { alignedBuffer, withScratch } from '../os/memory.js';
import { type Batch, compact, type Logged } from './compaction.js';
import type { Log } from './log.js';
import { SlotState } from './log-map.js';
import { type DestagePolicy, POLICIES } from './policies.js';

const debug = createDebug('dcdfs:dcd');

/** From this share of the log on, destaging no longer waits for idleness. */
const URGENT_FILL = 0.75;
/** While someone reads, it waits up to this share, since reads do not fill the log. */
const URGENT_FILL_BESIDE_READS = 0.9;
/** A reader that pauses for less than this is taken to be still at work. */
const READ_PAUSE_MS = 200;
const URGENT_BATCH_BLOCKS = 8 * BLOCKS_PER_MIB;
const IDLE_BATCH_BLOCKS = 2 * BLOCKS_PER_MIB;
const IDLE_BATCH_SEGMENTS = 4;
/** Bounds the records that recovery must read. */
const ANCHOR_EVERY_BLOCKS = 64 * BLOCKS_PER_MIB;
const URGENT_DISCARDS = 8192;
/** Idle destaging syncs after this many writes, so that the next fsync does not find them in the drive's cache. */
const WRITES_PER_SYNC = 16;
const WRITES_PER_COSTLY_SYNC = 1024;

export interface DestageOptions {
  activity: Activity;
  policy?: DestagePolicy;
  /** A sync below is a CCE, so background work should use few of them. */
  syncIsCostly?: boolean;
  /** Records become durable on a timer, and a sync below takes about as long as writing this many blocks. */
  lazy?: { evictionCostBlocks: number };
}

export class Destager {
  readonly stats = { destagedBlocks: 0, destageWrites: 0 };
  private readonly discards = new RunSet<Run & { sequence: number }>();
  private lastDiscardSequence = 0;
  private readonly mutex = new Mutex();
  private batchMemory: Buffer | undefined;
  private writesSinceSync = 0;

  constructor(
    private readonly log: Log,
    private readonly logDevice: BlockDevice,
    private readonly home: BlockDevice,
    private readonly options: DestageOptions,
  ) {}

  get fill(): number {
    return 1 - this.log.freeSegments / this.log.geometry.segmentCount;
  }

  get isNearlyFull(): boolean {
    return this.fill >= URGENT_FILL;
  }

  /** Falls from 1 s to 1 ms as the log fills. */
  idleNeededMs(): number | undefined {
    if (this.isUrgent || this.hasUrgentUpkeep()) return 0;
    if (!this.isNearlyFull && !this.hasIdleWork()) return undefined;
    const neededMs = 1000 * 0.001 ** (this.fill / URGENT_FILL);
    return this.isBesideReads ? Math.max(neededMs, READ_PAUSE_MS) : neededMs;
  }

  /** Home keeps the blocks until everything before the discard is durable, because a crash may undo it. */
  discardLater(run: Run): void {
    this.lastDiscardSequence = this.log.lastSequence;
    this.discards.add({ ...run, sequence: this.lastDiscardSequence });
  }

  /**
   * Gives up the discards of blocks that are about to be written at home. It cannot while it is at work, because it may
   * be about to discard them, or to write the copies that it read before they were discarded.
   */
  tryToSpare(run: Run): boolean {
    if (this.discards.overlapping(run).length === 0) return true;
    if (this.mutex.isLocked() && protections.isOn('no-bypass-beside-destage')) return false;
    if (protections.isOn('bypass-cancels-discard')) this.discards.cut(run);
    return true;
  }

  work(): Promise<void> {
    return this.mutex.runExclusive(() => {
      if (this.isUrgent) return this.reclaim();
      return this.hasUrgentUpkeep() ? this.keepUp() : this.destageWhileIdle();
    });
  }

  /** Destages all that is in the log now. */
  drain(): Promise<void> {
    return this.mutex.runExclusive(async () => {
      const segments = this.log.map.pendingSegments();
      do await this.destage(this.takeBatch(segments, URGENT_BATCH_BLOCKS, Infinity));
      while (segments.length > 0);
      await this.log.anchor(this.home);
    });
  }

  /** Reads every pending block, which mends a mirrored log. Returns the home blocks that have no good copy. */
  verify(): Promise<number[]> {
    return this.mutex.runExclusive(async () => {
      const { map } = this.log;
      const damaged = [...map.lost];
      const isReadable = (slots: Run): Promise<boolean> =>
        withScratch(slots.count * BLOCK_BYTES, (into) => this.log.readFromDrive(slots, into)).then(
          () => true,
          (error) => (isLostBlock(error) ? false : Promise.reject(error)),
        );
      const runs = map.pendingSegments().flatMap((segment) => runsOf(map.slotsIn(segment, SlotState.Pending)));
      // A failed log has records that only memory holds.
      await this.log.writeOut().catch(ignore);
      for (const run of runs) {
        if (await isReadable(run)) continue;
        for (const slot of splitRun(run, 1)) if (!(await isReadable(slot))) damaged.push(map.homeBlock[slot.start]);
      }
      return damaged;
    });
  }

  close(): Promise<void> {
    return this.mutex.runExclusive(async () => {
      await this.destage([]);
      await this.log.anchor(this.home, { closed: true });
    });
  }

  /** In lazy mode an anchor's evictions are all that a writer pays, so costly ones are spread further. */
  private get anchorEveryBlocks(): number {
    return Math.max(ANCHOR_EVERY_BLOCKS, 8 * (this.options.lazy?.evictionCostBlocks ?? 0));
  }

  private get isBesideReads(): boolean {
    return this.options.activity.sinceReadMs() < READ_PAUSE_MS;
  }

  get isUrgent(): boolean {
    return this.fill >= (this.isBesideReads ? URGENT_FILL_BESIDE_READS : URGENT_FILL);
  }

  private hasUrgentUpkeep(): boolean {
    return this.log.blocksSinceAnchor >= this.anchorEveryBlocks || this.discards.size >= URGENT_DISCARDS;
  }

  /** In lazy mode it waits for the timer's eviction. Its own would cost one for each pause between fsyncs. */
  private hasIdleWork(): boolean {
    if (this.options.lazy && !this.log.isDurable) return false;
    return this.log.map.pendingBlocks > 0 || this.discards.size > 0;
  }

  private async keepUp(): Promise<void> {
    await this.destage([]);
    if (this.log.blocksSinceAnchor >= this.anchorEveryBlocks) await this.log.anchor(this.home);
  }

  private async destageWhileIdle(): Promise<void> {
    const { log } = this;
    await this.destage(this.nextBatch(IDLE_BATCH_BLOCKS, IDLE_BATCH_SEGMENTS), { yields: true });
    if (log.map.pendingBlocks > 0) return;
    if (log.reclaimable().length >= log.geometry.segmentCount / 8) await log.anchor(this.home);
    else await this.emptyDriveCache();
    // This spares the next fsync its seek. A costly sync has just written to the flushzone, which is beside the log.
    if (!this.options.syncIsCostly) await log.park();
  }

  /** Wins back much of the log at a time, which spreads the cost of the anchor's two syncs. It gives way to a reader. */
  private async reclaim(): Promise<void> {
    const { log } = this;
    const wanted = this.segmentsToReclaim();
    for (let round = 0; round < wanted; round++) {
      const missing = wanted - log.reclaimable().length;
      if (missing <= 0) break;
      await this.destage(this.nextBatch(URGENT_BATCH_BLOCKS, missing), { compacts: true });
      if (!this.isUrgent) return;
    }
    await log.anchor(this.home);
  }

  /** A quarter of the log, or up to three where the evictions would take longer than the destaging. */
  private segmentsToReclaim(): number {
    const { segmentCount, segmentBlocks } = this.log.geometry;
    const costSegments = (this.options.lazy?.evictionCostBlocks ?? 0) / segmentBlocks;
    return Math.ceil(clamp(8 * costSegments, segmentCount / 4, (segmentCount * 3) / 4));
  }

  private nextBatch(maxBlocks: number, maxSegments: number): number[][] {
    const { map } = this.log;
    const segments = POLICIES[this.options.policy ?? 'first-write-first'](map.pendingSegments(), map);
    // The segment being filled cannot be freed, and its blocks are the likeliest to be superseded.
    segments.sort((a, b) => Number(this.log.isHead(a)) - Number(this.log.isHead(b)));
    return this.takeBatch(segments, maxBlocks, maxSegments);
  }

  /** Takes segments off the front of the list, and returns their pending slots. */
  private takeBatch(segments: number[], maxBlocks: number, maxSegments: number): number[][] {
    const { map } = this.log;
    const batch: number[][] = [];
    for (let room = maxBlocks; batch.length < maxSegments && map.pendingIn[segments[0]] <= room; ) {
      const slots = map.slotsIn(segments.shift() as number, SlotState.Pending);
      room -= slots.length;
      if (slots.length > 0) batch.push(slots);
    }
    return batch;
  }

  /** With `yields` it stops as soon as the foreground uses the drive. */
  private async destage(segments: number[][], { yields = false, compacts = false } = {}): Promise<void> {
    const { activity } = this.options;
    const startMs = activity.clock.nowMs();
    const isInterrupted = (): boolean =>
      yields && !this.isUrgent && activity.idleMs() < activity.clock.nowMs() - startMs;
    if (protections.isOn('durable-before-destage')) await this.makeDurable(segments.flat());
    await this.passDiscards();

    const batch: Batch = new Map();
    for (const slots of segments) {
      if (isInterrupted()) return;
      await this.readSlots(slots, batch);
    }
    if (compacts) await compact(this.log, batch);
    // Several writes at once keep several drives busy.
    await inParallel(runsOf(batch.keys(), BLOCKS_PER_MIB), yields ? 1 : 8, async (run) => {
      if (isInterrupted()) return;
      await this.writeHome(run, batch);
      if (yields && ++this.writesSinceSync >= this.writesPerSync) await this.emptyDriveCache();
    });
    if (batch.size > 0) debug('destaged %d blocks of %d segments', batch.size, segments.length);
  }

  /** A block that went home ahead of its record could survive a crash that earlier writes do not. */
  private async makeDurable(slots: number[]): Promise<void> {
    const { log } = this;
    const isDurable = (sequence: number): boolean => sequence <= log.durableSequence;
    if (!isDurable(this.lastDiscardSequence) || !slots.every((slot) => isDurable(log.map.sequence[slot])))
      await log.sync();
  }

  /** They go first, so that none lands on a block that was written again after it. */
  private async passDiscards(): Promise<void> {
    const ready = [...this.discards.values()].filter(({ sequence }) => sequence <= this.log.durableSequence);
    for (const { start, count } of mergeRuns(ready)) await this.home.discard(start, count);
    for (const discard of ready) this.discards.delete(discard);
  }

  /** Reads one segment's slots in a single request, dead ones between them included. */
  private async readSlots(slots: number[], batch: Batch): Promise<void> {
    const { log } = this;
    this.batchMemory ??= alignedBuffer(URGENT_BATCH_BLOCKS * BLOCK_BYTES);
    const memory = this.batchMemory;
    const stretch = { start: slots[0], count: (slots.at(-1) as number) - slots[0] + 1 };
    await withScratch(stretch.count * BLOCK_BYTES, async (stored) => {
      await log.readRaw(stretch, stored);
      for (const slot of slots) {
        if (log.map.state[slot] !== SlotState.Pending) continue;
        const data = blockAt(memory, batch.size);
        data.set(blockAt(stored, slot - slots[0]));
        const isReady = !log.map.isEscaped(slot) && blockHash(data) === log.map.hash[slot];
        if (isReady || (await this.readOrGiveUp(slot, data))) batch.set(log.map.homeBlock[slot], { slot, data });
      }
    });
  }

  private async readOrGiveUp(slot: number, into: Buffer): Promise<boolean> {
    try {
      await this.log.read({ start: slot, count: 1 }, into);
      return true;
    } catch (error) {
      if (!isLostBlock(error)) throw error;
      await this.log.losses.giveUp(slot);
      return false;
    }
  }

  private writeHome(run: Run, batch: Batch): Promise<void> {
    const { map } = this.log;
    return withScratch(run.count * BLOCK_BYTES, async (merged) => {
      const blocks = Array.from({ length: run.count }, (_, index) => batch.get(run.start + index) as Logged);
      const slots = blocks.map(({ slot }) => slot);
      if (!slots.some((slot) => map.state[slot] === SlotState.Pending)) return;
      for (const [index, { data }] of blocks.entries()) merged.set(data, index * BLOCK_BYTES);
      invariant(
        slots.every((slot) => map.sequence[slot] <= this.log.durableSequence),
        'only durable records are destaged',
      );
      // One superseded since it was read does no harm at home: the log's newer copy, or a discard, hides it.
      await this.home.write(run.start, merged);
      for (const slot of slots) if (map.state[slot] === SlotState.Pending) map.setState(slot, SlotState.Destaged);
      this.stats.destagedBlocks += run.count;
      this.stats.destageWrites++;
    });
  }

  private get writesPerSync(): number {
    const { syncIsCostly, lazy } = this.options;
    return syncIsCostly && !lazy ? WRITES_PER_COSTLY_SYNC : WRITES_PER_SYNC;
  }

  /** Nothing relies on this. It only spares the next fsync the destaged blocks. */
  private emptyDriveCache(): Promise<void> {
    this.writesSinceSync = 0;
    return this.options.lazy ? this.logDevice.sync('flush-only') : this.home.sync();
  }
}
