/** The htree of a large directory: a root, at most one level of interior nodes, and leaves that each hold a hash range. */
import { sum } from '../base/blocks.js';
import { Errno, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { copyEntry, type Entry, entryBytes, isDotName, packLeaf, usedDirents } from '../ext4/dirent.js';
import { hashName } from '../ext4/hash.js';
import { IndexNode } from '../ext4/htree.js';
import { INDEX_FLAG } from '../ext4/inode.js';
import type { CachedBlock } from '../journal/cache.js';
import type { DirectoryBlocks } from './directory-blocks.js';
import { Role } from './metadata.js';

interface Frame {
  cached: CachedBlock;
  node: IndexNode;
  index: number;
}

/** How many entries make up half of the bytes. At least one is left on each side. */
function countInFirstHalf(entries: Entry[]): number {
  const sizes = entries.map(({ name }) => entryBytes(name.length));
  let roomBytes = sum(sizes) / 2 - sizes[0];
  let count = 1;
  for (; count < entries.length - 1 && roomBytes > 0; count++) roomBytes -= sizes[count];
  return count;
}

/** Points at one leaf, and can move on to the next in hash order. */
export class LeafCursor {
  private readonly frames: Frame[];

  constructor(
    private readonly blocks: DirectoryBlocks,
    hash: number,
  ) {
    const root = this.frame(0, Role.IndexRoot, hash);
    this.frames = [root];
    if (root.node.levels > 0) this.frames.push(this.frame(root.node.childAt(root.index), Role.IndexInterior, hash));
  }

  /** Turns a full directory of one block into an index with one leaf. */
  static buildIndex(blocks: DirectoryBlocks, parent: number): void {
    const first = blocks.read(0, Role.Leaf);
    const entries = usedDirents(first.data)
      .map(copyEntry)
      .filter(({ name }) => !isDotName(name));
    const leaf = blocks.append(Role.Leaf);
    packLeaf(leaf.cached.data, entries, blocks.inode.seed);
    const root = IndexNode.makeRoot(blocks.edit(first), blocks.inode.ino, parent, blocks.inode.seed);
    root.insert(0, 0, leaf.logical);
    blocks.changeRole(first, Role.IndexRoot);
    blocks.inode.edit().flags |= INDEX_FLAG;
  }

  leaf(): CachedBlock {
    const { node, index } = this.frames[this.frames.length - 1];
    return this.blocks.read(node.childAt(index), Role.Leaf);
  }

  /** The lowest hash of the next leaf. It is odd when names with that hash lie in this leaf too. */
  nextHash(): number | undefined {
    const fork = this.fork();
    return fork?.node.hashAt(fork.index + 1);
  }

  advance(): void {
    const fork = this.fork() as Frame;
    fork.index++;
    if (fork === this.frames[0] && this.frames.length > 1) {
      this.frames[1] = this.frame(fork.node.childAt(fork.index), Role.IndexInterior, -1);
    }
  }

  /** Splits the leaf, or first the index above it. The cursor is spent afterwards. */
  makeRoom(): void {
    const [root] = this.frames;
    const parent = this.frames[this.frames.length - 1];
    if (!parent.node.isFull) this.splitLeaf(parent);
    else if (parent === root) this.moveToNewInterior(root, { from: 0, indexInRoot: 0 });
    else if (root.node.isFull) throw new Errno('ENOSPC');
    else this.moveToNewInterior(parent, { from: parent.node.count >>> 1, indexInRoot: root.index + 1 });
  }

  /** The children of `full` from the one at `from` on go to a new node below the root. */
  private moveToNewInterior(full: Frame, { from, indexInRoot }: { from: number; indexInRoot: number }): void {
    const [root] = this.frames;
    const fresh = this.blocks.append(Role.IndexInterior);
    const hash = full.node.hashAt(from);
    this.blocks.edit(root.cached);
    this.blocks.edit(full.cached);
    full.node.moveTo(IndexNode.makeInterior(fresh.cached.data, this.blocks.inode.seed), from);
    invariant(!root.node.isFull, 'the root of an index has room for a new node');
    root.node.insert(indexInRoot, hash, fresh.logical);
    root.node.levels = 1;
  }

  private splitLeaf(parent: Frame): void {
    const { hashKey } = this.blocks.inode.operation.geometry;
    const leaf = this.leaf();
    const entries = usedDirents(Buffer.from(leaf.data))
      .map(copyEntry)
      .map((entry) => ({ ...entry, hash: hashName(hashKey, entry.name).major }))
      .sort((a, b) => a.hash - b.hash);
    if (entries.length < 2) throw this.blocks.inode.damage('is a directory with a block that is full but empty');
    const kept = countInFirstHalf(entries);
    const fresh = this.blocks.append(Role.Leaf);
    packLeaf(fresh.cached.data, entries.slice(kept), this.blocks.inode.seed);
    packLeaf(this.blocks.edit(leaf), entries.slice(0, kept), this.blocks.inode.seed);
    const { hash } = entries[kept];
    const goesOn = hash === entries[kept - 1].hash && protections.isOn('mark-continued-hash');
    this.blocks.edit(parent.cached);
    parent.node.insert(parent.index + 1, goesOn ? hash + 1 : hash, fresh.logical);
  }

  private fork(): Frame | undefined {
    return this.frames.findLast(({ node, index }) => index + 1 < node.count);
  }

  private frame(logical: number, role: Role.IndexRoot | Role.IndexInterior, hash: number): Frame {
    const cached = this.blocks.read(logical, role);
    const node = new IndexNode(cached.data, { isRoot: role === Role.IndexRoot });
    return { cached, node, index: node.search(hash) };
  }
}
