/** Group descriptors and the two bitmaps of each group. */
import { setBits } from '../base/bitmap.js';
import { BLOCK_BYTES, type Run } from '../base/blocks.js';
import { rawCrc, rawCrcOfWord, rawCrcWithout } from '../base/crc.js';
import { type Field, split, struct, u16, u32, type View } from '../base/struct.js';
import { crc16 } from './checksums.js';
import type { Geometry } from './geometry.js';

const CHECKSUM_OFFSET = 0x1e;
const ABSENT: Field<number> = { offset: 0, read: () => 0, write: () => {} };

/** Without `64bit` a descriptor ends before the high halves. Without `metadata_csum` the bitmaps have no checksums. */
function declareDescriptor(sizeBytes: 32 | 64, { hasChecksums }: { hasChecksums: boolean }) {
  const words = (low: number, high: number) => (high < sizeBytes ? split(u32(low), u32(high)) : u32(low));
  const halves = (low: number, high: number) => (high < sizeBytes ? split(u16(low), u16(high), 2 ** 16) : u16(low));
  return struct(sizeBytes, {
    blockBitmap: words(0x0, 0x20),
    inodeBitmap: words(0x4, 0x24),
    inodeTable: words(0x8, 0x28),
    freeBlocks: halves(0xc, 0x2c),
    freeInodes: halves(0xe, 0x2e),
    directories: halves(0x10, 0x30),
    flags: u16(0x12),
    blockBitmapChecksum: hasChecksums ? halves(0x18, 0x38) : ABSENT,
    inodeBitmapChecksum: hasChecksums ? halves(0x1a, 0x3a) : ABSENT,
    /** The inodes at the end of the table that were never used, and may hold anything. */
    unusedInodes: halves(0x1c, 0x32),
    checksum: u16(CHECKSUM_OFFSET),
  });
}

const declareBoth = (sizeBytes: 32 | 64) => ({
  sealed: declareDescriptor(sizeBytes, { hasChecksums: true }),
  plain: declareDescriptor(sizeBytes, { hasChecksums: false }),
});
const DESCRIPTORS = { 32: declareBoth(32), 64: declareBoth(64) };

export type Descriptor = View<ReturnType<typeof declareDescriptor>>;

export const INODE_UNINIT = 1;
export const BLOCK_UNINIT = 2;

export function descriptorIn(block: Buffer, group: number, geometry: Geometry): Descriptor {
  const { descriptorBytes, descriptorsPerBlock, hasChecksums } = geometry;
  const { sealed, plain } = DESCRIPTORS[descriptorBytes];
  return (hasChecksums ? sealed : plain).at(block, (group % descriptorsPerBlock) * descriptorBytes);
}

/** Where descriptors have no checksum of either kind, whatever the field holds is right. */
export function descriptorCrc({ data, base, checksum }: Descriptor, group: number, geometry: Geometry): number {
  const stored = data.subarray(base, base + geometry.descriptorBytes);
  if (geometry.hasChecksums)
    return rawCrcWithout(rawCrcOfWord(geometry.checksumSeed, group), stored, CHECKSUM_OFFSET, 2) & 0xffff;
  if (!geometry.hasLazyGroups) return checksum;
  const groupBytes = Buffer.alloc(4);
  groupBytes.writeUInt32LE(group);
  const parts = [geometry.uuid, groupBytes, stored.subarray(0, CHECKSUM_OFFSET), stored.subarray(CHECKSUM_OFFSET + 2)];
  return parts.reduce(crc16, 0xffff);
}

export function sealDescriptor(descriptor: Descriptor, group: number, geometry: Geometry): void {
  descriptor.checksum = descriptorCrc(descriptor, group, geometry);
}

/** As much of the checksum as a descriptor holds. */
export function bitmapCrc(bitmap: Uint8Array, bitCount: number, geometry: Geometry): number {
  if (!geometry.hasChecksums) return 0;
  const crc = rawCrc(geometry.checksumSeed, bitmap.subarray(0, bitCount / 8));
  return geometry.descriptorBytes === 64 ? crc : crc & 0xffff;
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
