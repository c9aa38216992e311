/** The bounded cache of blocks that pass through the journal. */
import { BLOCK_BYTES, blockAt, overlaps, type Run } from '../base/blocks.js';
import { ignore } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { BlockPool, withScratch } from '../os/memory.js';

export class CachedBlock {
  /** What the layer above has verified this block as, and which parts of it. Both are 0 after a read. */
  checkedAs = 0;
  checkedParts = 0;
  /** Changed in the running transaction. */
  isDirty = false;
  /** In the journal, and not yet written home. */
  isCommitted = false;
  /** The committed contents, once the running transaction has changed them. */
  frozen: Buffer | undefined;
  /** File data, which the kernel caches. It stays here only until it is written home. */
  isFileData = false;
  wasUsed = true;

  constructor(
    readonly block: number,
    readonly data: Buffer,
  ) {}

  get committedData(): Buffer {
    return this.frozen ?? this.data;
  }
}

/** Evicting many at once spreads the cost of finding the oldest. */
const TRIM_BLOCKS = 256;
const FULL_WINDOW_BLOCKS = 4;

export class BlockCache {
  readonly blocks = new Map<number, CachedBlock>();
  readonly stats = { hits: 0, misses: 0 };

  private readonly loading = new Map<number, Promise<void>>();
  private readonly pool = new BlockPool();

  constructor(
    private readonly device: BlockDevice,
    private readonly capacity: number,
  ) {}

  takeBuffer(): Buffer {
    return this.pool.take();
  }

  copyOf(data: Buffer): Buffer {
    const copy = this.takeBuffer();
    copy.set(data);
    return copy;
  }

  giveBuffer(buffer: Buffer | undefined): void {
    if (buffer) this.pool.give(buffer);
  }

  /** A read of the block that is under way is now out of date, and its result is dropped. */
  add(block: number, data: Buffer): CachedBlock {
    const cached = new CachedBlock(block, data);
    this.loading.delete(block);
    this.blocks.set(block, cached);
    return cached;
  }

  remove(cached: CachedBlock): void {
    this.blocks.delete(cached.block);
    this.giveBuffer(cached.data);
    this.giveBuffer(cached.frozen);
  }

  /** Drops reads under way for blocks that are being freed. */
  cancelLoads(run: Run): void {
    for (const block of this.loading.keys()) if (overlaps(run, block, 1)) this.loading.delete(block);
  }

  /**
   * Reads a block, with its neighbours in `window` as far as they are missing too. Once the cache is full, they
   * would only push out blocks that are known to be wanted, so the window shrinks.
   */
  load(block: number, window: Run = { start: block, count: 1 }): Promise<void> {
    const underWay = this.loading.get(block);
    // That read may fail for another block's sake. The caller then misses again, and reads for itself.
    if (underWay) return underWay.catch(ignore);
    const isFull = this.blocks.size >= this.capacity - TRIM_BLOCKS;
    const isMissing = (other: number): boolean =>
      overlaps(window, other, 1) && !this.blocks.has(other) && !this.loading.has(other);
    let [start, count] = [block, 1];
    while (isMissing(start + count) && !(isFull && count >= FULL_WINDOW_BLOCKS)) count++;
    for (; !isFull && isMissing(start - 1); count++) start--;
    this.stats.misses++;
    const claim = (index: number): boolean =>
      this.loading.get(start + index) === load && this.loading.delete(start + index);
    const load: Promise<void> = withScratch(count * BLOCK_BYTES, async (data) => {
      await this.device.read(start, data);
      this.trim();
      for (let index = 0; index < count; index++)
        if (claim(index)) this.add(start + index, this.copyOf(blockAt(data, index)));
    }).catch((error) => {
      for (let index = 0; index < count; index++) claim(index);
      // A bad sector nearby must not cost the block that was asked for.
      if (count === 1) throw error;
      return this.blocks.has(block) ? undefined : this.load(block);
    });
    for (let index = 0; index < count; index++) this.loading.set(start + index, load);
    return load;
  }

  /** Evicts by second chance. Never call it during a step, which holds views of blocks. */
  trim(): void {
    if (this.blocks.size <= this.capacity) return;
    let looks = 2 * this.blocks.size;
    for (const cached of this.blocks.values()) {
      if (--looks < 0 || this.blocks.size <= this.capacity - TRIM_BLOCKS) break;
      if (cached.wasUsed || cached.isDirty || cached.isCommitted) {
        cached.wasUsed = false;
        this.blocks.delete(cached.block);
        this.blocks.set(cached.block, cached);
      } else this.remove(cached);
    }
  }
}
