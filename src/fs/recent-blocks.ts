/**
 * Copies of blocks of file data that are likely to be needed again, by their place on the device. The kernel sends only
 * the bytes that a write changes, and keeps no page that was written in part, so without a copy those would be read.
 * A file can read a block only after it has written it, so a copy is right until the block is next written.
 */
import { BLOCKS_PER_MIB, blockAt, blocksIn, keysWithin, type Run } from '../base/blocks.js';
import type { BlockPool } from '../os/memory.js';

const MIN_RECENT_BLOCKS = 4 * BLOCKS_PER_MIB;
/** Reads alone grow it no further: few of them are followed by a write, and fresh memory is slow to touch. */
export const MAX_READ_BLOCKS = 20 * BLOCKS_PER_MIB;
/** Evicting many at once spreads the cost of finding the oldest. */
const TRIM_BLOCKS = 64;

export class RecentBlocks {
  private readonly blocks = new Map<number, Buffer>();
  private adoptedBlocks = 0;

  /** `unusedBlocks` is the memory that held data could take and does not. */
  constructor(
    private readonly pool: BlockPool,
    private readonly unusedBlocks: () => number,
  ) {}

  get(block: number): Buffer | undefined {
    return this.blocks.get(block);
  }

  /** `data` is from the pool. */
  adopt(block: number, data: Buffer): void {
    this.adoptedBlocks++;
    this.put(block, data);
  }

  copy(start: number, data: Buffer): void {
    for (let index = 0; index < blocksIn(data); index++) {
      const block = this.pool.take();
      block.set(blockAt(data, index));
      this.put(start + index, block);
    }
  }

  /** What `get` has returned may be used for something else afterwards. */
  trim(): void {
    const freeBlocks = MIN_RECENT_BLOCKS + Math.max(0, this.unusedBlocks());
    const capacity = Math.min(freeBlocks, MAX_READ_BLOCKS + this.adoptedBlocks);
    if (this.blocks.size <= capacity) return;
    for (const oldest of this.blocks.keys()) {
      if (this.blocks.size <= capacity - TRIM_BLOCKS) break;
      this.remove(oldest);
    }
  }

  forget(run: Run): void {
    for (const block of keysWithin(this.blocks, run)) this.remove(block);
  }

  private put(block: number, data: Buffer): void {
    this.remove(block);
    this.blocks.set(block, data);
    this.trim();
  }

  private remove(block: number): void {
    const data = this.blocks.get(block);
    if (!data) return;
    this.blocks.delete(block);
    this.pool.give(data);
  }
}
