/**
 * A header is the only place that says where its blocks belong. So the next header repeats that, in runs, in the room
 * after its own entries. A bad sector in a header then costs nothing.
 */
import { blockAt, blocksIn, newBlocks, range } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import type { View } from '../base/struct.js';
import { EntryKind, entryAt, MAX_ENTRIES, RecordHeader } from './format.js';
import type { LoggedBlock } from './log-map.js';

type Header = View<typeof RecordHeader>;

export interface Echo {
  /** As record entries, but `value` always counts blocks. */
  runs: LoggedBlock[];
  /** Of the record's block hashes. */
  hash: number;
}

function hashOfHashes(hashes: number[]): number {
  const data = Buffer.alloc(4 * hashes.length);
  for (const [index, hash] of hashes.entries()) data.writeUInt32LE(hash, 4 * index);
  return blockHash(data);
}

export function echoOf(header: Buffer): Echo {
  const runs: LoggedBlock[] = [];
  const hashes: number[] = [];
  const { entryCount } = RecordHeader.at(header);
  for (let index = 0; index < entryCount; index++) {
    const { homeBlock, kind, value } = entryAt(header, index);
    const last = runs.at(-1);
    if (kind !== EntryKind.Discard) hashes.push(value);
    if (kind === EntryKind.Discard) runs.push({ homeBlock, kind, value });
    else if (last?.kind === kind && last.homeBlock + last.value === homeBlock) last.value++;
    else runs.push({ homeBlock, kind, value: 1 });
  }
  return { runs, hash: hashOfHashes(hashes) };
}

/** How many entries of its own a header may have beside the echo. One is always left for those of the next header. */
export function entryRoomBeside(echo: Echo | undefined): number {
  return MAX_ENTRIES - Math.max(1, echo?.runs.length ?? 0);
}

export function addEcho(data: Buffer, { runs, hash }: Echo): void {
  const header = RecordHeader.at(data);
  Object.assign(header, { hasEcho: true, echoCount: runs.length, echoHash: hash });
  for (const [index, run] of runs.entries()) Object.assign(entryAt(data, header.entryCount + index), run);
}

/** The header before `next`, made again. Its blocks have no hashes yet. */
export function headerFromEcho(next: Header, slot: number): Header | undefined {
  if (!next.hasEcho || next.entryCount + next.echoCount > MAX_ENTRIES) return undefined;
  const header = RecordHeader.at(newBlocks());
  Object.assign(header, { epoch: next.epoch, sequence: next.sequence - 1, slot });
  for (const index of range(next.echoCount)) {
    const { homeBlock, kind, value } = entryAt(next.data, next.entryCount + index);
    const isDiscard = kind === EntryKind.Discard;
    const count = isDiscard ? 1 : value;
    if (header.entryCount + count > MAX_ENTRIES) return undefined;
    for (const offset of range(count)) {
      const entry = entryAt(header.data, header.entryCount++);
      Object.assign(entry, { homeBlock: homeBlock + offset, kind, value: isDiscard ? value : 0 });
    }
    if (!isDiscard) header.blockCount += count;
  }
  return header;
}

/** Gives such a header the hashes of its blocks, if they are the ones that were echoed. */
export function adoptBlocks(header: Header, next: Header, blocks: Buffer): boolean {
  const hashes = range(blocksIn(blocks)).map((index) => blockHash(blockAt(blocks, index)));
  if (hashOfHashes(hashes) !== next.echoHash) return false;
  const entries = range(header.entryCount).map((index) => entryAt(header.data, index));
  for (const entry of entries) if (entry.kind !== EntryKind.Discard) entry.value = hashes.shift() as number;
  return true;
}
