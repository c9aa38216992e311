/**
 * A regular file's bytes, whether they are held or on the device. The caller holds the file's lock.
 *
 * A crash can leave bytes past the end of the last block: an append's data lands before its size is committed.
 * So reads stop at the size, and whatever makes the file longer zeroes that tail first.
 */
import { all } from '../base/async.js';
import { BLOCK_BYTES, blockAt, blocksFor, blocksIn, extendRuns, isZero, type Run } from '../base/blocks.js';
import { Errno, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { WriteHint } from '../device/block-device.js';
import { type Extent, endOf, partOf } from '../ext4/extent.js';
import { FileType } from '../ext4/inode.js';
import type { MUST_WAIT } from '../journal/journal.js';
import type { Step } from '../journal/step.js';
import { withScratch } from '../os/memory.js';
import { type BlockMap, blockMapOf } from './block-map.js';
import type { Core } from './core.js';
import type { HeldFile } from './held-data.js';
import { type Inode, Operation } from './inode.js';
import { MAX_READ_BLOCKS } from './recent-blocks.js';
import type { Caller, ReadOptions } from './types.js';

export const blockOf = (offsetBytes: number): number => Math.floor(offsetBytes / BLOCK_BYTES);

export class FileData {
  constructor(
    readonly core: Core,
    readonly ino: number,
    private readonly caller?: Caller,
  ) {}

  get held(): HeldFile | undefined {
    return this.core.held.files.get(this.ino);
  }

  run<T>(work: (inode: Inode, tree: BlockMap) => T): Promise<T> {
    return this.core.run((operation) => this.visit(operation, work), this.caller);
  }

  tryRun<T>(work: (inode: Inode, tree: BlockMap) => T): T | typeof MUST_WAIT {
    return this.core.tryRun((operation) => this.visit(operation, work), this.caller);
  }

  /** For placing held data. */
  runOwed<T>(work: (inode: Inode, tree: BlockMap) => T): Promise<T> {
    return this.core.journal.owedStep((step) => {
      const operation = new Operation(step, this.core);
      operation.spendsPromise = true;
      const inode = operation.inode(this.ino);
      invariant(inode.type === FileType.Regular, 'held data belongs to a regular file');
      return work(inode, blockMapOf(inode));
    });
  }

  size(): Promise<number> {
    return this.run((inode) => inode.sizeBytes);
  }

  /** Every write of file data comes through here. */
  writeBlocks(step: Step, physical: number, data: Buffer, hint?: WriteHint): void {
    step.writeFileData(physical, data, hint);
    if (protections.isOn('writes-forget-recent'))
      this.core.held.recent.forget({ start: physical, count: blocksIn(data) });
  }

  /** Returns the number of bytes read. The rest of `into` is zeroed. `visit` runs in the step that maps the range. */
  async read(
    offsetBytes: number,
    into: Buffer,
    visit?: (inode: Inode) => void,
    options?: ReadOptions,
  ): Promise<number> {
    const first = blockOf(offsetBytes);
    const { lengthBytes, extents, fileBlocks } = await this.run((inode, tree) => {
      visit?.(inode);
      const lengthBytes = Math.max(0, Math.min(into.length, inode.sizeBytes - offsetBytes));
      const end = lengthBytes > 0 ? blocksFor(offsetBytes + lengthBytes) : first;
      const extents: Extent[] = [];
      for (let next = first; next < end; ) {
        const extent = tree.from(next);
        if (!extent || extent.logical >= end) break;
        if (!extent.unwritten) extents.push(partOf(extent, next, end));
        next = endOf(extent);
      }
      return { lengthBytes, extents, fileBlocks: blocksFor(inode.sizeBytes) };
    });
    const skipBytes = offsetBytes % BLOCK_BYTES;
    const spanBytes = lengthBytes > 0 ? blocksFor(skipBytes + lengthBytes) * BLOCK_BYTES : 0;
    if (skipBytes === 0 && spanBytes <= into.length) {
      await this.readBlocks(first, extents, into.subarray(0, spanBytes));
      // A file that does not fit would only push everything else out.
      if (options?.isCachedAbove && fileBlocks <= MAX_READ_BLOCKS && !this.held) this.keepRecent(first, extents, into);
    } else {
      await withScratch(spanBytes, async (whole) => {
        await this.readBlocks(first, extents, whole);
        into.set(whole.subarray(skipBytes, skipBytes + lengthBytes));
      });
    }
    into.fill(0, lengthBytes);
    return lengthBytes;
  }

  /** Returns the number of bytes read, or undefined unless the read starts at a block and all its blocks are held. */
  readHeld(inode: Inode, offsetBytes: number, into: Buffer): number | undefined {
    const { held } = this;
    const lengthBytes = Math.min(into.length, inode.sizeBytes - offsetBytes);
    const [first, count] = [blockOf(offsetBytes), blocksFor(lengthBytes)];
    if (!held || lengthBytes <= 0 || offsetBytes % BLOCK_BYTES !== 0 || count > blocksIn(into)) return undefined;
    for (let index = 0; index < count; index++) {
      const data = held.blocks.get(first + index);
      if (!data) return undefined;
      into.set(data, index * BLOCK_BYTES);
    }
    return lengthBytes;
  }

  zeroTail(sizeBytes: number): Promise<void> {
    return this.zeroWithinBlock(sizeBytes, blocksFor(sizeBytes) * BLOCK_BYTES);
  }

  /** Zeroes a range inside one block that is not held, if it has anything there. */
  async zeroWithinBlock(fromBytes: number, toBytes: number): Promise<void> {
    if (fromBytes >= toBytes) return;
    const logical = blockOf(fromBytes);
    const extent = await this.run((_, tree) => tree.at(logical));
    if (!extent || extent.unwritten) return;
    await withScratch(BLOCK_BYTES, async (block) => {
      await this.readStored(extent, block);
      const part = block.subarray(fromBytes - logical * BLOCK_BYTES, toBytes - logical * BLOCK_BYTES);
      if (isZero(part)) return;
      part.fill(0);
      await this.core.journal.step((step) => this.writeBlocks(step, extent.physical, block));
    });
  }

  private visit<T>(operation: Operation, work: (inode: Inode, tree: BlockMap) => T): T {
    const inode = operation.inode(this.ino);
    if (inode.type !== FileType.Regular) throw new Errno(inode.isDirectory ? 'EISDIR' : 'EINVAL');
    return work(inode, blockMapOf(inode));
  }

  private async readBlocks(first: number, extents: Extent[], into: Buffer): Promise<void> {
    let filled = 0;
    const reads = extents.map((extent) => {
      const index = extent.logical - first;
      this.readUnstored(first + filled, blockAt(into, filled, index - filled));
      filled = index + extent.count;
      return this.readStored(extent, blockAt(into, index, extent.count));
    });
    this.readUnstored(first + filled, into.subarray(filled * BLOCK_BYTES));
    await all(reads);
  }

  private keepRecent(first: number, extents: Extent[], data: Buffer): void {
    for (const { logical, physical, count } of extents) {
      this.core.held.recent.copy(physical, blockAt(data, logical - first, count));
    }
  }

  /** A hole, or unwritten space. */
  private readUnstored(logical: number, into: Buffer): void {
    const { held } = this;
    into.fill(0);
    for (let index = 0; held && index < blocksIn(into); index++) {
      const data = held.blocks.get(logical + index);
      if (data) into.set(data, index * BLOCK_BYTES);
    }
  }

  /** The device is not asked for a block that is in memory, so a bad sector that was overwritten is never read. */
  private async readStored({ logical, physical, count }: Extent, into: Buffer): Promise<void> {
    const { held, core } = this;
    const missing: Run[] = [];
    for (let index = 0; index < count; index++) {
      const data = held?.blocks.get(logical + index) ?? core.held.recent.get(physical + index);
      if (data) into.set(data, index * BLOCK_BYTES);
      else extendRuns(missing, index);
    }
    await all(
      missing.map((run) => core.journal.readFileData(physical + run.start, blockAt(into, run.start, run.count))),
    );
  }
}
