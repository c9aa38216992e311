import type { Run } from '../base/blocks.js';
import { protections } from '../base/protections.js';

const MAX_BLOCKS = 16384;

/** Blocks that may be in the drive's cache. Past a bound it stops counting and includes every block. */
export class Footprint {
  private blocks: Set<number> | undefined = new Set();

  static everything(): Footprint {
    const footprint = new Footprint();
    footprint.blocks = undefined;
    return footprint;
  }

  /** Returns how many of the blocks are certainly new. */
  add({ start, count }: Run): number {
    if (!this.blocks) return 0;
    const before = this.blocks.size;
    for (let block = start; block < start + count; block++) this.blocks.add(block);
    const added = this.blocks.size - before;
    if (this.blocks.size > MAX_BLOCKS) this.blocks = undefined;
    return added;
  }

  addAll(other: Footprint): void {
    if (!other.blocks) this.blocks = undefined;
    for (const start of other.blocks ?? []) this.add({ start, count: 1 });
  }

  overlaps({ start, count }: Run): boolean {
    for (let block = start; block < start + count; block++) if (this.blocks?.has(block) ?? true) return true;
    return false;
  }

  /** A segmented cache joins a write to the blocks next to it, and all of them become its newest entry. */
  isRenewedBy(write: Run): boolean {
    if (!protections.isOn('neighbours-rest')) return this.overlaps(write);
    return this.overlaps({ start: write.start - 1, count: write.count + 2 });
  }
}
