/**
 * Rebuilds the log's state at mount. It writes nothing.
 *
 * | found                                             | means                    | done                        |
 * |---------------------------------------------------|--------------------------|-----------------------------|
 * | a closed anchor                                   | a clean unmount          | its map is used as it is    |
 * | one unreadable anchor                             | a crash, or damage       | the other is used           |
 * | the expected record, whole                        | it reached the medium    | applied; on to the next     |
 * | no such record, and none later calls it durable   | the end of history       | stop                        |
 * | no such record, but a later one calls it durable  | damage                   | refused, or salvaged        |
 * | no readable anchor                                | damage                   | refused, or salvaged        |
 */
import { all } from '../base/async.js';
import { blockAt, range } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { Damage } from '../base/errors.js';
import type { View } from '../base/struct.js';
import { type BlockDevice, readAccepted, readBlocks } from '../device/block-device.js';
import { emptyLog, type LogState, readAnchor } from './anchor.js';
import { EntryKind, entryAt, type LogGeometry, mismatches, parseRecordHeader, type RecordHeader } from './format.js';
import { Head } from './head.js';
import { type LogMap, SlotState } from './log-map.js';

/** Is told of damage, with the home blocks that it touched where they are known. Recovery then carries on. */
export type Salvage = (what: string, homeBlocks: number[]) => void;

type Header = View<typeof RecordHeader>;

/** The search for records beyond a break ends after this many segments without one. */
const SEARCH_SEGMENTS = 8;

export class LogRecovery {
  constructor(
    private readonly log: BlockDevice,
    private readonly geometry: LogGeometry,
    private readonly homeBlocks: number,
    private readonly salvage?: Salvage,
  ) {}

  /** Also returns the copy of the anchor that may be overwritten first. */
  async recover(): Promise<{ state: LogState; spareCopy: number }> {
    const [first, second] = await all([0, 1].map((copy) => readAnchor(this.log, this.geometry, copy, this.homeBlocks)));
    const usesFirst = (first?.generation ?? 0) > (second?.generation ?? 0);
    const state = (usesFirst ? first : second) ?? (await this.recoverWithoutAnchor());
    if (!state.closed) await this.rollForward(state);
    if (this.salvage) await this.adoptDamagedBlocks(state.map);
    return { state, spareCopy: usesFirst ? 1 : 0 };
  }

  private async rollForward({ head, map }: LogState): Promise<void> {
    while (!head.isFull) {
      const header = await this.readWholeRecord(head);
      if (header) {
        this.apply(header, map);
        head.pass(header.blockCount);
        continue;
      }
      const later = await this.findLaterRecords(head);
      const durableSequence = later.reduce((highest, record) => Math.max(highest, record.durableSequence), 0);
      if (durableSequence < head.sequence) return;
      this.report(`record ${head.sequence} of the DCD log, at its block ${this.blockOf(head.slot)}, is damaged`, []);
      this.skipDamage(head, map, later, durableSequence);
    }
  }

  private async readWholeRecord(head: Head): Promise<Header | undefined> {
    const parse = (data: Buffer): Header | undefined => {
      const header = parseRecordHeader(data, head.slot, this.geometry);
      return header?.epoch === head.epoch && header.sequence === head.sequence && this.isSane(header)
        ? header
        : undefined;
    };
    const block = await readAccepted(this.log, this.blockOf(head.slot), 1, (data) => parse(data) !== undefined);
    const header = block && parse(block);
    if (!header || header.blockCount === 0) return header;
    const hashes = range(header.entryCount)
      .map((index) => entryAt(header.data, index))
      .filter(({ kind }) => kind !== EntryKind.Discard)
      .map(({ value }) => value);
    const isWhole = (data: Buffer): boolean => mismatches(data, hashes).length === 0;
    return (await readAccepted(this.log, this.blockOf(head.slot + 1), header.blockCount, isWhole)) && header;
  }

  private isSane(header: Header): boolean {
    let blockCount = 0;
    for (let index = 0; index < header.entryCount; index++) {
      const { kind, homeBlock, value } = entryAt(header.data, index);
      if (!(kind in EntryKind) || homeBlock + (kind === EntryKind.Discard ? value : 1) > this.homeBlocks) return false;
      if (kind !== EntryKind.Discard) blockCount++;
    }
    return blockCount === header.blockCount && Math.max(header.epoch, header.sequence) <= 2 ** 52;
  }

  private apply(header: Header, map: LogMap): void {
    let slot = header.slot + 1;
    for (let index = 0; index < header.entryCount; index++) {
      const entry = entryAt(header.data, index);
      if (entry.kind === EntryKind.Discard) map.drop({ start: entry.homeBlock, count: entry.value });
      else {
        map.forget(slot);
        map.put(slot++, entry);
      }
    }
  }

  /** Headers of this epoch from the head onwards, in the order written. */
  private async findLaterRecords(head: Head): Promise<Header[]> {
    const later: Header[] = [];
    let lastFound = 0;
    for (let index = 0; index < head.plan.length && index <= lastFound + SEARCH_SEGMENTS; index++) {
      for (const header of await this.headersIn(head.plan[index])) {
        const isAhead = index > 0 || header.slot >= head.slot;
        if (!isAhead || header.epoch !== head.epoch || header.sequence < head.sequence) continue;
        later.push(header);
        lastFound = index;
      }
    }
    return later;
  }

  private async headersIn(segment: number): Promise<Header[]> {
    const { segmentBlocks } = this.geometry;
    const firstSlot = segment * segmentBlocks;
    const data = await readBlocks(this.log, this.blockOf(firstSlot), segmentBlocks);
    return range(segmentBlocks).flatMap((index) => {
      const isHeader = parseRecordHeader(blockAt(data, index), firstSlot + index, this.geometry);
      const header = isHeader && parseRecordHeader(Buffer.from(isHeader.data), firstSlot + index, this.geometry);
      return header && this.isSane(header) ? [header] : [];
    });
  }

  /** Applies every durable record whose header is left, and the first one after them, which places the head. */
  private skipDamage(head: Head, map: LogMap, later: Header[], durableSequence: number): void {
    for (const header of later) {
      const planIndex = head.plan.indexOf(map.segmentOf(header.slot));
      if (planIndex < 0 || (planIndex === 0 && header.slot < head.slot)) continue;
      const isAtHead = header.slot === head.slot && header.sequence === head.sequence;
      head.plan.splice(0, planIndex);
      head.offset = header.slot % this.geometry.segmentBlocks;
      head.sequence = header.sequence;
      if (header.sequence > durableSequence && !isAtHead) return;
      this.apply(header, map);
      head.pass(header.blockCount);
    }
  }

  /** Replays the unbroken run of records that ends at the newest. An older one might bring back a superseded copy. */
  private async recoverWithoutAnchor(): Promise<LogState> {
    this.report('both anchors of the DCD log are damaged', []);
    const { geometry } = this;
    const headers: Header[] = [];
    for (const segment of range(geometry.segmentCount)) headers.push(...(await this.headersIn(segment)));
    headers.sort((a, b) => b.epoch - a.epoch || b.sequence - a.sequence);
    const history = headers.slice(0, 1);
    for (const header of headers) if (header.sequence === (history.at(-1) as Header).sequence - 1) history.push(header);
    const { map, generation } = emptyLog(geometry);
    for (const header of history.toReversed()) this.apply(header, map);
    const plan = range(geometry.segmentCount).filter((segment) => map.pendingIn[segment] === 0);
    const head = new Head(geometry, headers[0]?.epoch ?? 1, (headers[0]?.sequence ?? 0) + 1, plan, 0);
    return { generation, closed: true, head, map };
  }

  /** Keeps a block that fails its checksum: it is mostly right, while its home may hold another file's old data. */
  private async adoptDamagedBlocks(map: LogMap): Promise<void> {
    const { segmentBlocks } = this.geometry;
    const damaged: number[] = [];
    for (const segment of map.pendingSegments()) {
      const data = await readBlocks(this.log, this.blockOf(segment * segmentBlocks), segmentBlocks);
      for (const slot of map.slotsIn(segment, SlotState.Pending)) {
        const isGood = (block: Buffer): boolean => blockHash(block) === map.hash[slot];
        if (isGood(blockAt(data, slot % segmentBlocks))) continue;
        const best = await readBlocks(this.log, this.blockOf(slot), 1, isGood);
        if (!isGood(best)) damaged.push(map.homeBlock[slot]);
        map.hash[slot] = blockHash(best);
      }
    }
    if (damaged.length > 0) this.report(`the DCD log holds damaged copies of ${damaged.length} blocks`, damaged);
  }

  private report(what: string, homeBlocks: number[]): void {
    if (!this.salvage) throw new Damage(what);
    this.salvage(what, homeBlocks);
  }

  private blockOf(slot: number): number {
    return this.geometry.firstSlotBlock + slot;
  }
}
