/**
 * The blocks that were fetched and that nobody has asked for yet. When it is full, those that only lay in a gap go
 * first, and then the oldest.
 */
import { BLOCK_BYTES, blockAt, keysWithin, type Run } from '../base/blocks.js';
import type { Piece } from './pieces.js';

const SLAB_BLOCKS = 64;

type Pages = Map<number, Buffer>;

export class FetchedBlocks {
  private readonly expected: Pages = new Map();
  private readonly passed: Pages = new Map();
  private readonly spare: Buffer[] = [];

  constructor(private readonly capacity: number) {}

  get size(): number {
    return this.expected.size + this.passed.size;
  }

  has(block: number): boolean {
    return this.expected.has(block) || this.passed.has(block);
  }

  /** Makes a block the last to go. False if it is not here. */
  renew(block: number): boolean {
    const page = this.remove(block);
    if (page) this.expected.set(block, page);
    return page !== undefined;
  }

  keep({ start, count, blocks }: Piece, data: Buffer): void {
    this.makeRoom(this.passed, count);
    this.makeRoom(this.expected, blocks.length);
    for (const block of blocks) this.put(this.expected, block, blockAt(data, block - start));
    for (let block = start; block < start + count && this.size < this.capacity; block++)
      if (!this.has(block)) this.put(this.passed, block, blockAt(data, block - start));
  }

  /** Hands a block over, and forgets it: whoever reads it has a cache of its own. False if it is not here. */
  take(block: number, into: Buffer, index: number): boolean {
    const page = this.remove(block);
    if (!page) return false;
    into.set(page, index * BLOCK_BYTES);
    this.spare.push(page);
    return true;
  }

  drop(run: Run): void {
    if (this.size === 0) return;
    const blocks = [...keysWithin(this.expected, run), ...keysWithin(this.passed, run)];
    for (const block of blocks) this.spare.push(this.remove(block) as Buffer);
  }

  private makeRoom(pages: Pages, count: number): void {
    for (const [oldest, page] of pages) {
      if (this.size + count <= this.capacity) return;
      pages.delete(oldest);
      this.spare.push(page);
    }
  }

  private put(pages: Pages, block: number, data: Buffer): void {
    const page = this.remove(block) ?? this.newPage();
    page.set(data);
    pages.set(block, page);
  }

  private remove(block: number): Buffer | undefined {
    const pages = this.expected.has(block) ? this.expected : this.passed;
    const page = pages.get(block);
    pages.delete(block);
    return page;
  }

  private newPage(): Buffer {
    if (this.spare.length === 0) {
      const slab = Buffer.allocUnsafeSlow(SLAB_BLOCKS * BLOCK_BYTES);
      for (let index = 0; index < SLAB_BLOCKS; index++) this.spare.push(blockAt(slab, index));
    }
    return this.spare.pop() as Buffer;
  }
}
