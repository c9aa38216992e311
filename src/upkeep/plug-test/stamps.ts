/** The numbered blocks of a plug test. Every sector carries the number, since a cut may tear a block between sectors. */
import { BLOCK_BYTES, newBlocks, type Run, range } from '../../base/blocks.js';
import { isSealed, seal } from '../../base/crc.js';
import type { Environment } from '../../base/environment.js';
import { bytes, type Plain, struct, u64 } from '../../base/struct.js';

const Stamp = struct(512, { trial: bytes(0, 8), startedMs: u64(8), number: u64(16) });
const HEAD_BYTES = 24;

export type Stamp = Plain<typeof Stamp>;

const sectorsOf = (block: Buffer): Buffer[] =>
  range(BLOCK_BYTES / Stamp.sizeBytes).map((index) =>
    block.subarray(index * Stamp.sizeBytes).subarray(0, Stamp.sizeBytes),
  );

/** The rest of each sector is noise, which no drive can compress. */
export function stampedBlock(stamp: Stamp, environment: Environment): Buffer {
  const block = newBlocks();
  environment.fillRandom(block);
  const head = Stamp.encode(stamp).subarray(0, HEAD_BYTES);
  for (const sector of sectorsOf(block)) {
    sector.set(head);
    seal(sector);
  }
  return block;
}

/** One for each sector, and undefined where it holds something else. */
export function stampsIn(block: Buffer): (Stamp | undefined)[] {
  return sectorsOf(block).map((sector) => (isSealed(sector) ? Stamp.decode(sector) : undefined));
}

/** Writes count from 1, and go round the ring backwards: a drive may let a forward stream pass by its cache. */
export function placeOf(ring: Run, number: number): number {
  return ring.start + ring.count - 1 - ((number - 1) % ring.count);
}
