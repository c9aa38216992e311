/** The block that holds the extended attributes that do not fit in an inode. Inodes with equal ones share a block. */
import { BLOCK_BYTES } from '../base/blocks.js';
import { invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import {
  readBlockXattrs,
  sealXattrBlock,
  writeBlockXattrs,
  type Xattr,
  XattrBlockHeader,
  xattrBlockBody,
  xattrBlockCrc,
} from '../ext4/xattr.js';
import type { CachedBlock } from '../journal/cache.js';
import type { Inode } from './inode.js';
import { Role, roleFor } from './metadata.js';

/** As in Linux, which bounds what one bad sector can cost. */
const MAX_REFERENCES = 1024;

/** Only one step runs at any instant, so all of them share this. */
const wanted = Buffer.alloc(BLOCK_BYTES);

const referencesOf = ({ data }: CachedBlock): number => XattrBlockHeader.at(data).references;

export class XattrBlock {
  constructor(private readonly inode: Inode) {}

  read(): Xattr[] {
    const own = this.own();
    return (own && readBlockXattrs(own.data)) ?? [];
  }

  write(attributes: Xattr[]): void {
    if (attributes.length === 0) {
      this.release();
      return;
    }
    writeBlockXattrs(wanted, attributes);
    const own = this.own();
    if (own && holdsWanted(own)) return;
    const equal = this.findEqual();
    if (equal) {
      this.release();
      this.join(equal);
    } else if (own && (referencesOf(own) === 1 || !protections.isOn('copy-shared-xattr-block'))) {
      this.forget(own);
      this.fill(own);
    } else {
      this.release();
      this.fill(this.allocate());
    }
  }

  /** Lets go of the block, which is freed unless others keep it. */
  release(): void {
    const own = this.own();
    if (!own) return;
    if (referencesOf(own) > 1) this.countReferences(own, -1);
    else {
      this.forget(own);
      this.inode.operation.core.blocks.free(this.inode, { start: own.block, count: 1 });
    }
    this.inode.edit().xattrBlock = 0;
  }

  private own(): CachedBlock | undefined {
    const block = this.inode.raw.xattrBlock;
    return block === 0 ? undefined : this.verified(block);
  }

  private findEqual(): CachedBlock | undefined {
    const block = this.inode.operation.core.xattrSharing.candidateFor(wanted);
    if (block === undefined) return undefined;
    const cached = this.verified(block);
    return holdsWanted(cached) && referencesOf(cached) < MAX_REFERENCES ? cached : undefined;
  }

  private join(cached: CachedBlock): void {
    invariant(this.inode.raw.xattrBlock === 0, 'an inode has one attribute block');
    this.countReferences(cached, 1);
    this.inode.edit().xattrBlock = cached.block;
  }

  private allocate(): CachedBlock {
    const { operation } = this.inode;
    const { start } = operation.core.blocks.allocate(this.inode, 1);
    this.inode.edit().xattrBlock = start;
    return operation.create(start, Role.Xattrs);
  }

  private fill(cached: CachedBlock): void {
    const { core, step } = this.inode.operation;
    invariant(referencesOf(cached) <= 1, 'an attribute block that is rewritten is not shared');
    this.edit(cached);
    cached.data.set(wanted);
    core.xattrSharing.remember(step, cached);
  }

  private forget(cached: CachedBlock): void {
    const { core, step } = this.inode.operation;
    core.xattrSharing.forget(step, cached);
  }

  /** Each inode that shares a block counts all of it as its own. */
  private countReferences(cached: CachedBlock, change: 1 | -1): void {
    this.edit(cached);
    XattrBlockHeader.at(cached.data).references += change;
    this.inode.chargeBlocks(change);
  }

  private verified(block: number): CachedBlock {
    const { operation, ino } = this.inode;
    const isSound = (data: Buffer): boolean =>
      XattrBlockHeader.at(data).checksum === xattrBlockCrc(data, block, operation.geometry.checksumSeed) &&
      readBlockXattrs(data) !== undefined;
    const cached = operation.step.read(block);
    return operation.verified(cached, Role.Xattrs, isSound, () => `the attribute block of inode ${ino}`);
  }

  private edit(cached: CachedBlock): void {
    const { step, geometry } = this.inode.operation;
    const { block, data } = cached;
    step.edit(cached);
    step.sealLater(roleFor(Role.Xattrs, block), sealXattrBlock, data, block, geometry.checksumSeed);
  }
}

function holdsWanted({ data }: CachedBlock): boolean {
  return xattrBlockBody(data).equals(xattrBlockBody(wanted));
}
