/**
 * The log itself: gathers blocks into records, appends them, reads them back, and writes anchors.
 * A record is flushed once the drive says that it has it, and durable once a real sync has followed.
 */
import createDebug from 'debug';
import { all, InFlight, SharedRounds, Signal } from '../base/async.js';
import { BLOCK_BYTES, blockAt, type Run } from '../base/blocks.js';
import { blockHash, seal } from '../base/crc.js';
import { invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { type BlockDevice, mustEvict } from '../device/block-device.js';
import { tryRead } from '../device/salvage.js';
import { encodeAnchor, type LogState } from './anchor.js';
import { addEcho, type Echo, echoOf, entryRoomBeside } from './echo.js';
import { EntryKind, entryAt, type LogGeometry, RECORD_MAGIC, RecordHeader, startsWithMagic } from './format.js';
import type { Head } from './head.js';
import { type LogMap, SlotState } from './log-map.js';
import { LostBlocks } from './lost-blocks.js';
import { RecentSegments } from './recent-segments.js';

const debug = createDebug('dcdfs:dcd');

/** A record that is being filled, or being written. */
interface Buffered {
  buffer: Buffer;
  slot: number;
  blockCount: number;
  entryCount: number;
}

const MAX_UNWRITTEN_RECORDS = 4;

export class Log {
  readonly map: LogMap;
  readonly geometry: LogGeometry;
  readonly stats = { readBackBlocks: 0, records: 0, appendedBlocks: 0, anchors: 0 };
  /** Raised when there may be room again, and on failure. */
  readonly changed = new Signal();
  failure: unknown;
  durableSequence: number;
  blocksSinceAnchor = 0;
  private readonly head: Head;
  private generation: number;
  private open: Buffered | undefined;
  /** Of the last record that was closed. */
  private echo: Echo | undefined;
  private unwrittenRecords = 0;
  private readonly recent: RecentSegments;
  private readonly writes = new InFlight();
  private readonly reads = new InFlight();
  private readonly syncs = new SharedRounds(() => this.writeAndSync());
  private readonly flushes = new SharedRounds(() => this.writeAndFlush());

  constructor(
    private readonly device: BlockDevice,
    state: LogState,
    private readonly spareCopy: number,
    readonly losses = new LostBlocks(device, state.map),
  ) {
    this.map = state.map;
    this.geometry = state.map.geometry;
    this.head = state.head;
    this.generation = state.generation;
    this.durableSequence = state.head.sequence - 1;
    this.recent = new RecentSegments(this.geometry);
  }

  /** The record that holds the latest change. */
  get lastSequence(): number {
    return this.head.sequence - (this.open ? 0 : 1);
  }

  get isDurable(): boolean {
    return this.durableSequence >= this.lastSequence;
  }

  get freeSegments(): number {
    return this.head.plan.length;
  }

  get hasRoom(): boolean {
    return this.open !== undefined || (!this.head.isFull && this.unwrittenRecords < MAX_UNWRITTEN_RECORDS);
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

  /** Reads consecutive pending slots, from memory if they are still there. */
  async read(slots: Run, into: Buffer): Promise<void> {
    // A header parts any two records, so consecutive slots lie in one of them.
    const recent = this.recent.find(slots);
    if (!recent) return this.readFromDrive(slots, into);
    into.set(recent);
    restoreMagic(into, this.map.kind.subarray(slots.start, slots.start + slots.count));
  }

  /** Reads consecutive pending slots that the drive has been given, and checks them. */
  async readFromDrive(slots: Run, into: Buffer): Promise<void> {
    const kinds = this.map.kind.slice(slots.start, slots.start + slots.count);
    await this.reads.track(this.losses.read(slots, into));
    restoreMagic(into, kinds);
  }

  /** Reads a stretch of one segment as it is stored, unchecked. If the drive fails, it reads as zeros. */
  async readRaw(slots: Run, into: Buffer): Promise<void> {
    const recent = this.recent.find(slots);
    if (recent) return into.set(recent);
    this.stats.readBackBlocks += slots.count;
    if (!(await tryRead(this.device, this.geometry.firstSlotBlock + slots.start, into))) into.fill(0);
  }

  /** Makes every record so far durable. */
  async sync(): Promise<void> {
    if (this.failure) throw this.failure;
    await this.syncs.cover();
  }

  /** Has every record so far flushed. */
  async flush(): Promise<void> {
    if (this.failure) throw this.failure;
    await this.flushes.cover();
  }

  /** Hands every record so far to the drive, and returns the last one's sequence number. */
  async writeOut(): Promise<number> {
    this.closeRecord();
    const sequence = this.lastSequence;
    await this.writes.settled();
    if (this.failure) throw this.failure;
    return sequence;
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
    const lostCount = map.lost.size;
    this.blocksSinceAnchor = 0;

    // All that the snapshot counts on must be durable first: superseding records, destaged blocks, the other copy.
    await this.writes.settled();
    const homes = protections.isOn('home-before-anchor') ? [home] : [];
    await all([this, this.device, ...homes].map((device) => device.sync()));
    invariant(this.durableSequence >= lastSequence, 'an anchor names only durable records');
    await this.losses.whileAnchoring(lostCount, async () => {
      await this.device.write(this.spareCopy * this.geometry.anchorBlocks, snapshot);
      await this.device.sync(mustEvict('anchor-before-reuse'));
      await this.device.write((1 - this.spareCopy) * this.geometry.anchorBlocks, snapshot);
    });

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
    this.flushes.noteChange();
    if (!this.open) {
      invariant(!this.head.isFull, 'the log has room for a record');
      this.open = {
        buffer: this.recent.startRecord(this.head.slot).fill(0, 0, BLOCK_BYTES),
        slot: this.head.slot,
        blockCount: 0,
        entryCount: 0,
      };
      this.unwrittenRecords++;
    }
    return this.open;
  }

  private addEntry(record: Buffered, homeBlock: number, kind: EntryKind, value: number): void {
    const entry = entryAt(record.buffer, record.entryCount++);
    entry.homeBlock = homeBlock;
    entry.kind = kind;
    entry.value = value;
    if (record.entryCount === entryRoomBeside(this.echo) || record.blockCount === this.head.roomBlocks)
      this.closeRecord();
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
    if (this.echo) addEcho(buffer, this.echo);
    this.echo = echoOf(buffer);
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
    this.unwrittenRecords--;
    this.recent.noteWritten(record.slot);
    this.changed.raise();
  }

  private async writeAndSync(): Promise<void> {
    const sequence = await this.writeOut();
    await this.device.sync();
    this.durableSequence = sequence;
  }

  private async writeAndFlush(): Promise<void> {
    const sequence = await this.writeOut();
    await this.device.sync('flush-only');
    if (!protections.isOn('flushed-is-not-durable')) this.durableSequence = sequence;
  }
}

function restoreMagic(blocks: Buffer, kinds: Uint8Array): void {
  for (let index = 0; index < kinds.length; index++) {
    if (kinds[index] === EntryKind.EscapedBlock) blockAt(blocks, index).set(RECORD_MAGIC);
  }
}
