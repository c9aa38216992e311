/**
 * The block map of ext2 and ext3, which ext4 keeps for a file without the extents flag. The inode holds twelve pointers
 * to data, and one each to a tree of one, two and three levels of pointer blocks. A pointer of 0 is a hole.
 */
import { BLOCK_BYTES, range } from '../base/blocks.js';
import type { Geometry } from './geometry.js';

export const POINTERS_PER_BLOCK = BLOCK_BYTES / 4;
const DIRECT_POINTERS = 12;

/** What one pointer stands for. */
export interface Span {
  /** Its place in the inode or in its pointer block. */
  index: number;
  /** The levels of pointer blocks from it down to the data: 0 if it points at data. */
  level: number;
  logical: number;
}

function blocksUnder(level: number): number {
  return POINTERS_PER_BLOCK ** level;
}

/** The pointers of the inode. */
const ROOT_SPANS: readonly Span[] = [
  ...range(DIRECT_POINTERS).map((index) => ({ index, level: 0, logical: index })),
  { index: DIRECT_POINTERS, level: 1, logical: DIRECT_POINTERS },
  { index: DIRECT_POINTERS + 1, level: 2, logical: DIRECT_POINTERS + blocksUnder(1) },
  { index: DIRECT_POINTERS + 2, level: 3, logical: DIRECT_POINTERS + blocksUnder(1) + blocksUnder(2) },
];

export const MAX_INDIRECT_BLOCKS = DIRECT_POINTERS + blocksUnder(1) + blocksUnder(2) + blocksUnder(3);

/** The pointers that reach past `from`: those of the block that `parent` points at, or else those of the inode. */
export function* spansFrom(parent: Span | undefined, from = 0): Generator<Span> {
  if (!parent) {
    yield* ROOT_SPANS.filter(({ level, logical }) => logical + blocksUnder(level) > from);
    return;
  }
  const level = parent.level - 1;
  const stride = blocksUnder(level);
  const first = Math.max(0, Math.floor((from - parent.logical) / stride));
  for (let index = first; index < POINTERS_PER_BLOCK; index++)
    yield { index, level, logical: parent.logical + index * stride };
}

/** How many pointers to data there are from this one on, in its inode or pointer block. */
export function dataPointersFrom({ index, logical }: Span): number {
  return (logical < DIRECT_POINTERS ? DIRECT_POINTERS : POINTERS_PER_BLOCK) - index;
}

export function pointerAt(pointers: Buffer, index: number): number {
  return pointers.readUInt32LE(4 * index);
}

export function setPointer(pointers: Buffer, index: number, block: number): void {
  pointers.writeUInt32LE(block, 4 * index);
}

export function arePointersSound(pointers: Buffer, geometry: Geometry): boolean {
  for (let index = 0; index < pointers.length / 4; index++)
    if (pointerAt(pointers, index) >= geometry.blockCount) return false;
  return true;
}
