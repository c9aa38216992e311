/**
 * Reads and writes a regular file's bytes. The caller holds the file's lock.
 *
 * A crash can leave bytes past the end of the last block: an append's data lands before its size is committed.
 * So reads stop at the size, and whatever makes the file longer zeroes that tail first.
 */
import { all } from '../base/async.js';
import { BLOCK_BYTES, blockAt, blocksFor, blocksIn, isZero } from '../base/blocks.js';
import { Errno } from '../base/errors.js';
import { type Extent, endOf, partOf } from '../ext4/extent.js';
import { FileType } from '../ext4/inode.js';
import { withScratch } from '../os/memory.js';
import { type BlockMap, blockMapOf, maxBytesOf } from './block-map.js';
import type { Core } from './core.js';
import type { Inode } from './inode.js';

/** Journaled data counts toward the size of a step. */
const JOURNALED_BLOCKS_PER_STEP = 64;

export const blockOf = (offsetBytes: number): number => Math.floor(offsetBytes / BLOCK_BYTES);

export class FileData {
  constructor(
    readonly core: Core,
    readonly ino: number,
  ) {}

  run<T>(work: (inode: Inode, tree: BlockMap) => T): Promise<T> {
    return this.core.run((operation) => {
      const inode = operation.inode(this.ino);
      if (inode.type !== FileType.Regular) throw new Errno(inode.isDirectory ? 'EISDIR' : 'EINVAL');
      return work(inode, blockMapOf(inode));
    });
  }

  size(): Promise<number> {
    return this.run(({ raw }) => raw.sizeBytes);
  }

  /** Returns the number of bytes read. The rest of `into` is zeroed. `visit` runs in the step that maps the range. */
  async read(offsetBytes: number, into: Buffer, visit?: (inode: Inode) => void): Promise<number> {
    const first = blockOf(offsetBytes);
    const { lengthBytes, extents } = await this.run((inode, tree) => {
      visit?.(inode);
      const lengthBytes = Math.max(0, Math.min(into.length, inode.raw.sizeBytes - offsetBytes));
      const end = lengthBytes > 0 ? blocksFor(offsetBytes + lengthBytes) : first;
      const extents: Extent[] = [];
      for (let next = first; next < end; ) {
        const extent = tree.from(next);
        if (!extent || extent.logical >= end) break;
        if (!extent.unwritten) extents.push(partOf(extent, next, end));
        next = endOf(extent);
      }
      return { lengthBytes, extents };
    });
    const skipBytes = offsetBytes % BLOCK_BYTES;
    const spanBytes = lengthBytes > 0 ? blocksFor(skipBytes + lengthBytes) * BLOCK_BYTES : 0;
    if (skipBytes === 0 && spanBytes <= into.length) await this.readBlocks(first, extents, into.subarray(0, spanBytes));
    else {
      await withScratch(spanBytes, async (whole) => {
        await this.readBlocks(first, extents, whole);
        into.set(whole.subarray(skipBytes, skipBytes + lengthBytes));
      });
    }
    into.fill(0, lengthBytes);
    return lengthBytes;
  }

  /** `progress.bytes` counts what is written, also when it fails. `visit` runs in each step that writes. */
  async write(
    offsetBytes: number,
    data: Buffer,
    progress: { bytes: number },
    visit?: (inode: Inode) => void,
  ): Promise<void> {
    if (data.length === 0) return;
    const endBytes = offsetBytes + data.length;
    if (endBytes > (await this.run(maxBytesOf))) throw new Errno('EFBIG');
    const sizeBytes = await this.size();
    const first = blockOf(offsetBytes);
    if (first > blockOf(sizeBytes)) await this.zeroTail(sizeBytes);

    const store = async (blocks: Buffer): Promise<void> => {
      for (let done = 0; done < blocksIn(blocks); ) {
        done += await this.run((inode, tree) => {
          const count = this.storeBlocks(inode, tree, first + done, blocks.subarray(done * BLOCK_BYTES));
          const reachedBytes = Math.min(endBytes, (first + done + count) * BLOCK_BYTES);
          if (reachedBytes > inode.raw.sizeBytes) inode.edit().sizeBytes = reachedBytes;
          visit?.(inode);
          return count;
        });
        progress.bytes = Math.min(endBytes, (first + done) * BLOCK_BYTES) - offsetBytes;
      }
    };
    const skipBytes = offsetBytes % BLOCK_BYTES;
    if (skipBytes === 0 && endBytes % BLOCK_BYTES === 0) return store(data);
    await withScratch(blocksFor(skipBytes + data.length) * BLOCK_BYTES, async (blocks) => {
      const last = blocksIn(blocks) - 1;
      const keepsEnd = endBytes % BLOCK_BYTES !== 0 && endBytes < sizeBytes;
      if (skipBytes > 0) await this.read(first * BLOCK_BYTES, blockAt(blocks, 0));
      if (!keepsEnd) blocks.fill(0, skipBytes + data.length);
      else if (last > 0 || skipBytes === 0) await this.read((first + last) * BLOCK_BYTES, blockAt(blocks, last));
      blocks.set(data, skipBytes);
      await store(blocks);
    });
  }

  zeroTail(sizeBytes: number): Promise<void> {
    return this.zeroWithinBlock(sizeBytes, blocksFor(sizeBytes) * BLOCK_BYTES);
  }

  /** Zeroes a range inside one block, if that block holds anything. */
  async zeroWithinBlock(fromBytes: number, toBytes: number): Promise<void> {
    if (fromBytes >= toBytes) return;
    const logical = blockOf(fromBytes);
    const extent = await this.run((_, tree) => tree.at(logical));
    if (!extent || extent.unwritten) return;
    await withScratch(BLOCK_BYTES, async (block) => {
      await this.core.journal.readFileData(extent.physical, block);
      const part = block.subarray(fromBytes - logical * BLOCK_BYTES, toBytes - logical * BLOCK_BYTES);
      if (isZero(part)) return;
      part.fill(0);
      await this.core.journal.step((step) => step.writeFileData(extent.physical, block));
    });
  }

  private async readBlocks(first: number, extents: Extent[], into: Buffer): Promise<void> {
    let filled = 0;
    const reads = extents.map(({ logical, physical, count }) => {
      into.fill(0, filled * BLOCK_BYTES, Math.max(filled, logical - first) * BLOCK_BYTES);
      filled = logical - first + count;
      return this.core.journal.readFileData(physical, blockAt(into, logical - first, count));
    });
    into.fill(0, filled * BLOCK_BYTES);
    await all(reads);
  }

  /** Writes as much as one extent takes, and returns the number of blocks. */
  private storeBlocks(inode: Inode, tree: BlockMap, logical: number, blocks: Buffer): number {
    const wanted = Math.min(blocksIn(blocks), this.core.journal.journalsData ? JOURNALED_BLOCKS_PER_STEP : Infinity);
    const next = tree.from(logical);
    let extent: Extent;
    if (!next || next.logical > logical)
      extent = tree.fill(logical, Math.min(wanted, (next?.logical ?? Infinity) - logical), false);
    else {
      extent = partOf(next, logical, logical + wanted);
      if (extent.unwritten) extent = tree.convert(extent, false);
    }
    inode.operation.step.writeFileData(extent.physical, blockAt(blocks, 0, extent.count));
    return extent.count;
  }
}
