/** Group descriptors and the two bitmaps of each group. */
import { setBits } from '../base/bitmap.js';
import { BLOCK_BYTES, type Run } from '../base/blocks.js';
import { rawCrc, rawCrcOfWord, rawCrcWithout } from '../base/crc.js';
import { split, struct, u16, u32, type View } from '../base/struct.js';
import type { Geometry } from './geometry.js';

const halves = (low: number, high: number) => split(u16(low), u16(high), 2 ** 16);

export const DescriptorStruct = struct(64, {
  blockBitmap: split(u32(0x0), u32(0x20)),
  inodeBitmap: split(u32(0x4), u32(0x24)),
  inodeTable: split(u32(0x8), u32(0x28)),
  freeBlocks: halves(0xc, 0x2c),
  freeInodes: halves(0xe, 0x2e),
  directories: halves(0x10, 0x30),
  flags: u16(0x12),
  blockBitmapChecksum: halves(0x18, 0x38),
  inodeBitmapChecksum: halves(0x1a, 0x3a),
  /** The inodes at the end of the table that were never used, and may hold anything. */
  unusedInodes: halves(0x1c, 0x32),
  checksum: u16(0x1e),
});

export type Descriptor = View<typeof DescriptorStruct>;

export const DESCRIPTORS_PER_BLOCK = BLOCK_BYTES / DescriptorStruct.sizeBytes;
export const INODE_UNINIT = 1;
export const BLOCK_UNINIT = 2;

export function descriptorIn(block: Buffer, group: number): Descriptor {
  return DescriptorStruct.at(block, (group % DESCRIPTORS_PER_BLOCK) * DescriptorStruct.sizeBytes);
}

export function descriptorCrc({ data, base }: Descriptor, group: number, geometry: Geometry): number {
  const stored = data.subarray(base, base + DescriptorStruct.sizeBytes);
  return (
    rawCrcWithout(rawCrcOfWord(geometry.checksumSeed, group), stored, DescriptorStruct.fields.checksum.offset, 2) &
    0xffff
  );
}

export function sealDescriptor(descriptor: Descriptor, group: number, geometry: Geometry): void {
  descriptor.checksum = descriptorCrc(descriptor, group, geometry);
}

export function bitmapCrc(bitmap: Uint8Array, bitCount: number, geometry: Geometry): number {
  return rawCrc(geometry.checksumSeed, bitmap.subarray(0, bitCount / 8));
}

export function tableRuns(descriptor: Descriptor, geometry: Geometry): Run[] {
  return [
    { start: descriptor.blockBitmap, count: 1 },
    { start: descriptor.inodeBitmap, count: 1 },
    { start: descriptor.inodeTable, count: geometry.tableBlocks },
  ];
}

export function isDescriptorSound(descriptor: Descriptor, group: number, geometry: Geometry): boolean {
  return (
    descriptor.checksum === descriptorCrc(descriptor, group, geometry) &&
    tableRuns(descriptor, geometry).every(({ start, count }) => geometry.holds(start, count)) &&
    descriptor.freeBlocks <= geometry.blocksPerGroup &&
    descriptor.freeInodes <= geometry.inodesPerGroup &&
    descriptor.unusedInodes <= descriptor.freeInodes
  );
}

/** The bits past the end of a group are always set. */
export function padBitmap(bitmap: Uint8Array, bitCount: number): void {
  setBits(bitmap, bitCount, 8 * BLOCK_BYTES);
}

/** Fills a zeroed block with the bitmap that BLOCK_UNINIT stands for: only the group's own metadata is in use. */
export function fillImpliedBitmap(bitmap: Uint8Array, descriptor: Descriptor, group: number, geometry: Geometry): void {
  const whole = geometry.groupRun(group);
  for (const { start, count } of [geometry.leadingRun(group), ...tableRuns(descriptor, geometry)]) {
    const from = Math.max(0, start - whole.start);
    const to = Math.min(whole.count, start + count - whole.start);
    if (from < to) setBits(bitmap, from, to);
  }
  padBitmap(bitmap, whole.count);
}
