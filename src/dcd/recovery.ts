/**
 * Rebuilds the log's state at mount. It writes nothing.
 *
 * | found                                              | means                    | done                         |
 * |----------------------------------------------------|--------------------------|------------------------------|
 * | a closed anchor                                    | a clean unmount          | its map is used as it is     |
 * | one bad anchor                                     | a crash, or damage       | the other is used            |
 * | the expected record, whole                         | it reached the medium    | applied; on to the next      |
 * | its blocks and the next header's echo, but no head | the same                 | applied; on to the next      |
 * | bad blocks in a record that a later calls durable  | damage                   | applied, with those lost     |
 * | a record whose only bad blocks cannot be read      | a bad sector             | applied, with those lost     |
 * | no such record, and none later calls it durable    | the end of history       | stop                         |
 * | the same, where the header cannot be read          | the end, or a bad sector | stop, and say so             |
 * | no header or echo, but a later calls it durable    | damage                   | refused, or salvaged         |
 * | no sound anchor                                    | damage                   | refused, or salvaged         |
 */
import { all } from '../base/async.js';
import { blockAt, newBlocks, range } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { Damage } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { View } from '../base/struct.js';
import type { Accept, BlockDevice } from '../device/block-device.js';
import { type ConfirmLoss, confirmLossOn, readOrConfirmLoss, readWhatIsLeft, tryRead } from '../device/salvage.js';
import { emptyLog, type LogState, readAnchor } from './anchor.js';
import { adoptBlocks, headerFromEcho } from './echo.js';
import { EntryKind, entryAt, type LogGeometry, mismatches, parseRecordHeader, type RecordHeader } from './format.js';
import { Head } from './head.js';
import type { LogMap } from './log-map.js';

/** Is told of damage, with the home blocks that it touched where they are known. Recovery then carries on. */
export type Salvage = (what: string, homeBlocks: number[]) => void;

export interface RecoveryOptions {
  salvage?: Salvage;
  confirmLoss?: ConfirmLoss;
  /** Is told what an administrator should know. */
  report?: (message: string) => void;
}

type Header = View<typeof RecordHeader>;

/** The search for records beyond a break ends after this many segments without one. */
const SEARCH_SEGMENTS = 8;
const RECORD_KINDS = [EntryKind.Block, EntryKind.EscapedBlock, EntryKind.Discard];

export class LogRecovery {
  private readonly confirmLoss: ConfirmLoss;
  /** The headers beyond the last break, and the last record that any of them calls durable. */
  private later: Header[] = [];
  private durableSequence = 0;

  constructor(
    private readonly log: BlockDevice,
    private readonly geometry: LogGeometry,
    private readonly homeBlocks: number,
    private readonly options: RecoveryOptions = {},
  ) {
    this.confirmLoss = options.confirmLoss ?? confirmLossOn(log, "the log's drive");
  }

  /** Also returns the copy of the anchor that may be overwritten first. */
  async recover(): Promise<{ state: LogState; spareCopy: number }> {
    const { log, geometry, homeBlocks, confirmLoss } = this;
    const [first, second] = await all([0, 1].map((copy) => readAnchor(log, geometry, copy, homeBlocks, confirmLoss)));
    const usesFirst = (first?.generation ?? 0) > (second?.generation ?? 0);
    const state = (usesFirst ? first : second) ?? (await this.recoverWithoutAnchor());
    if (!state.closed) await this.rollForward(state);
    return { state, spareCopy: usesFirst ? 1 : 0 };
  }

  private async rollForward({ head, map }: LogState): Promise<void> {
    while (!head.isFull) {
      const found = await this.readHeader(head);
      const header = typeof found === 'string' ? await this.readByEcho(head) : await this.ifWritten(found, head);
      if (header) {
        this.apply(header, map);
        head.pass(header.blockCount);
        continue;
      }
      const place = `record ${head.sequence} of the DCD log, at its block ${this.blockOf(head.slot)}`;
      if (this.durableSequence < head.sequence) {
        if (found === 'unreadable') this.warn(`${place}, cannot be read; if there was one, the last writes are lost`);
        return;
      }
      this.refuseOrSalvage(`${place}, is damaged`);
      this.skipDamage(head, map);
    }
  }

  private async readHeader(head: Head): Promise<Header | 'absent' | 'unreadable'> {
    const parse = (data: Buffer): Header | undefined => {
      const header = parseRecordHeader(data, head.slot, this.geometry);
      const isExpected = header?.epoch === head.epoch && header.sequence === head.sequence;
      return isExpected && this.isSane(header) ? header : undefined;
    };
    const block = await this.readSlot(head.slot, (data) => parse(data) !== undefined);
    return block ? (parse(block) ?? 'absent') : 'unreadable';
  }

  /** The header, unless a crash kept some of its blocks from the medium. One that is lost since fails when it is read. */
  private async ifWritten(header: Header, head: Head): Promise<Header | undefined> {
    if (header.blockCount === 0) return header;
    const hashes = range(header.entryCount)
      .map((index) => entryAt(header.data, index))
      .filter(({ kind }) => kind !== EntryKind.Discard)
      .map(({ value }) => value);
    const isWhole = (data: Buffer): boolean => mismatches(data, hashes).length === 0;
    const blocks = newBlocks(header.blockCount);
    if ((await tryRead(this.log, this.blockOf(head.slot + 1), blocks, isWhole)) && isWhole(blocks)) return header;

    for (const [index, hash] of hashes.entries()) {
      const isGood = (data: Buffer): boolean => blockHash(data) === hash;
      const block = await this.readSlot(head.slot + 1 + index, isGood);
      if (!block || isGood(block)) continue;
      await this.lookAhead(head);
      if (this.durableSequence < head.sequence) return undefined;
    }
    return header;
  }

  /** If its blocks are damaged as well, there is no telling which, so all of them are lost. */
  private async readByEcho(head: Head): Promise<Header | undefined> {
    await this.lookAhead(head);
    const next = this.later.find(({ sequence }) => sequence === head.sequence + 1);
    const header = next && protections.isOn('header-echo') ? headerFromEcho(next, head.slot) : undefined;
    if (!next || !header || header.blockCount > head.roomBlocks || !this.isSane(header)) return undefined;
    const blocks = newBlocks(header.blockCount);
    const isWhole = (data: Buffer): boolean => adoptBlocks(header, next, data);
    const isRead = header.blockCount === 0 || (await tryRead(this.log, this.blockOf(head.slot + 1), blocks, isWhole));
    if (isRead && isWhole(blocks)) return header;
    await readWhatIsLeft(this.log, this.blockOf(head.slot + 1), blocks, this.confirmLoss);
    return isWhole(blocks) || this.durableSequence >= head.sequence ? header : undefined;
  }

  private async readSlot(slot: number, accept: Accept): Promise<Buffer | undefined> {
    const block = newBlocks();
    const isRead = await readOrConfirmLoss(this.log, this.blockOf(slot), block, {
      accept,
      confirmLoss: this.confirmLoss,
    });
    return isRead ? block : undefined;
  }

  private isSane(header: Header): boolean {
    let blockCount = 0;
    for (let index = 0; index < header.entryCount; index++) {
      const { kind, homeBlock, value } = entryAt(header.data, index);
      const count = kind === EntryKind.Discard ? value : 1;
      if (!RECORD_KINDS.includes(kind) || homeBlock + count > this.homeBlocks) return false;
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

  /** Finds the headers of this epoch from the head onwards, in the order written, unless an earlier search has. */
  private async lookAhead(head: Head): Promise<void> {
    if (this.later.some(({ sequence }) => sequence > head.sequence)) return;
    this.later = [];
    let lastFound = 0;
    for (let index = 0; index < head.plan.length && index <= lastFound + SEARCH_SEGMENTS; index++) {
      for (const header of await this.headersIn(head.plan[index])) {
        const isAhead = index > 0 || header.slot >= head.slot;
        if (!isAhead || header.epoch !== head.epoch || header.sequence < head.sequence) continue;
        this.later.push(header);
        lastFound = index;
      }
    }
    this.durableSequence = this.later.reduce((highest, header) => Math.max(highest, header.durableSequence), 0);
  }

  private async headersIn(segment: number): Promise<Header[]> {
    const { segmentBlocks } = this.geometry;
    const firstSlot = segment * segmentBlocks;
    const data = newBlocks(segmentBlocks);
    await readWhatIsLeft(this.log, this.blockOf(firstSlot), data, this.confirmLoss);
    return range(segmentBlocks).flatMap((index) => {
      const isHeader = parseRecordHeader(blockAt(data, index), firstSlot + index, this.geometry);
      const header = isHeader && parseRecordHeader(Buffer.from(isHeader.data), firstSlot + index, this.geometry);
      return header && this.isSane(header) ? [header] : [];
    });
  }

  /** Applies every durable record whose header is left, and moves to the first one after them. */
  private skipDamage(head: Head, map: LogMap): void {
    const { later, durableSequence } = this;
    this.later = [];
    this.durableSequence = 0;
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
    this.refuseOrSalvage('both anchors of the DCD log are damaged');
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

  private refuseOrSalvage(what: string): void {
    if (!this.options.salvage) throw new Damage(what);
    this.options.salvage(what, []);
  }

  private warn(what: string): void {
    const { salvage, report } = this.options;
    if (salvage) salvage(what, []);
    else report?.(what);
  }

  private blockOf(slot: number): number {
    return this.geometry.firstSlotBlock + slot;
  }
}
