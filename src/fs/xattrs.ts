/** The extended attributes of one inode: in the inode while they fit, and the rest in one block. */
import { sum } from '../base/blocks.js';
import { Errno } from '../base/errors.js';
import {
  BLOCK_ROOM_BYTES,
  inodeRoomBytes,
  readInodeXattrs,
  storedBytes,
  writeInodeXattrs,
  type Xattr,
  type XattrName,
} from '../ext4/xattr.js';
import type { Inode } from './inode.js';
import { XattrBlock } from './xattr-block.js';

function isNamed({ prefix, suffix }: XattrName): (other: XattrName) => boolean {
  return (other) => other.prefix === prefix && other.suffix === suffix;
}

function fits(attributes: Xattr[], roomBytes: number): boolean {
  return sum(attributes.map(storedBytes)) <= roomBytes;
}

export class Xattrs {
  private readonly block: XattrBlock;

  constructor(private readonly inode: Inode) {
    this.block = new XattrBlock(inode);
  }

  all(): Xattr[] {
    return [...this.inInode(), ...this.block.read()];
  }

  get(name: XattrName): Buffer | undefined {
    return (this.inInode().find(isNamed(name)) ?? this.block.read().find(isNamed(name)))?.value;
  }

  /** Removes the attribute when `value` is undefined. */
  set(name: XattrName, value: Buffer | undefined): void {
    const isOther = (other: XattrName): boolean => !isNamed(name)(other);
    const blockBefore = this.block.read();
    const inInode = this.inInode().filter(isOther);
    const inBlock = blockBefore.filter(isOther);
    let changesBlock = inBlock.length !== blockBefore.length;
    if (value) {
      const attribute = { ...name, value };
      if (fits([...inInode, attribute], inodeRoomBytes(this.inode.raw))) inInode.push(attribute);
      else if (fits([...inBlock, attribute], BLOCK_ROOM_BYTES)) {
        inBlock.push(attribute);
        changesBlock = true;
      } else throw new Errno('ENOSPC');
    }
    writeInodeXattrs(this.inode.edit(), inInode);
    if (changesBlock) this.block.write(inBlock);
  }

  private inInode(): Xattr[] {
    const attributes = readInodeXattrs(this.inode.raw);
    if (!attributes) throw this.inode.damage('has damaged extended attributes');
    return attributes;
  }
}
