/**
 * The first half of a write: it promises the space, changes the times, and holds the bytes in memory. Once it has
 * returned, only a failing drive can lose them. The caller holds the file's lock.
 */
import { BLOCK_BYTES, blocksFor, newBlocks } from '../base/blocks.js';
import { Errno } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { ExtentNode, endOf, ROOT_ENTRIES } from '../ext4/extent.js';
import { hasExtents } from '../ext4/inode.js';
import { dropPrivileges } from './attributes.js';
import { type BlockMap, maxBytesOf } from './block-map.js';
import { blockOf, type FileData } from './file-data.js';
import { checkWrite } from './flags.js';
import type { HeldFile } from './held-data.js';
import type { Inode } from './inode.js';
import type { WriteOptions } from './types.js';

/** What holding the blocks up to `end` adds to a file's promise. See `HeldFile`. */
interface Claim {
  end: number;
  blocks: number;
  newEntries: number;
  newRuns: number;
  runEnd: number;
  overwrittenEnd: number;
}

/**
 * The most index blocks that new entries can take, were each block to lie apart from the others.
 * In a tree, each run may meet a full node at every level. After that a node splits only when its half of 340 entries
 * has filled again, and the root may gain two levels. With indirect blocks, a run may begin five of them at once.
 */
function mostIndexBlocks({ raw }: Inode, { entries, runs }: { entries: number; runs: number }): number {
  if (!hasExtents(raw)) return 5 * runs + Math.ceil(entries / 512);
  const { count, depth } = ExtentNode.rootOf(raw).header;
  if (depth === 0 && count + entries <= ROOT_ENTRIES) return 0;
  return runs * depth + Math.floor(entries / 80) + 2;
}

export class Acceptance {
  /** The old contents of blocks that the write changes in part, where they had to be read. */
  private fetched: Map<number, Buffer> | undefined;
  private isTailZeroed = false;

  constructor(
    private readonly file: FileData,
    private readonly offsetBytes: number,
    private readonly data: Buffer,
    private readonly options: WriteOptions,
  ) {}

  /** Returns the number of bytes accepted, which is at least one. */
  async run(): Promise<number> {
    for (;;) {
      const outcome = await this.file.run((inode, tree) => this.attempt(inode, tree));
      if (typeof outcome === 'number') return outcome;
      await outcome();
    }
  }

  /** Needs no lock, only that nobody holds it. Whatever stands in the way is left for `run` to meet again. */
  tryWhole(onAccepted: () => void): boolean {
    try {
      return this.file.tryRun((inode, tree) => this.attempt(inode, tree, onAccepted)) === this.data.length;
    } catch (error) {
      if (error instanceof Errno) return false;
      throw error;
    }
  }

  /** Returns the number of bytes accepted, or else the I/O that must come first. With `onWhole`, it is all or none. */
  private attempt(inode: Inode, tree: BlockMap, onWhole?: () => void): number | (() => Promise<void>) {
    const { offsetBytes, file } = this;
    if (!file.core.journal.isWritable) throw new Errno('EROFS');
    const maxBytes = maxBytesOf(inode);
    if (offsetBytes >= maxBytes) throw new Errno('EFBIG');
    const { sizeBytes } = inode;
    checkWrite(inode, { offsetBytes, sizeBytes });
    const wantedEndBytes = Math.min(offsetBytes + this.data.length, maxBytes);
    const first = blockOf(offsetBytes);

    if (this.exposesTail(sizeBytes)) return () => this.zeroTail(sizeBytes);
    const claim = this.claim(inode, tree, first, blocksFor(wantedEndBytes));
    const indexBlocks = this.indexBlocksFor(inode, claim);
    const endBytes = Math.min(wantedEndBytes, claim.end * BLOCK_BYTES);
    if (onWhole && endBytes - offsetBytes < this.data.length) return 0;

    const oldFirst = this.oldContents(tree, first, sizeBytes, endBytes);
    if (oldFirst === 'unread') return () => this.fetch(first);
    const oldLast = claim.end - 1 === first ? oldFirst : this.oldContents(tree, claim.end - 1, sizeBytes, endBytes);
    if (oldLast === 'unread') return () => this.fetch(claim.end - 1);

    this.noteModified(inode);
    inode.operation.step.onSuccess(() => {
      const held = file.core.held.open(file.ino);
      this.promise(held, claim, indexBlocks);
      onWhole?.();
      this.startBlock(held, first, oldFirst, sizeBytes, endBytes);
      this.startBlock(held, claim.end - 1, oldLast, sizeBytes, endBytes);
      this.copy(held, endBytes);
      held.sizeBytes = Math.max(sizeBytes, endBytes);
      file.core.held.recent.trim();
      file.core.journal.noteBacklog();
    });
    return endBytes - offsetBytes;
  }

  /** Whether the write leaves behind a last block whose bytes past the size have not been checked. */
  private exposesTail(sizeBytes: number): boolean {
    const tail = blockOf(sizeBytes);
    if (this.isTailZeroed || sizeBytes % BLOCK_BYTES === 0 || blockOf(this.offsetBytes) <= tail) return false;
    return !this.file.held?.blocks.has(tail) && protections.isOn('zero-tail-on-growth');
  }

  private async zeroTail(sizeBytes: number): Promise<void> {
    await this.file.zeroTail(sizeBytes);
    this.isTailZeroed = true;
  }

  /** Goes through the blocks for as long as there is space for them. */
  private claim(inode: Inode, tree: BlockMap, first: number, wantedEnd: number): Claim {
    const { held, core } = this.file;
    const availableBlocks = protections.isOn('promised-space') ? core.blocks.available(inode.operation) : Infinity;
    const claim = { end: first, blocks: 0, newEntries: 0, newRuns: 0, runEnd: held?.runEnd ?? -1, overwrittenEnd: 0 };
    while (claim.end < wantedEnd) {
      const next = tree.from(claim.end);
      const isHole = !next || next.logical > claim.end;
      const boundary = isHole ? (next?.logical ?? Infinity) : endOf(next);
      const end = Math.min(wantedEnd, boundary);
      if (!isHole && !next.unwritten) {
        claim.end = end;
        if (this.offsetBytes < inode.sizeBytes) claim.overwrittenEnd = end;
      }
      for (; claim.end < end; claim.end++) {
        if (held?.blocks.has(claim.end)) continue;
        if (isHole && claim.blocks >= availableBlocks) {
          if (claim.end === first) throw new Errno('ENOSPC');
          return claim;
        }
        if (isHole) claim.blocks++;
        // A block in the middle of an unwritten extent splits it in three.
        claim.newEntries += isHole ? 1 : 2;
        if (claim.end !== claim.runEnd) claim.newRuns++;
        claim.runEnd = claim.end + 1 < boundary ? claim.end + 1 : -1;
      }
    }
    return claim;
  }

  /** How many more index blocks must be promised. */
  private indexBlocksFor(inode: Inode, claim: Claim): number {
    if (claim.newEntries === 0) return 0;
    const { held, core } = this.file;
    const mostBlocks = mostIndexBlocks(inode, {
      entries: (held?.newEntries ?? 0) + claim.newEntries,
      runs: (held?.newRuns ?? 0) + claim.newRuns,
    });
    const moreBlocks = Math.max(0, mostBlocks - (held?.promisedIndexBlocks ?? 0));
    const fits = claim.blocks + moreBlocks <= core.blocks.unpromised(inode.operation);
    if (!fits && protections.isOn('promised-space')) throw new Errno('ENOSPC');
    return moreBlocks;
  }

  /** Undefined where none of the old bytes stay, they are zeros, or the block is held already. */
  private oldContents(
    tree: BlockMap,
    logical: number,
    sizeBytes: number,
    endBytes: number,
  ): Buffer | 'unread' | undefined {
    const fromBytes = logical * BLOCK_BYTES;
    const toBytes = Math.min(sizeBytes, fromBytes + BLOCK_BYTES);
    const isCovered = this.offsetBytes <= fromBytes && endBytes >= toBytes;
    if (toBytes <= fromBytes || isCovered || this.file.held?.blocks.has(logical)) return undefined;
    const extent = tree.at(logical);
    if (!extent || extent.unwritten) return undefined;
    return this.fetched?.get(logical) ?? this.file.core.held.recent.get(extent.physical) ?? 'unread';
  }

  private async fetch(logical: number): Promise<void> {
    const data = newBlocks();
    await this.file.read(logical * BLOCK_BYTES, data);
    this.fetched ??= new Map();
    this.fetched.set(logical, data);
  }

  /** The clock ticks far more slowly than writes can come, so most of them leave the inode as it is. */
  private noteModified(inode: Inode): void {
    const { keepsGroup } = this.options;
    if (keepsGroup) dropPrivileges(inode, keepsGroup);
    inode.operation.step.isOnlyOverwrite = !inode.operation.step.hasChanges;
    const { mtime, ctime } = inode.raw;
    const { sec, nsec } = inode.operation.now;
    const isCurrent = mtime.sec === sec && mtime.nsec === nsec && ctime.sec === sec && ctime.nsec === nsec;
    if (!isCurrent) inode.noteModified();
  }

  private promise(held: HeldFile, claim: Claim, indexBlocks: number): void {
    this.file.core.held.promise(held, claim.blocks, indexBlocks);
    held.newEntries += claim.newEntries;
    held.newRuns += claim.newRuns;
    held.runEnd = claim.runEnd;
    held.overwrittenEnd = Math.max(held.overwrittenEnd, claim.overwrittenEnd);
  }

  /** Gives a block that the write fills only in part the bytes that it had. */
  private startBlock(
    held: HeldFile,
    logical: number,
    old: Buffer | undefined,
    sizeBytes: number,
    endBytes: number,
  ): void {
    const fromBytes = logical * BLOCK_BYTES;
    const isFilled = this.offsetBytes <= fromBytes && endBytes >= fromBytes + BLOCK_BYTES;
    if (isFilled || held.blocks.has(logical)) return;
    const block = this.file.core.held.addBlock(held, logical);
    held.pieced.add(logical);
    const keptBytes = old ? Math.min(BLOCK_BYTES, sizeBytes - fromBytes) : 0;
    if (old) block.set(old);
    block.fill(0, keptBytes);
  }

  private copy(held: HeldFile, endBytes: number): void {
    const { offsetBytes, data } = this;
    const { buffer, byteOffset } = data;
    for (let atBytes = offsetBytes; atBytes < endBytes; ) {
      const logical = blockOf(atBytes);
      const skipBytes = atBytes - logical * BLOCK_BYTES;
      const lengthBytes = Math.min(BLOCK_BYTES - skipBytes, endBytes - atBytes);
      const block = held.blocks.get(logical) ?? this.file.core.held.addBlock(held, logical);
      block.set(new Uint8Array(buffer, byteOffset + atBytes - offsetBytes, lengthBytes), skipBytes);
      atBytes += lengthBytes;
    }
  }
}
