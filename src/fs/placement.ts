/**
 * The second half of a write: it gives one file's held blocks their homes, and hands them to the device.
 * It goes from the file's start to its end, and the size in the inode follows, so a crash leaves a prefix of an
 * appended file and never a stretch of zeros.
 */
import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, blocksFor, clamp } from '../base/blocks.js';
import { Damage, Errno, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { WriteHint } from '../device/block-device.js';
import { type Extent, endOf, partOf } from '../ext4/extent.js';
import { SECTORS_PER_BLOCK } from '../ext4/inode.js';
import { withScratch } from '../os/memory.js';
import type { BlockMap } from './block-map.js';
import type { FileData } from './file-data.js';
import type { HeldFile } from './held-data.js';
import type { Inode } from './inode.js';

const PIECE_BLOCKS = BLOCKS_PER_MIB;
/** Journaled data counts toward the size of a step. */
const JOURNALED_PIECE_BLOCKS = 64;
/** A piece that is shorter is likely to be written to again, and is no stream that would push the others out. */
const RECENT_PIECE_BLOCKS = 16;
/** The holes around a piece get room beside it, within an aligned window. A few stray blocks get a small one. */
const WINDOW_BLOCKS = { dense: 128 * BLOCKS_PER_MIB, sparse: 8 * BLOCKS_PER_MIB };
const MAX_GROWTH_BLOCKS = 128 * BLOCKS_PER_MIB;

export interface PlacementOptions {
  /** Blocks from this one on stay held. */
  end?: number;
  /** It starts no piece once it has passed this many blocks. */
  mostBlocks?: number;
  /** Nobody waits, and enough other data goes with it to be worth a seek. */
  isBulk?: boolean;
}

export interface PlacementRules {
  /** No overwrite may pass an earlier change, or be passed by a later one. */
  inProgramOrder: boolean;
}

export class Placement {
  private readonly logicals: number[];
  /** Where in `logicals` the next piece starts. */
  private next = 0;

  /** It covers the blocks that are held now. */
  constructor(
    private readonly file: FileData,
    private readonly held: HeldFile,
    private readonly options: PlacementOptions,
    private readonly rules: PlacementRules,
  ) {
    const { end = Infinity } = options;
    const sorted = held.sortedBlocks();
    this.logicals = end === Infinity ? sorted : sorted.filter((logical) => logical < end);
  }

  /** Another placement may have taken blocks meanwhile, and a truncation or a deletion all of them. */
  get isDone(): boolean {
    while (this.next < this.logicals.length && !this.held.blocks.has(this.logicals[this.next])) this.next++;
    return this.next >= Math.min(this.logicals.length, this.options.mostBlocks ?? Infinity);
  }

  /** The caller holds the file's lock. */
  async placePiece(): Promise<void> {
    if (this.isDone) return;
    const logical = this.logicals[this.next];
    if (this.wouldPassChanges(logical)) await this.file.core.journal.commit();
    const mostBlocks = this.file.core.journal.journalsData ? JOURNALED_PIECE_BLOCKS : PIECE_BLOCKS;
    let count = 1;
    while (count < mostBlocks && this.continuesAt(this.next + count)) count++;
    const extent = await withScratch(count * BLOCK_BYTES, (scratch) => this.write(logical, count, scratch));
    this.letGo(extent);
  }

  private wouldPassChanges(logical: number): boolean {
    return this.rules.inProgramOrder && logical < this.held.overwrittenEnd && this.file.core.journal.isBehindData;
  }

  private continuesAt(index: number): boolean {
    const logical = this.logicals[index];
    return logical === this.logicals[index - 1] + 1 && this.held.blocks.has(logical);
  }

  /** Promised blocks may have been freed by a transaction that has not committed yet. */
  private async write(logical: number, count: number, scratch: Buffer): Promise<Extent> {
    const { blocks, journal } = this.file.core;
    for (;;) {
      let couldWait = false;
      try {
        return await this.file.runOwed((inode, tree) => {
          couldWait = blocks.awaitsCommit;
          return this.writeExtent(inode, tree, logical, count, scratch);
        });
      } catch (error) {
        if (!(error instanceof Errno && error.code === 'ENOSPC')) throw error;
        if (!couldWait) throw new Damage('fewer blocks are free than the counts say');
        await journal.commit();
      }
    }
  }

  /** Writes as many of the blocks as one extent takes. */
  private writeExtent(inode: Inode, tree: BlockMap, logical: number, count: number, scratch: Buffer): Extent {
    const { held, file } = this;
    const sectorsBefore = inode.raw.sectors;
    const next = tree.from(logical);
    const isHole = !next || next.logical > logical;
    let extent: Extent;
    if (isHole) extent = this.fill(tree, logical, Math.min(count, (next?.logical ?? Infinity) - logical));
    else {
      extent = partOf(next, logical, logical + count);
      if (extent.unwritten) extent = tree.convert(extent, false);
    }

    const reachedBytes = Math.min(held.sizeBytes, endOf(extent) * BLOCK_BYTES);
    invariant(reachedBytes > (endOf(extent) - 1) * BLOCK_BYTES, 'a held block lies inside its file');
    const sizeBytes = protections.isOn('size-follows-data') ? reachedBytes : held.sizeBytes;
    if (sizeBytes > inode.raw.sizeBytes) inode.edit().sizeBytes = sizeBytes;
    inode.operation.step.isOnlyOverwrite = !inode.operation.step.hasChanges;
    for (let index = 0; index < extent.count; index++) {
      scratch.set(held.blocks.get(logical + index) as Buffer, index * BLOCK_BYTES);
    }
    const hint = this.hintFor(extent, { isFresh: isHole || next.unwritten });
    file.writeBlocks(inode.operation.step, extent.physical, blockAt(scratch, 0, extent.count), hint);

    const dataBlocks = isHole ? extent.count : 0;
    const indexBlocks = (inode.raw.sectors - sectorsBefore) / SECTORS_PER_BLOCK - dataBlocks;
    inode.operation.step.onSuccess(() => {
      file.core.held.promise(held, -dataBlocks, -clamp(indexBlocks, 0, held.promisedIndexBlocks));
    });
    return extent;
  }

  /** Asks for a stretch that also fits what is held after the piece, and what is likely to be written around it. */
  private fill(tree: BlockMap, logical: number, count: number): Extent {
    const fileBlocks = blocksFor(this.held.sizeBytes);
    const windowBlocks = this.logicals.length >= PIECE_BLOCKS ? WINDOW_BLOCKS.dense : WINDOW_BLOCKS.sparse;
    const windowStart = logical - (logical % windowBlocks);
    const windowEnd = Math.min(fileBlocks, windowStart + windowBlocks);
    const heldEnd = logical + this.runBlocks();
    const reachesEnd = heldEnd >= fileBlocks - 1;
    const hasRivals = fileBlocks >= PIECE_BLOCKS && this.file.core.held.isGrowingAmongOthers(this.held);
    const growthBlocks = hasRivals && reachesEnd ? Math.min(7 * fileBlocks, MAX_GROWTH_BLOCKS) : 0;
    const expected = { from: windowStart, to: Math.max(windowEnd, heldEnd) + growthBlocks, isAppend: reachesEnd };
    return tree.fill(logical, count, false, expected);
  }

  /** How many blocks in a row this placement has, from the next on. */
  private runBlocks(): number {
    const { logicals, next } = this;
    let low = next + 1;
    for (let high = logicals.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (logicals[middle] - logicals[next] === middle - next) low = middle + 1;
      else high = middle;
    }
    return low - next;
  }

  /** New files lie side by side, and go home together. Scattered changes to old ones would each cost a seek there. */
  private hintFor(extent: Extent, { isFresh }: { isFresh: boolean }): WriteHint | undefined {
    // Only the log keeps writes in their order.
    if (!isFresh && this.rules.inProgramOrder) return undefined;
    const isInSweep = extent.logical === 0 || extent.count >= RECENT_PIECE_BLOCKS || this.followsLastPiece(extent);
    return this.options.isBulk && isFresh && isInSweep ? 'bulk' : 'stream';
  }

  private followsLastPiece({ logical }: Extent): boolean {
    return this.next >= PIECE_BLOCKS && this.logicals[this.next - PIECE_BLOCKS] === logical - PIECE_BLOCKS;
  }

  /** Only now that the device has the blocks: after a failed write, reads go on finding them here. */
  private letGo({ logical, physical, count }: Extent): void {
    const { held } = this;
    const all = this.file.core.held;
    const partialTail = held.sizeBytes % BLOCK_BYTES === 0 ? -1 : blocksFor(held.sizeBytes) - 1;
    const isSmall = count < RECENT_PIECE_BLOCKS;
    for (let index = 0; index < count; index++) {
      const isWanted = !this.options.isBulk || held.pieced.has(logical + index);
      const isKept = (isSmall && isWanted) || logical + index === partialTail;
      all.removeBlock(held, logical + index, isKept ? physical + index : undefined);
    }
    held.newEntries = Math.min(held.newEntries, 2 * held.blocks.size);
    held.newRuns = Math.min(held.newRuns, held.blocks.size);
    held.runEnd = -1;
    if (held.blocks.size === 0) all.drop(held.ino);
    else all.onShrunk();
  }
}
