/** A file's map from logical to physical blocks: a B+tree rooted in its inode. Each key is its child's first key. */
import type { Run } from '../base/blocks.js';
import { Errno, invariant } from '../base/errors.js';
import {
  type Extent,
  ExtentNode,
  endOf,
  indexEntry,
  leafEntry,
  MAX_DEPTH,
  maxExtentBlocks,
  partOf,
  ROOT_ENTRIES,
} from '../ext4/extent.js';
import type { CachedBlock } from '../journal/cache.js';
import { aimWithin, type Expected, goalAfter } from './goals.js';
import type { Inode } from './inode.js';
import { Role, roleFor } from './metadata.js';

interface Level {
  node: ExtentNode;
  /** Undefined for the root. */
  cached?: CachedBlock;
  index: number;
}

type Path = Level[];

const GROUPS_FREED_AT_ONCE = 16;

function canMerge(left: Extent, right: Extent): boolean {
  return (
    endOf(left) === right.logical &&
    left.physical + left.count === right.physical &&
    left.unwritten === right.unwritten &&
    left.count + right.count <= maxExtentBlocks(left.unwritten)
  );
}

function sealNode(node: ExtentNode, seed: number): void {
  node.seal(seed);
}

export class ExtentTree {
  constructor(private readonly inode: Inode) {}

  /** The extent that holds `logical`, or else the first one after it. */
  from(logical: number): Extent | undefined {
    for (let key = logical; ; ) {
      const path = this.descend(key);
      const { node, index } = path[path.length - 1];
      for (let at = Math.max(0, index); at < node.count; at++) {
        const extent = node.extentAt(at);
        if (endOf(extent) > logical) return extent;
      }
      if (path.length === 1) return undefined;
      const fork = path.slice(0, -1).findLast((level) => level.index + 1 < level.node.count);
      if (!fork) return undefined;
      key = fork.node.keyAt(fork.index + 1);
    }
  }

  /** The part of the map from `logical` on that is one extent, of at most `maxCount` blocks. Undefined in a hole. */
  at(logical: number, maxCount = 1): Extent | undefined {
    const extent = this.from(logical);
    return extent && extent.logical <= logical ? partOf(extent, logical, logical + maxCount) : undefined;
  }

  /** Allocates blocks for the start of a hole, and maps them. `expected` is what is likely to be filled with them. */
  fill(logical: number, maxCount: number, unwritten: boolean, expected?: Expected): Extent {
    const { node, index } = this.descend(logical).pop() as Level;
    const before = index >= 0 ? node.extentAt(index) : undefined;
    const count = Math.min(maxCount, maxExtentBlocks(unwritten));
    const { goal, room } = expected
      ? aimWithin(expected, { logical, count }, before, this.from(logical))
      : { goal: before && goalAfter(before, logical), room: undefined };
    const run = this.inode.operation.core.blocks.allocate(this.inode, count, goal, room);
    const extent = { logical, count: run.count, physical: run.start, unwritten };
    this.insert(extent);
    return extent;
  }

  /** The extent must lie in a hole. */
  insert(extent: Extent): void {
    const path = this.descend(extent.logical);
    const leaf = path[path.length - 1];
    const { node, index } = leaf;
    const before = index >= 0 ? node.extentAt(index) : undefined;
    const after = index + 1 < node.count ? node.extentAt(index + 1) : undefined;
    invariant(extent.count >= 1 && extent.count <= maxExtentBlocks(extent.unwritten), 'an extent has a legal length');
    const overlaps = (before && endOf(before) > extent.logical) || (after && after.logical < endOf(extent));
    if (overlaps) throw this.inode.damage('has extents out of order');
    let merged = extent;
    if (after && canMerge(extent, after)) {
      merged = { ...extent, count: extent.count + after.count };
      this.edit(leaf).take(index + 1, index + 2);
    }
    if (before && canMerge(before, merged))
      this.edit(leaf).setExtent(index, { ...before, count: before.count + merged.count });
    else this.insertEntry(path, path.length - 1, leafEntry(merged));
  }

  /** Unmaps a part of one extent. Its blocks stay allocated. */
  remove(part: Extent): void {
    const path = this.descend(part.logical);
    const leaf = path[path.length - 1];
    const whole = leaf.index >= 0 ? leaf.node.extentAt(leaf.index) : undefined;
    if (!whole || endOf(whole) < endOf(part)) throw this.inode.damage('has extents out of order');
    invariant(part.physical - part.logical === whole.physical - whole.logical, 'what is unmapped is what was mapped');
    const [kept, second] = [partOf(whole, 0, part.logical), partOf(whole, endOf(part), Infinity)].filter(
      ({ count }) => count > 0,
    );
    if (!kept) {
      this.removeEntry(path, path.length - 1);
      this.shrinkRoot();
      return;
    }
    this.edit(leaf).setExtent(leaf.index, kept);
    this.fixKeys(path, path.length - 1);
    if (second) this.insertEntry(path, path.length - 1, leafEntry(second));
  }

  /** Returns the part as it now is, which is shorter if it is too long to be unwritten. */
  convert(part: Extent, unwritten: boolean): Extent {
    const taken = partOf(part, 0, part.logical + maxExtentBlocks(unwritten));
    this.remove(taken);
    const converted = { ...taken, unwritten };
    this.insert(converted);
    return converted;
  }

  /** Unmaps and frees as much of a range as fits in one step. Returns whether that was all. */
  release(from: number, to: number): boolean {
    const { step, core } = this.inode.operation;
    for (let count = 0; count < 256 && step.edits < 48; count++) {
      const extent = this.from(from);
      if (!extent || extent.logical >= to) return true;
      core.blocks.free(this.inode, this.removeAdjacent(partOf(extent, from, to), to));
    }
    return false;
  }

  /** Unmaps an extent and those that follow it on the disk too, so that whole groups can be freed at once. */
  private removeAdjacent(first: Extent, to: number): Run {
    const { geometry } = this.inode.operation;
    const end = Math.min(to, first.logical + GROUPS_FREED_AT_ONCE * geometry.blocksPerGroup);
    const run = { start: first.physical, count: 0 };
    let next: Extent | undefined = first;
    for (let count = 0; count < 4 * GROUPS_FREED_AT_ONCE; count++) {
      if (!next || next.logical >= end || next.physical !== run.start + run.count) break;
      const part = partOf(next, next.logical, end);
      this.remove(part);
      run.count += part.count;
      next = this.from(endOf(part));
    }
    return run;
  }

  private descend(logical: number): Path {
    const path: Path = [{ node: ExtentNode.rootOf(this.inode.raw), cached: undefined, index: 0 }];
    for (;;) {
      const level = path[path.length - 1];
      level.index = level.node.search(logical);
      if (level.node.header.depth === 0) return path;
      level.index = Math.max(0, level.index);
      path.push(this.child(level));
    }
  }

  private child({ node: parent, index }: Level): Level {
    const { operation, ino } = this.inode;
    const cached = operation.step.read(parent.childAt(index));
    const node = ExtentNode.inBlock(cached.data);
    const isSound = (): boolean => node.isSound(operation.geometry) && node.isSealed(this.inode.seed);
    operation.verified(cached, roleFor(Role.Extents, ino), isSound, () => `the extent tree of inode ${ino}`);
    if (node.header.depth !== parent.header.depth - 1) throw this.inode.damage('has an extent tree of uneven depth');
    return { node, cached, index: 0 };
  }

  private edit({ node, cached }: Level): ExtentNode {
    const { step } = this.inode.operation;
    if (cached) {
      step.edit(cached);
      step.sealLater(roleFor(Role.Extents, cached.block), sealNode, node, this.inode.seed);
    } else this.inode.edit();
    return node;
  }

  private newNode(depth: number): { node: ExtentNode; block: number } {
    const { operation, ino } = this.inode;
    const block = operation.core.blocks.allocateIndexBlock(this.inode);
    const cached = operation.create(block, roleFor(Role.Extents, ino));
    return { node: this.edit({ node: ExtentNode.inBlock(cached.data), cached, index: 0 }).reset(depth), block };
  }

  private fixKeys(path: Path, depth: number): void {
    for (let at = depth; at > 0; at--) {
      const parent = path[at - 1];
      const key = path[at].node.keyAt(0);
      if (parent.node.keyAt(parent.index) !== key) this.edit(parent).setKey(parent.index, key);
    }
  }

  /** Inserts after the entry that the path points to. */
  private insertEntry(path: Path, at: number, entry: Buffer): void {
    const node = this.edit(path[at]);
    const position = path[at].index + 1;
    if (!node.isFull) {
      node.insert(position, entry);
      this.fixKeys(path, at);
      return;
    }
    const { depth } = node.header;
    if (at === 0 && depth === MAX_DEPTH) throw new Errno('EFBIG');
    const fresh = this.newNode(depth);
    if (at === 0) {
      fresh.node.insert(0, node.take(0, node.count));
      fresh.node.insert(position, entry);
      node.reset(depth + 1).insert(0, indexEntry(fresh.node.keyAt(0), fresh.block));
      return;
    }
    // A file that grows at its end leaves full nodes behind it.
    const isAppend = path.slice(0, at + 1).every((level) => level.index === level.node.count - 1);
    const kept = isAppend ? node.count : node.count >>> 1;
    fresh.node.insert(0, node.take(kept, node.count));
    if (position >= kept) fresh.node.insert(position - kept, entry);
    else node.insert(position, entry);
    this.fixKeys(path, at);
    this.insertEntry(path, at - 1, indexEntry(fresh.node.keyAt(0), fresh.block));
  }

  private removeEntry(path: Path, at: number): void {
    const { cached, index } = path[at];
    const node = this.edit(path[at]);
    node.take(index, index + 1);
    if (node.count > 0) this.fixKeys(path, at);
    else if (!cached) node.reset(0);
    else {
      this.freeNode(cached);
      this.removeEntry(path, at - 1);
    }
  }

  private shrinkRoot(): void {
    const root: Level = { node: ExtentNode.rootOf(this.inode.raw), index: 0 };
    while (root.node.header.depth > 0 && root.node.count === 1) {
      const child = this.child(root);
      if (child.node.count > ROOT_ENTRIES) return;
      const entries = this.edit(child).take(0, child.node.count);
      this.edit(root).reset(child.node.header.depth).insert(0, entries);
      this.freeNode(child.cached as CachedBlock);
    }
  }

  private freeNode({ block }: CachedBlock): void {
    this.inode.operation.core.blocks.free(this.inode, { start: block, count: 1 });
  }
}
