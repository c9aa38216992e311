/** The map of a file from ext3's days, or of one after `chattr -e`. As under Linux, the file keeps that form. */
import { isZero, type Run } from '../base/blocks.js';
import { Errno, invariant } from '../base/errors.js';
import { type Extent, partOf } from '../ext4/extent.js';
import {
  arePointersSound,
  dataPointersFrom,
  MAX_INDIRECT_BLOCKS,
  pointerAt,
  type Span,
  setPointer,
  spansFrom,
} from '../ext4/indirect.js';
import type { CachedBlock } from '../journal/cache.js';
import type { Inode } from './inode.js';
import { Role, roleFor } from './metadata.js';

/** The pointers in the inode, or in one pointer block. */
interface Node {
  pointers: Buffer;
  /** These two are undefined for the inode. */
  cached?: CachedBlock;
  span?: Span;
}

/** Keeps one step of `release` within what a transaction has room for. */
const MAX_RELEASE_EDITS = 48;

export class IndirectMap {
  constructor(private readonly inode: Inode) {}

  /** The consecutive blocks from `logical` on, or else the first ones after it. */
  from(logical: number): Extent | undefined {
    return this.firstUnder(this.root, logical);
  }

  at(logical: number, maxCount = 1): Extent | undefined {
    const extent = this.from(logical);
    return extent?.logical === logical ? partOf(extent, logical, logical + maxCount) : undefined;
  }

  /** Allocates blocks for the start of a hole, and maps them. */
  fill(logical: number, maxCount: number, unwritten: boolean): Extent {
    if (unwritten) throw new Errno('EOPNOTSUPP');
    if (logical >= MAX_INDIRECT_BLOCKS) throw new Errno('EFBIG');
    const before = logical > 0 ? this.at(logical - 1) : undefined;
    let goal = before && before.physical + 1;
    let node = this.root;
    let [span] = spansFrom(node.span, logical);
    while (span.level > 0) {
      if (pointerAt(node.pointers, span.index) === 0) goal = this.addPointerBlock(node, span, goal) + 1;
      node = this.child(node, span);
      [span] = spansFrom(node.span, logical);
    }
    const { start, count } = this.allocate(Math.min(maxCount, dataPointersFrom(span)), goal);
    const pointers = this.edit(node);
    for (let offset = 0; offset < count; offset++) {
      invariant(pointerAt(pointers, span.index + offset) === 0, 'new blocks fill a hole');
      setPointer(pointers, span.index + offset, start + offset);
    }
    return { logical, count, physical: start, unwritten: false };
  }

  /** A pointer has no way to say that its block is unwritten. */
  convert(): Extent {
    throw new Errno('EOPNOTSUPP');
  }

  /** Unmaps and frees as much of a range as fits in one step. Returns whether that was all. */
  release(from: number, to: number): boolean {
    return this.releaseUnder(this.root, from, to);
  }

  private get root(): Node {
    return { pointers: this.inode.raw.root };
  }

  private child(parent: Node, span: Span): Node {
    const { operation, ino } = this.inode;
    const cached = operation.step.read(pointerAt(parent.pointers, span.index));
    const isSound = (data: Buffer): boolean => arePointersSound(data, operation.geometry);
    operation.verified(cached, roleFor(Role.Extents, ino), isSound, () => `the block map of inode ${ino}`);
    return { pointers: cached.data, cached, span };
  }

  private edit({ pointers, cached }: Node): Buffer {
    if (cached) this.inode.operation.step.edit(cached);
    else this.inode.edit();
    return pointers;
  }

  private firstUnder(node: Node, from: number): Extent | undefined {
    for (const span of spansFrom(node.span, from)) {
      if (pointerAt(node.pointers, span.index) === 0) continue;
      const found = span.level === 0 ? extentAt(node, span) : this.firstUnder(this.child(node, span), from);
      if (found) return found;
    }
    return undefined;
  }

  private allocate(wanted: number, goal: number | undefined): Run {
    const run = this.inode.operation.core.blocks.allocate(this.inode, wanted, goal);
    // A pointer has 32 bits, which reach only the first 16 TiB.
    if (run.start + run.count > 2 ** 32) throw new Errno('ENOSPC');
    return run;
  }

  private addPointerBlock(parent: Node, span: Span, goal: number | undefined): number {
    const { operation, ino } = this.inode;
    const block = this.allocate(1, goal).start;
    operation.create(block, roleFor(Role.Extents, ino));
    setPointer(this.edit(parent), span.index, block);
    return block;
  }

  private releaseUnder(node: Node, from: number, to: number): boolean {
    for (const span of spansFrom(node.span, from)) {
      if (span.logical >= to) break;
      if (pointerAt(node.pointers, span.index) === 0) continue;
      if (this.inode.operation.step.edits >= MAX_RELEASE_EDITS) return false;
      if (span.level === 0) {
        this.free(node, span, Math.min(extentAt(node, span).count, to - span.logical));
        continue;
      }
      const child = this.child(node, span);
      const isDone = this.releaseUnder(child, from, to);
      if (isZero(child.pointers)) this.free(node, span, 1);
      if (!isDone) return false;
    }
    return true;
  }

  /** The pointers must be to consecutive blocks. */
  private free(node: Node, { index }: Span, count: number): void {
    const start = pointerAt(node.pointers, index);
    this.edit(node).fill(0, 4 * index, 4 * (index + count));
    this.inode.operation.core.blocks.free(this.inode, { start, count });
  }
}

function extentAt({ pointers }: Node, span: Span): Extent {
  const physical = pointerAt(pointers, span.index);
  const mostBlocks = dataPointersFrom(span);
  let count = 1;
  while (count < mostBlocks && pointerAt(pointers, span.index + count) === physical + count) count++;
  return { logical: span.logical, count, physical, unwritten: false };
}
