import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, type Run, splitRun } from '../base/blocks.js';
import { type Environment, randomU32 } from '../base/environment.js';
import { protections } from '../base/protections.js';
import type { BlockDevice } from '../device/block-device.js';
import { withScratch } from '../os/memory.js';

function greatestCommonDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestCommonDivisor(b, a % b);
}

/** Hands out scattered, non-adjacent places in a zone. Every place is used once before any is used again. */
export class Places {
  private readonly placeCount: number;
  private stride: number;
  private place: number;

  constructor(
    private readonly zone: Run,
    private readonly blocksEach: number,
    environment: Environment,
  ) {
    this.placeCount = Math.floor(zone.count / (blocksEach + 1));
    this.place = randomU32(environment) % this.placeCount;
    // A stride near the golden ratio spreads any few consecutive places evenly.
    this.stride = Math.max(1, Math.round(this.placeCount * 0.382));
    while (greatestCommonDivisor(this.stride, this.placeCount) !== 1) this.stride++;
  }

  next(): number {
    if (protections.isOn('places-rotate')) this.place = (this.place + this.stride) % this.placeCount;
    return this.zone.start + this.place * (this.blocksEach + 1);
  }
}

const MAX_PIECE_BLOCKS = BLOCKS_PER_MIB;

/** Writes fresh noise over a run, which neither compression nor deduplication can absorb. */
export function writeNoise(device: BlockDevice, run: Run, environment: Environment): Promise<void> {
  return withScratch(Math.min(run.count, MAX_PIECE_BLOCKS) * BLOCK_BYTES, async (scratch) => {
    for (const { start, count } of splitRun(run, MAX_PIECE_BLOCKS)) {
      const noise = blockAt(scratch, 0, count);
      environment.fillRandom(noise);
      await device.write(start, noise, 'noise');
    }
  });
}
