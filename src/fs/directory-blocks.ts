/** Reads, verifies, edits and adds the blocks of one directory. */
import { BLOCK_BYTES } from '../base/blocks.js';
import { isChainSound, isLeafSealed, packLeaf, sealLeaf } from '../ext4/dirent.js';
import { IndexNode } from '../ext4/htree.js';
import type { CachedBlock } from '../journal/cache.js';
import { type BlockMap, blockMapOf } from './block-map.js';
import type { Inode } from './inode.js';
import { Role, roleFor } from './metadata.js';

type DirectoryRole = Role.Leaf | Role.IndexRoot | Role.IndexInterior;
type Access = 'lookup' | 'scan';

const READ_AHEAD_BLOCKS = 8;
const SMALL_DIRECTORY_BLOCKS = 64;

function sealBlock({ data, checkedAs }: CachedBlock, ino: number, seed: number): void {
  if (checkedAs === roleFor(Role.Leaf, ino)) sealLeaf(data, seed);
  else new IndexNode(data, { isRoot: checkedAs === roleFor(Role.IndexRoot, ino) }).seal(seed);
}

export class DirectoryBlocks {
  private readonly tree: BlockMap;

  constructor(readonly inode: Inode) {
    this.tree = blockMapOf(inode);
  }

  get count(): number {
    return Math.floor(this.inode.raw.sizeBytes / BLOCK_BYTES);
  }

  /** Reading ahead pays in a small directory or a scan, but not in a lookup among thousands of leaves. */
  unverified(logical: number, access: Access): CachedBlock {
    const { count } = this;
    const readsAhead = access === 'scan' || count <= SMALL_DIRECTORY_BLOCKS;
    const extent = logical < count ? this.tree.at(logical, readsAhead ? READ_AHEAD_BLOCKS : 1) : undefined;
    if (!extent) throw this.inode.damage(`is a directory that lacks its block ${logical}`);
    return this.inode.operation.step.read(extent.physical, extent.physical, extent.count);
  }

  read(logical: number, role: DirectoryRole, access: Access = 'lookup'): CachedBlock {
    const { operation, ino } = this.inode;
    const isSound = (data: Buffer): boolean =>
      role === Role.Leaf
        ? isLeafSealed(data, this.inode.seed) && isChainSound(data, this.inode.seed)
        : new IndexNode(data, { isRoot: role === Role.IndexRoot }).isSound(this.inode.seed);
    const cached = this.unverified(logical, access);
    return operation.verified(cached, roleFor(role, ino), isSound, () => `directory ${ino}`);
  }

  edit(cached: CachedBlock): Buffer {
    const { operation, ino, seed } = this.inode;
    operation.step.edit(cached);
    operation.step.sealLater(roleFor(Role.Leaf, cached.block), sealBlock, cached, ino, seed);
    return cached.data;
  }

  /** For a block that is being edited into another kind. */
  changeRole(cached: CachedBlock, role: DirectoryRole): void {
    cached.checkedAs = roleFor(role, this.inode.ino);
  }

  /** A new leaf is empty. A new interior node is the caller's to fill. */
  append(role: DirectoryRole): { logical: number; cached: CachedBlock } {
    const { operation, ino } = this.inode;
    const logical = this.count;
    const { physical } = this.tree.at(logical) ?? this.tree.fill(logical, 1, false);
    const cached = operation.create(physical, roleFor(role, ino));
    this.edit(cached);
    if (role === Role.Leaf) packLeaf(cached.data, [], this.inode.seed);
    this.inode.edit().sizeBytes = (logical + 1) * BLOCK_BYTES;
    return { logical, cached };
  }
}
