/** Moves blocks from the log to their homes, hands discards down, and wins log space back. */
import { Mutex } from 'async-mutex';
import createDebug from 'debug';
import { inParallel } from '../base/async.js';
import {
  BLOCK_BYTES,
  BLOCKS_PER_MIB,
  blockAt,
  mergeRuns,
  overlaps,
  type Run,
  runsOf,
  splitRun,
} from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { Damage, invariant } from '../base/errors.js';
import type { Activity } from '../base/idle.js';
import { protections } from '../base/protections.js';
import type { BlockDevice } from '../device/block-device.js';
import { alignedBuffer, withScratch } from '../os/memory.js';
import type { Log } from './log.js';
import { SlotState } from './log-map.js';
import { type DestagePolicy, POLICIES } from './policies.js';

const debug = createDebug('dcdfs:dcd');

/** From this share of the log on, destaging no longer waits for idleness. */
const URGENT_FILL = 0.75;
const URGENT_BATCH_BLOCKS = 8 * BLOCKS_PER_MIB;
const IDLE_BATCH_BLOCKS = 2 * BLOCKS_PER_MIB;
/** Bounds the records that recovery must read. */
const ANCHOR_EVERY_BLOCKS = 64 * BLOCKS_PER_MIB;
const URGENT_DISCARDS = 8192;
/** Idle destaging syncs after this many writes, so that the next fsync does not find them in the drive's cache. */
const WRITES_PER_SYNC = 16;
const WRITES_PER_COSTLY_SYNC = 1024;

export class Destager {
  readonly stats = { destagedBlocks: 0, destageWrites: 0 };
  private discards: (Run & { sequence: number })[] = [];
  private readonly mutex = new Mutex();
  private batchMemory: Buffer | undefined;
  private writesSinceSync = 0;

  constructor(
    private readonly log: Log,
    private readonly home: BlockDevice,
    private readonly activity: Activity,
    private readonly policy: DestagePolicy,
    private readonly syncIsCostly: boolean,
  ) {}

  get fill(): number {
    return 1 - this.log.freeSegments / this.log.geometry.segmentCount;
  }

  get isUrgent(): boolean {
    return this.fill >= URGENT_FILL;
  }

  /** Falls from 1 s to 1 ms as the log fills. */
  idleNeededMs(): number | undefined {
    if (this.isUrgent || this.hasUrgentUpkeep()) return 0;
    if (this.log.map.pendingBlocks === 0 && this.discards.length === 0) return undefined;
    return 1000 * 0.001 ** (this.fill / URGENT_FILL);
  }

  /** Home keeps the blocks until everything before the discard is durable, because a crash may undo it. */
  discardLater(run: Run): void {
    this.discards.push({ ...run, sequence: this.log.lastSequence });
  }

  awaitsDiscard(run: Run): boolean {
    return this.discards.some((discard) => overlaps(discard, run.start, run.count));
  }

  work(): Promise<void> {
    return this.mutex.runExclusive(async () => {
      const { log } = this;
      if (this.isUrgent) return this.reclaim();
      if (this.hasUrgentUpkeep()) {
        await this.destage([]);
        if (log.blocksSinceAnchor >= ANCHOR_EVERY_BLOCKS) await log.anchor(this.home);
        return;
      }
      await this.destage(this.nextBatch(IDLE_BATCH_BLOCKS, 4), { yields: true });
      if (log.map.pendingBlocks > 0) return;
      if (log.reclaimable().length >= log.geometry.segmentCount / 8) await log.anchor(this.home);
      else await this.syncHome();
      // This spares the next fsync its seek. A costly sync has just written to the flushzone, which is beside the log.
      if (!this.syncIsCostly) await log.park();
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
      const damaged: number[] = [];
      const isReadable = (slots: Run): Promise<boolean> =>
        withScratch(slots.count * BLOCK_BYTES, (into) => this.log.read(slots, into)).then(
          () => true,
          (error) => (error instanceof Damage ? false : Promise.reject(error)),
        );
      for (const run of map.pendingSegments().flatMap((segment) => runsOf(map.slotsIn(segment, SlotState.Pending)))) {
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

  private hasUrgentUpkeep(): boolean {
    return this.log.blocksSinceAnchor >= ANCHOR_EVERY_BLOCKS || this.discards.length >= URGENT_DISCARDS;
  }

  /** Wins back a quarter of the log at a time, which spreads the cost of the anchor's two syncs. */
  private async reclaim(): Promise<void> {
    const { log } = this;
    const wanted = Math.ceil(log.geometry.segmentCount / 4);
    for (let round = 0; round < wanted; round++) {
      const missing = wanted - log.reclaimable().length;
      if (missing <= 0) break;
      await this.destage(this.nextBatch(URGENT_BATCH_BLOCKS, missing));
    }
    await log.anchor(this.home);
  }

  private nextBatch(maxBlocks: number, maxSegments: number): number[][] {
    const { map } = this.log;
    const segments = POLICIES[this.policy](map.pendingSegments(), map);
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

  private async destage(batch: number[][], { yields = false } = {}): Promise<void> {
    const startMs = this.activity.clock.nowMs();
    const isInterrupted = (): boolean =>
      yields && !this.isUrgent && this.activity.idleMs() < this.activity.clock.nowMs() - startMs;
    if (protections.isOn('durable-before-destage')) await this.makeDurable(batch.flat());
    await this.passDiscards();
    const blocks = new Map<number, { slot: number; data: Buffer }>();
    const writesPerSync = this.syncIsCostly ? WRITES_PER_COSTLY_SYNC : WRITES_PER_SYNC;
    for (const slots of batch) {
      if (isInterrupted()) return;
      await this.readSlots(slots, blocks);
    }
    // Several writes at once keep several drives busy.
    await inParallel(runsOf(blocks.keys(), BLOCKS_PER_MIB), yields ? 1 : 8, async (run) => {
      if (isInterrupted()) return;
      await this.writeHome(run, blocks);
      if (yields && ++this.writesSinceSync >= writesPerSync) await this.syncHome();
    });
    if (blocks.size > 0) debug('destaged %d blocks of %d segments', blocks.size, batch.length);
  }

  /** A block that went home ahead of its record could survive a crash that earlier writes do not. */
  private async makeDurable(slots: number[]): Promise<void> {
    const { log } = this;
    const isDurable = (sequence: number): boolean => sequence <= log.durableSequence;
    const lastDiscard = this.discards.at(-1)?.sequence ?? 0;
    if (!isDurable(lastDiscard) || !slots.every((slot) => isDurable(log.map.sequence[slot]))) await log.sync();
  }

  /** They go first, so that none lands on a block that was written again after it. */
  private async passDiscards(): Promise<void> {
    const ready = this.discards.filter(({ sequence }) => sequence <= this.log.durableSequence);
    for (const { start, count } of mergeRuns(ready)) await this.home.discard(start, count);
    this.discards = this.discards.slice(ready.length);
  }

  /** Reads one segment's slots in a single request, dead ones between them included. */
  private async readSlots(slots: number[], blocks: Map<number, { slot: number; data: Buffer }>): Promise<void> {
    const { log } = this;
    this.batchMemory ??= alignedBuffer(URGENT_BATCH_BLOCKS * BLOCK_BYTES);
    const memory = this.batchMemory;
    await withScratch(((slots.at(-1) as number) - slots[0] + 1) * BLOCK_BYTES, async (stored) => {
      await log.readRaw(slots[0], stored);
      for (const slot of slots) {
        if (log.map.state[slot] !== SlotState.Pending) continue;
        const data = blockAt(memory, blocks.size);
        data.set(blockAt(stored, slot - slots[0]));
        if (log.map.isEscaped(slot) || blockHash(data) !== log.map.hash[slot])
          await log.read({ start: slot, count: 1 }, data);
        blocks.set(log.map.homeBlock[slot], { slot, data });
      }
    });
  }

  private writeHome(run: Run, blocks: Map<number, { slot: number; data: Buffer }>): Promise<void> {
    const { map } = this.log;
    return withScratch(run.count * BLOCK_BYTES, async (merged) => {
      const slots: number[] = [];
      for (let index = 0; index < run.count; index++) {
        const { slot, data } = blocks.get(run.start + index) as { slot: number; data: Buffer };
        merged.set(data, index * BLOCK_BYTES);
        slots.push(slot);
      }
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

  private syncHome(): Promise<void> {
    this.writesSinceSync = 0;
    return this.home.sync();
  }
}
