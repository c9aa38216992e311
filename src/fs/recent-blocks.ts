/**
 * Copies of blocks of file data that a write is likely to change a part of, by their place on the device. The kernel
 * sends only the bytes that change, so without a copy the rest of the block would have to be read.
 * A file can read a block only after it has written it, so a copy is right until the block is next written.
 */
import { BLOCKS_PER_MIB, keysWithin, type Run } from '../base/blocks.js';
import type { BlockPool } from '../os/memory.js';

const CAPACITY_BLOCKS = 8 * BLOCKS_PER_MIB;
/** Evicting many at once spreads the cost of finding the oldest. */
const TRIM_BLOCKS = 64;

export class RecentBlocks {
  private readonly blocks = new Map<number, Buffer>();

  constructor(private readonly pool: BlockPool) {}

  get(block: number): Buffer | undefined {
    return this.blocks.get(block);
  }

  /** `data` is from the pool. */
  adopt(block: number, data: Buffer): void {
    this.remove(block);
    this.blocks.set(block, data);
    if (this.blocks.size <= CAPACITY_BLOCKS) return;
    for (const oldest of this.blocks.keys()) {
      if (this.blocks.size <= CAPACITY_BLOCKS - TRIM_BLOCKS) break;
      this.remove(oldest);
    }
  }

  forget(run: Run): void {
    for (const block of keysWithin(this.blocks, run)) this.remove(block);
  }

  private remove(block: number): void {
    const data = this.blocks.get(block);
    if (!data) return;
    this.blocks.delete(block);
    this.pool.give(data);
  }
}
