/** The log itself: gathers blocks into records, appends them, reads them back, and writes anchors. */
import createDebug from 'debug';
import { all, InFlight, SharedRounds, Signal } from '../base/async.js';
import { BLOCK_BYTES, blockAt, type Run } from '../base/blocks.js';
import { blockHash, seal } from '../base/crc.js';
import { Damage, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { BlockDevice } from '../device/block-device.js';
import { BufferPool } from '../os/memory.js';
import { encodeAnchor, type LogState } from './anchor.js';
import {
  EntryKind,
  entryAt,
  type LogGeometry,
  MAX_ENTRIES,
  mismatches,
  RECORD_MAGIC,
  RecordHeader,
  startsWithMagic,
} from './format.js';
import type { Head } from './head.js';
import { type LogMap, SlotState } from './log-map.js';

const debug = createDebug('dcdfs:dcd');

/** A record that is still in RAM: being filled, or being written. */
interface Buffered {
  buffer: Buffer;
  slot: number;
  blockCount: number;
  entryCount: number;
}

const SEGMENT_BUFFERS = 4;

export class Log {
  readonly map: LogMap;
  readonly geometry: LogGeometry;
  readonly stats = { records: 0, appendedBlocks: 0, anchors: 0 };
  /** Raised when there may be room again, and on failure. */
  readonly changed = new Signal();
  failure: unknown;
  durableSequence: number;
  blocksSinceAnchor = 0;
  private readonly head: Head;
  private generation: number;
  private open: Buffered | undefined;
  private readonly buffered = new Set<Buffered>();
  private readonly buffers: BufferPool;
  private readonly writes = new InFlight();
  private readonly reads = new InFlight();
  private readonly syncs = new SharedRounds(() => this.writeAndSync());

  constructor(
    private readonly device: BlockDevice,
    state: LogState,
    private readonly spareCopy: number,
  ) {
    this.map = state.map;
    this.geometry = state.map.geometry;
    this.head = state.head;
    this.generation = state.generation;
    this.durableSequence = state.head.sequence - 1;
    this.buffers = new BufferPool(this.geometry.segmentBlocks * BLOCK_BYTES, SEGMENT_BUFFERS);
  }

  /** The record that holds the latest change. */
  get lastSequence(): number {
    return this.head.sequence - (this.open ? 0 : 1);
  }

  get freeSegments(): number {
    return this.head.plan.length;
  }

  get hasRoom(): boolean {
    return this.open !== undefined || (!this.head.isFull && this.buffered.size < SEGMENT_BUFFERS);
  }

  isHead(segment: number): boolean {
    return segment === this.head.plan[0];
  }

  /** Segments that the next anchor would free. */
  reclaimable(): number[] {
    const planned = new Set(this.head.plan);
    const { pendingIn } = this.map;
    return [...pendingIn.keys()].filter((segment) => pendingIn[segment] === 0 && !planned.has(segment));
  }

  /** Needs `hasRoom`. A record is all or nothing, so a block that is already in the open one is replaced there. */
  append(homeBlock: number, data: Buffer): void {
    const record = this.openRecord();
    const known = this.map.slotOf.get(homeBlock) ?? -1;
    const isReplaced = known > record.slot && known <= record.slot + record.blockCount;
    const slot = isReplaced ? known : record.slot + ++record.blockCount;
    invariant(isReplaced || this.map.state[slot] === SlotState.Dead, 'a record takes only free slots');
    const copy = blockAt(record.buffer, slot - record.slot);
    copy.set(data);
    const escapes = startsWithMagic(copy, RECORD_MAGIC) && protections.isOn('escaped-magic');
    if (escapes) copy.fill(0, 0, RECORD_MAGIC.length);
    const logged = { homeBlock, kind: escapes ? EntryKind.EscapedBlock : EntryKind.Block, value: blockHash(copy) };
    this.map.put(slot, logged, this.head.sequence);
    if (!isReplaced) this.addEntry(record, homeBlock, EntryKind.Block, 0);
  }

  /** Needs `hasRoom`. */
  appendDiscard(run: Run): void {
    this.map.drop(run);
    this.addEntry(this.openRecord(), run.start, EntryKind.Discard, run.count);
  }

  /** Reads consecutive pending slots. */
  async read(slots: Run, into: Buffer): Promise<void> {
    const { map } = this;
    const kinds = map.kind.slice(slots.start, slots.start + slots.count);
    // A header parts any two records, so consecutive slots lie in one of them.
    const record = [...this.buffered].find(
      ({ slot, blockCount }) => slots.start > slot && slots.start <= slot + blockCount,
    );
    if (record) into.set(blockAt(record.buffer, slots.start - record.slot, slots.count));
    else {
      const hashes = map.hash.slice(slots.start, slots.start + slots.count);
      let verified = false;
      const block = this.geometry.firstSlotBlock + slots.start;
      const accept = (data: Buffer): boolean => {
        const isGood = mismatches(data, hashes).length === 0;
        verified ||= isGood;
        return isGood;
      };
      await this.reads.track(this.device.read(block, into, accept));
      const [bad] = verified ? [] : mismatches(into, hashes);
      if (bad !== undefined) throw new Damage(`block ${block + bad} of the DCD log fails its checksum`);
    }
    for (const [index, kind] of kinds.entries())
      if (kind === EntryKind.EscapedBlock) blockAt(into, index).set(RECORD_MAGIC);
  }

  /** Reads a stretch of the log as it is stored, unchecked. */
  readRaw(slot: number, into: Buffer): Promise<void> {
    return this.device.read(this.geometry.firstSlotBlock + slot, into);
  }

  async sync(): Promise<void> {
    if (this.failure) throw this.failure;
    await this.syncs.cover();
  }

  /** Brings the drive's arm back to the head of the log with an empty record. A read might be served from its cache. */
  async park(): Promise<void> {
    if (this.hasRoom) this.openRecord();
    await this.sync();
  }

  /** Fences off whatever lies beyond the recovered head. An anchor must follow before any record. */
  startEpoch(): void {
    if (protections.isOn('new-epoch')) this.head.epoch++;
  }

  /** Frees every segment without pending blocks. One anchor is written at a time. */
  async anchor(home: BlockDevice, { closed = false } = {}): Promise<void> {
    this.closeRecord();
    const { map, head, lastSequence } = this;
    const freed = this.reclaimable();
    const destaged = [...map.slotOf.values()].filter((slot) => map.state[slot] === SlotState.Destaged);
    const snapshot = encodeAnchor({ generation: ++this.generation, closed, head, map }, freed);
    this.blocksSinceAnchor = 0;

    // All that the snapshot counts on must be durable first: superseding records, destaged blocks, the other copy.
    await this.writes.settled();
    const homes = protections.isOn('home-before-anchor') ? [home] : [];
    await all([this, this.device, ...homes].map((device) => device.sync()));
    invariant(this.durableSequence >= lastSequence, 'an anchor names only durable records');
    await this.device.write(this.spareCopy * this.geometry.anchorBlocks, snapshot);
    await this.device.sync();
    await this.device.write((1 - this.spareCopy) * this.geometry.anchorBlocks, snapshot);

    await this.reads.settled();
    for (const slot of destaged) map.forget(slot);
    invariant(
      freed.every((segment) => map.pendingIn[segment] === 0),
      'a freed segment holds no current block',
    );
    head.plan.push(...freed);
    this.stats.anchors++;
    debug('anchor %d frees %d segments', this.generation, freed.length);
    this.changed.raise();
  }

  fail(error: unknown): void {
    this.failure ??= error;
    this.changed.raise();
  }

  private openRecord(): Buffered {
    this.syncs.noteChange();
    if (!this.open) {
      invariant(!this.head.isFull, 'the log has room for a record');
      this.open = {
        buffer: this.buffers.take().fill(0, 0, BLOCK_BYTES),
        slot: this.head.slot,
        blockCount: 0,
        entryCount: 0,
      };
      this.buffered.add(this.open);
    }
    return this.open;
  }

  private addEntry(record: Buffered, homeBlock: number, kind: EntryKind, value: number): void {
    const entry = entryAt(record.buffer, record.entryCount++);
    entry.homeBlock = homeBlock;
    entry.kind = kind;
    entry.value = value;
    if (record.entryCount === MAX_ENTRIES || record.blockCount === this.head.roomBlocks) this.closeRecord();
  }

  /** A closed record is never touched again, however short it is: the next one starts after it. */
  private closeRecord(): void {
    const record = this.open;
    if (!record) return;
    this.open = undefined;
    const { buffer, blockCount, entryCount } = record;
    for (let index = 0, slot = record.slot; index < entryCount; index++) {
      const entry = entryAt(buffer, index);
      if (entry.kind === EntryKind.Discard) continue;
      entry.kind = this.map.kind[++slot];
      entry.value = this.map.hash[slot];
    }
    Object.assign(RecordHeader.at(buffer), {
      magic: RECORD_MAGIC,
      epoch: this.head.epoch,
      sequence: this.head.sequence,
      durableSequence: this.durableSequence,
      slot: record.slot,
      entryCount,
      blockCount,
    });
    seal(blockAt(buffer, 0), this.geometry.seed);
    this.head.pass(blockCount);
    this.stats.records++;
    this.stats.appendedBlocks += 1 + blockCount;
    this.blocksSinceAnchor += 1 + blockCount;
    void this.writes.track(this.writeRecord(record));
  }

  private async writeRecord(record: Buffered): Promise<void> {
    try {
      await this.device.write(
        this.geometry.firstSlotBlock + record.slot,
        blockAt(record.buffer, 0, 1 + record.blockCount),
      );
    } catch (error) {
      // The record stays in RAM, where reads still find it.
      return this.fail(error);
    }
    this.buffered.delete(record);
    this.buffers.give(record.buffer);
    this.changed.raise();
  }

  private async writeAndSync(): Promise<void> {
    this.closeRecord();
    const sequence = this.lastSequence;
    await this.writes.settled();
    if (this.failure) throw this.failure;
    await this.device.sync();
    this.durableSequence = sequence;
  }
}
