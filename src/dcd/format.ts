/** The DCD log's bytes: two anchors, then segments of records. docs/format.md describes them. */
import { BLOCK_BYTES, blocksFor, clamp } from '../base/blocks.js';
import { blockHash, isSealed } from '../base/crc.js';
import { bytes, flag, split, struct, u16, u32, u64, type View } from '../base/struct.js';

export const RECORD_MAGIC = Buffer.from('dcdfsrec');
export const ANCHOR_MAGIC = Buffer.from('dcdfsanc');

export const RecordHeader = struct(48, {
  magic: bytes(0, 8),
  epoch: u64(8),
  sequence: u64(16),
  durableSequence: u64(24),
  slot: u32(32),
  entryCount: u16(36),
  blockCount: u16(38),
  echoCount: u16(40),
  hasEcho: flag(42),
  echoHash: u32(44),
});

export enum EntryKind {
  Block = 1,
  /** The block began with the record magic, and the log holds zeros there. */
  EscapedBlock = 2,
  Discard = 3,
  /** Only in an anchor: the block's last contents were in a slot that could not be read. */
  Lost = 4,
}

const entryFields = {
  homeBlock: split(u32(0), u16(4)),
  kind: u16(6),
  /** The hash of the block as the log holds it, or the number of blocks discarded. */
  value: u32(8),
};

export const RecordEntry = struct(12, entryFields);
export const MAX_ENTRIES = Math.floor((BLOCK_BYTES - RecordHeader.sizeBytes - 4) / RecordEntry.sizeBytes);

export function entryAt(header: Buffer, index: number): View<typeof RecordEntry> {
  return RecordEntry.at(header, RecordHeader.sizeBytes + index * RecordEntry.sizeBytes);
}

export const AnchorHeader = struct(56, {
  magic: bytes(0, 8),
  generation: u64(8),
  epoch: u64(16),
  nextSequence: u64(24),
  headOffset: u32(32),
  planCount: u32(36),
  entryCount: u32(40),
  bodyCrc: u32(44),
  closed: flag(48),
});

export const AnchorEntry = struct(16, { ...entryFields, slot: u32(12) });

/** A slot is a block of the segments, counted from the first. */
export interface LogGeometry {
  /** Starts every checksum of a header, so that another volume's log is never taken for ours. */
  seed: number;
  anchorBlocks: number;
  segmentBlocks: number;
  segmentCount: number;
  firstSlotBlock: number;
}

export const MIN_LOG_BLOCKS = 72;
export const MAX_LOG_BLOCKS = 2 ** 18;

export function logGeometry(logBlocks: number, seed: number): LogGeometry {
  const segmentBlocks = clamp(2 ** Math.floor(Math.log2(logBlocks / 16)), 8, 256);
  const anchorBlocks = 1 + blocksFor(logBlocks * (AnchorEntry.sizeBytes + 1));
  const segmentCount = Math.floor((logBlocks - 2 * anchorBlocks) / segmentBlocks);
  return { seed, anchorBlocks, segmentBlocks, segmentCount, firstSlotBlock: 2 * anchorBlocks };
}

/** How many lost blocks an anchor can list beside a full plan and a full map. Each segment has a header at least. */
export function lostEntryRoom({ anchorBlocks, segmentBlocks, segmentCount }: LogGeometry): number {
  const entryBytes = (anchorBlocks - 1) * BLOCK_BYTES - 4 * segmentCount;
  return Math.floor(entryBytes / AnchorEntry.sizeBytes) - segmentCount * (segmentBlocks - 1);
}

export function startsWithMagic(block: Buffer, magic: Buffer): boolean {
  return block[0] === magic[0] && magic.compare(block, 0, magic.length) === 0;
}

/** The block as a record header, if it is one that was written at this slot. */
export function parseRecordHeader(
  block: Buffer,
  slot: number,
  geometry: LogGeometry,
): View<typeof RecordHeader> | undefined {
  if (!startsWithMagic(block, RECORD_MAGIC) || !isSealed(block, geometry.seed)) return undefined;
  const header = RecordHeader.at(block);
  const fits = (slot % geometry.segmentBlocks) + header.blockCount < geometry.segmentBlocks;
  return header.slot === slot && fits && header.entryCount <= MAX_ENTRIES ? header : undefined;
}

/** The indexes of the blocks in `data` that do not have the expected checksums. */
export function mismatches(data: Buffer, hashes: ArrayLike<number>): number[] {
  const bad: number[] = [];
  for (let index = 0; index < hashes.length; index++) {
    if (blockHash(data.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES)) !== hashes[index]) bad.push(index);
  }
  return bad;
}
