/** The htree of a large directory: a root, at most one level of interior nodes, and leaves that each hold a hash range. */
import { sum } from '../base/blocks.js';
import { Errno } from '../base/errors.js';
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

/** Points at one leaf, and can move on to the next in hash order. */
export class LeafCursor {
  private frames: Frame[];

  constructor(
    private readonly blocks: DirectoryBlocks,
    hash: number,
  ) {
    const root = this.frame(0, Role.IndexRoot, hash);
    this.frames =
      root.node.levels === 0 ? [root] : [root, this.frame(root.node.childAt(root.index), Role.IndexInterior, hash)];
  }

  /** Turns a full directory of one block into an index with one leaf. */
  static buildIndex(blocks: DirectoryBlocks, parent: number): void {
    const first = blocks.read(0, Role.Leaf);
    const entries = usedDirents(first.data).map(copyEntry);
    const leaf = blocks.append(Role.Leaf);
    packLeaf(
      leaf.cached.data,
      entries.filter(({ name }) => !isDotName(name)),
    );
    IndexNode.makeRoot(blocks.edit(first), blocks.inode.ino, parent).insert(0, 0, leaf.logical);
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
    if (!parent.node.isFull) {
      this.splitLeaf(parent);
      return;
    }
    if (parent !== root && root.node.isFull) throw new Errno('ENOSPC');
    const fresh = this.blocks.append(Role.IndexInterior);
    const from = parent === root ? 0 : parent.node.count >>> 1;
    const hash = parent.node.hashAt(from);
    this.blocks.edit(root.cached);
    this.blocks.edit(parent.cached);
    parent.node.moveTo(IndexNode.makeInterior(fresh.cached.data), from);
    root.node.insert(parent === root ? 0 : root.index + 1, hash, fresh.logical);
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
    const sizeOf = ({ name }: Entry): number => entryBytes(name.length);
    let kept = 1;
    for (let room = sum(entries.map(sizeOf)) / 2 - sizeOf(entries[0]); kept < entries.length - 1 && room > 0; kept++) {
      room -= sizeOf(entries[kept]);
    }
    const fresh = this.blocks.append(Role.Leaf);
    packLeaf(fresh.cached.data, entries.slice(kept));
    packLeaf(this.blocks.edit(leaf), entries.slice(0, kept));
    const { hash } = entries[kept];
    this.blocks.edit(parent.cached);
    parent.node.insert(parent.index + 1, hash + Number(hash === entries[kept - 1].hash), fresh.logical);
  }

  private fork(): Frame | undefined {
    return this.frames.findLast(({ node, index }) => index + 1 < node.count);
  }

  private frame(logical: number, role: Role.IndexRoot | Role.IndexInterior, hash: number): Frame {
    const cached = this.blocks.read(logical, role);
    const node = new IndexNode(cached.data, role === Role.IndexRoot);
    return { cached, node, index: node.search(hash) };
  }
}
