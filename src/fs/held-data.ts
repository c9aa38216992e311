/**
 * File data that `write` has accepted and that is not on the device yet, by inode and logical block.
 *
 * Every held block that has no home has the promise of one, and so have the index blocks that mapping it could take.
 * A held block is whole: it has the file's old bytes where the write brought none, and zeros past the file's size.
 */
import { BLOCKS_PER_MIB } from '../base/blocks.js';
import { ignore, invariant } from '../base/errors.js';
import { BlockPool } from '../os/memory.js';
import { RecentBlocks } from './recent-blocks.js';

export const MAX_HELD_BLOCKS = 42 * BLOCKS_PER_MIB;
const RIVAL_COMEBACKS = 2;
const RIVAL_PATIENCE_BLOCKS = 32 * BLOCKS_PER_MIB;

export class HeldFile {
  readonly blocks = new Map<number, Buffer>();
  /** The blocks that a write began in part. The kernel keeps no such page, so it will ask for them again. */
  readonly pieced = new Set<number>();
  /** The size that programs see. The inode's own follows as the blocks are placed, and is never ahead of them. */
  sizeBytes = 0;
  /** One for each held block that lies in a hole. */
  promisedBlocks = 0;
  promisedIndexBlocks = 0;
  /** The most entries that placing can add to the file's map, and at how many separate points. */
  newEntries = 0;
  newRuns = 0;
  /** The block with which a write would go on in the latest of those runs. */
  runEnd = -1;
  /** No held block from this one on replaces bytes that are stored. */
  overwrittenEnd = 0;
  /** `HeldData.acceptedBlocks` at its latest write, and how often it has come back after another file's write. */
  lastWriteAt = 0;
  comebacks = 0;

  constructor(readonly ino: number) {}

  sortedBlocks(): number[] {
    return [...this.blocks.keys()].sort((a, b) => a - b);
  }
}

export class HeldData {
  /** The oldest comes first. */
  readonly files = new Map<number, HeldFile>();
  blockCount = 0;
  promisedBlocks = 0;
  promisedIndexBlocks = 0;
  /** Is called when blocks have been let go. */
  onShrunk: () => void = ignore;
  private readonly pool = new BlockPool();
  readonly recent = new RecentBlocks(this.pool, () => MAX_HELD_BLOCKS - this.blockCount);

  /** Counts every block that has been held, and so serves as a clock. */
  private acceptedBlocks = 0;
  private lastWritten: HeldFile | undefined;

  /** For a write. */
  open(ino: number): HeldFile {
    let file = this.files.get(ino);
    if (!file) {
      file = new HeldFile(ino);
      this.files.set(ino, file);
    } else if (file !== this.lastWritten) file.comebacks++;
    file.lastWriteAt = this.acceptedBlocks;
    this.lastWritten = file;
    return file;
  }

  /** Whether the file's writes have alternated with those of others, and are likely to go on. */
  isGrowingAmongOthers(file: HeldFile): boolean {
    return file.comebacks >= RIVAL_COMEBACKS && this.acceptedBlocks - file.lastWriteAt < RIVAL_PATIENCE_BLOCKS;
  }

  /** The block's bytes are undefined. */
  addBlock(file: HeldFile, logical: number): Buffer {
    const data = this.pool.take();
    file.blocks.set(logical, data);
    this.blockCount++;
    this.acceptedBlocks++;
    return data;
  }

  /** Negative counts take a promise back, because it is kept or no longer needed. */
  promise(file: HeldFile, blocks: number, indexBlocks: number): void {
    file.promisedBlocks += blocks;
    file.promisedIndexBlocks += indexBlocks;
    this.promisedBlocks += blocks;
    this.promisedIndexBlocks += indexBlocks;
    invariant(file.promisedBlocks >= 0 && file.promisedIndexBlocks >= 0, 'no more is placed than was promised');
  }

  /** Lets go of a block that the device now has. With `keepAs`, its bytes stay among the recent blocks. */
  removeBlock(file: HeldFile, logical: number, keepAs?: number): void {
    const data = file.blocks.get(logical) as Buffer;
    file.blocks.delete(logical);
    file.pieced.delete(logical);
    this.blockCount--;
    if (keepAs === undefined) this.pool.give(data);
    else this.recent.adopt(keepAs, data);
  }

  /** Forgets all that is held of a file. */
  drop(ino: number): void {
    const file = this.files.get(ino);
    if (!file) return;
    for (const logical of file.blocks.keys()) this.removeBlock(file, logical);
    this.promise(file, -file.promisedBlocks, -file.promisedIndexBlocks);
    this.files.delete(ino);
    this.onShrunk();
  }
}
