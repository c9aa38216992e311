/** The extended attributes of one inode: in the inode while they fit, and the rest in one block. */
import { sum } from '../base/blocks.js';
import { Errno } from '../base/errors.js';
import {
  BLOCK_ROOM_BYTES,
  inodeRoomBytes,
  readBlockXattrs,
  readInodeXattrs,
  sealXattrBlock,
  storedBytes,
  writeBlockXattrs,
  writeInodeXattrs,
  type Xattr,
  XattrBlockHeader,
  type XattrName,
  xattrBlockCrc,
} from '../ext4/xattr.js';
import type { CachedBlock } from '../journal/cache.js';
import type { Inode } from './inode.js';
import { Role, roleFor } from './metadata.js';

function isNamed({ prefix, suffix }: XattrName): (other: XattrName) => boolean {
  return (other) => other.prefix === prefix && other.suffix === suffix;
}

export class Xattrs {
  constructor(private readonly inode: Inode) {}

  all(): Xattr[] {
    return [...this.inInode(), ...this.inBlock()];
  }

  get(name: XattrName): Buffer | undefined {
    return (this.inInode().find(isNamed(name)) ?? this.inBlock().find(isNamed(name)))?.value;
  }

  /** Removes the attribute when `value` is undefined. */
  set(name: XattrName, value: Buffer | undefined): void {
    const [inodeBefore, blockBefore] = [this.inInode(), this.inBlock()];
    const [inInode, inBlock] = [inodeBefore, blockBefore].map((list) => list.filter((other) => !isNamed(name)(other)));
    let changesBlock = inBlock.length !== blockBefore.length;
    if (value) {
      const attribute = { ...name, value };
      const fits = (list: Xattr[], roomBytes: number): boolean =>
        sum([...list, attribute].map(storedBytes)) <= roomBytes;
      if (fits(inInode, inodeRoomBytes(this.inode.raw))) inInode.push(attribute);
      else if (fits(inBlock, BLOCK_ROOM_BYTES)) {
        inBlock.push(attribute);
        changesBlock = true;
      } else throw new Errno('ENOSPC');
    }
    writeInodeXattrs(this.inode.edit(), inInode);
    if (changesBlock) this.writeBlock(inBlock);
  }

  /** Lets go of the block. The kernel shares one between inodes with equal attributes, so others may keep it. */
  releaseBlock(): void {
    const cached = this.block();
    if (!cached) return;
    const header = XattrBlockHeader.at(cached.data);
    if (header.references > 1) {
      this.edit(cached);
      header.references--;
      this.inode.chargeBlocks(-1);
    } else this.inode.operation.core.blocks.free(this.inode, { start: cached.block, count: 1 });
    this.inode.edit().xattrBlock = 0;
  }

  private inInode(): Xattr[] {
    const attributes = readInodeXattrs(this.inode.raw);
    if (!attributes) throw this.inode.damage('has damaged extended attributes');
    return attributes;
  }

  private inBlock(): Xattr[] {
    const cached = this.block();
    return (cached && readBlockXattrs(cached.data)) ?? [];
  }

  private block(): CachedBlock | undefined {
    const { operation, raw, ino } = this.inode;
    const block = raw.xattrBlock;
    if (block === 0) return undefined;
    const isSound = (data: Buffer): boolean =>
      XattrBlockHeader.at(data).checksum === xattrBlockCrc(data, block, operation.geometry.checksumSeed) &&
      readBlockXattrs(data) !== undefined;
    return operation.verified(
      operation.step.read(block),
      Role.Xattrs,
      isSound,
      () => `the attribute block of inode ${ino}`,
    );
  }

  private writeBlock(attributes: Xattr[]): void {
    const { operation } = this.inode;
    let cached = this.block();
    if (!cached || attributes.length === 0 || XattrBlockHeader.at(cached.data).references > 1) {
      this.releaseBlock();
      if (attributes.length === 0) return;
      cached = operation.create(operation.core.blocks.allocate(this.inode, 1).start, Role.Xattrs);
      this.inode.edit().xattrBlock = cached.block;
    }
    this.edit(cached);
    writeBlockXattrs(cached.data, attributes);
  }

  private edit(cached: CachedBlock): void {
    const { step, geometry } = this.inode.operation;
    step.edit(cached);
    step.sealLater(
      roleFor(Role.Xattrs, cached.block),
      sealXattrBlock,
      cached.data,
      cached.block,
      geometry.checksumSeed,
    );
  }
}
