/** The three structures that make an ext4 an adopted volume: the mark, the signpost and the deed. See docs/format.md. */
import { BLOCK_BYTES, blocksFor, newBlocks, type Run, range } from '../base/blocks.js';
import { isSealed, rawCrc, seal } from '../base/crc.js';
import { array, bytes, type Plain, split, struct, u8, u16, u32, u64 } from '../base/struct.js';
import { EXT4_MAGIC, type Superblock, SuperblockStruct } from '../ext4/superblock.js';

export const SECTOR_BYTES = 512;

/**
 * The mark is XORed into the first sector of a superblock. It sets an incompatible feature that only dcdfs knows, and
 * points to the deeds from fields of a feature that never reached Linux.
 */
export const MarkStruct = struct(404, {
  incompat: u32(0x60),
  deedBlocks: array(u64(0x180), 8, 2),
  /** Cancels the rest in a CRC, so that the superblock's checksum, which lies in its second sector, stays right. */
  balance: u32(0x190),
});
const ADOPTED_FEATURE = 0x4000_0000;

export function encodeMark(deedBlocks: number[]): Buffer {
  const mark = MarkStruct.encode({ incompat: ADOPTED_FEATURE, deedBlocks });
  MarkStruct.at(mark).balance = rawCrc(0, mark.subarray(0, MarkStruct.fields.balance.offset));
  return mark;
}

export function isMarked({ magic, incompat }: Superblock): boolean {
  return magic === EXT4_MAGIC && (incompat & ADOPTED_FEATURE) !== 0;
}

/** In a superblock without the mark, these are zero. */
export function deedBlocksIn({ data, base }: Superblock): number[] {
  return MarkStruct.at(data, base).deedBlocks;
}

/** Leaves alone what is no superblock. */
export function setMark(data: Buffer, base: number, mark: Buffer, { isOn }: { isOn: boolean }): void {
  const superblock = SuperblockStruct.at(data, base);
  if (superblock.magic !== EXT4_MAGIC || isMarked(superblock) === isOn) return;
  for (const [offset, byte] of mark.entries()) data[base + offset] ^= byte;
}

/** The drive's first sector. It starts like a label of format 2, which earlier releases refuse by name. */
export const SignpostStruct = struct(SECTOR_BYTES, {
  magic: bytes(0, 8),
  version: u32(8),
  features: u32(12),
  kind: bytes(424, 8),
  deedBlocks: array(u64(432), 8, 2),
});
const SIGNPOST = { magic: Buffer.from('dcdfsvol'), version: 2, features: 1, kind: Buffer.from('adopted\0') };

export function encodeSignpost(deedBlocks: number[]): Buffer {
  return seal(SignpostStruct.encode({ ...SIGNPOST, deedBlocks }));
}

/** The blocks of the deeds, if this is a sound signpost. */
export function parseSignpost(firstBlock: Buffer): number[] | undefined {
  const { deedBlocks } = SignpostStruct.at(firstBlock);
  const isPossible = deedBlocks.every(Number.isSafeInteger);
  return isPossible && encodeSignpost(deedBlocks).equals(firstBlock.subarray(0, SECTOR_BYTES)) ? deedBlocks : undefined;
}

/** It only ever rises. */
export enum Stage {
  Adopting = 1,
  Adopted,
  Releasing,
}

const MAX_TABLE_BLOCKS = 16;
const DEED_MAGIC = Buffer.from('dcdfsdee');

/** The first sector of a deed's block. The second holds what the drive's first sector held before the signpost. */
export const DeedStruct = struct(SECTOR_BYTES, {
  magic: bytes(0, 8),
  stage: u8(8),
  blocksPerGroup: u32(12),
  runCount: u32(16),
  contentsChecksum: u32(20),
  deedBlocks: array(u64(24), 8, 2),
  /** The first copy of the table of runs, and then the second. */
  tableBlocks: array(u64(40), 8, 2 * MAX_TABLE_BLOCKS),
});
export const HiddenRunStruct = struct(8, { start: split(u32(0), u16(4)), count: u16(6) });

export const MAX_RUN_BLOCKS = 32768;
export const MAX_RUNS = (MAX_TABLE_BLOCKS * BLOCK_BYTES) / HiddenRunStruct.sizeBytes;

/** Says which blocks the volume has taken from the filesystem. The drive holds two copies. */
export interface Deed {
  stage: Stage;
  blocksPerGroup: number;
  /** In the order of the volume's own numbers: the first label, the regions, and the last label. */
  runs: Run[];
  deedBlocks: number[];
  /** For each copy. */
  tableBlocks: number[][];
  bootSector: Buffer;
}

export function tableBlocksFor(runCount: number): number {
  return blocksFor(runCount * HiddenRunStruct.sizeBytes);
}

export function encodeTable({ runs, tableBlocks }: Deed): Buffer {
  const table = newBlocks(tableBlocks[0].length);
  for (const [index, run] of runs.entries()) table.set(HiddenRunStruct.encode(run), index * HiddenRunStruct.sizeBytes);
  return table;
}

function contentsCrc(bootSector: Buffer, table: Buffer): number {
  return rawCrc(rawCrc(0xffffffff, bootSector), table);
}

/** Both copies are the same. */
export function encodeDeed(deed: Deed): Buffer {
  const { stage, blocksPerGroup, runs, deedBlocks, bootSector } = deed;
  const tableBlocks = deed.tableBlocks.flatMap((blocks) => range(MAX_TABLE_BLOCKS).map((index) => blocks[index] ?? 0));
  const contentsChecksum = contentsCrc(bootSector, encodeTable(deed));
  const values = { magic: DEED_MAGIC, stage, blocksPerGroup, runCount: runs.length, contentsChecksum };
  const block = newBlocks();
  block.set(seal(DeedStruct.encode({ ...values, deedBlocks, tableBlocks })));
  block.set(bootSector, SECTOR_BYTES);
  return block;
}

export type DeedHeader = Omit<Deed, 'runs'> & Pick<Plain<typeof DeedStruct>, 'runCount' | 'contentsChecksum'>;

export function parseDeedHeader(block: Buffer): DeedHeader | undefined {
  const { magic, ...header } = DeedStruct.decode(block);
  const isSound =
    magic.equals(DEED_MAGIC) &&
    isSealed(block.subarray(0, SECTOR_BYTES)) &&
    header.stage in Stage &&
    header.blocksPerGroup > 0 &&
    header.runCount > 0 &&
    header.runCount <= MAX_RUNS;
  if (!isSound) return undefined;
  const tableOf = (copy: number): number[] =>
    header.tableBlocks.slice(copy * MAX_TABLE_BLOCKS, (copy + 1) * MAX_TABLE_BLOCKS).filter((each) => each !== 0);
  return { ...header, tableBlocks: [0, 1].map(tableOf), bootSector: block.subarray(SECTOR_BYTES, 2 * SECTOR_BYTES) };
}

export function parseTable({ runCount, contentsChecksum, bootSector }: DeedHeader, table: Buffer): Run[] | undefined {
  const { sizeBytes } = HiddenRunStruct;
  if (table.length < runCount * sizeBytes || contentsCrc(bootSector, table) !== contentsChecksum) return undefined;
  return range(runCount).map((index) => HiddenRunStruct.decode(table, index * sizeBytes));
}

/** Every block that the volume has taken, unsorted. */
export function runsTakenBy({ runs, deedBlocks, tableBlocks }: Deed): Run[] {
  return [...runs, ...[...deedBlocks, ...tableBlocks.flat()].map((start) => ({ start, count: 1 }))];
}
