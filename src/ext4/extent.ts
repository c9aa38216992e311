/** A node of an extent tree: the root inside an inode, or a block. */

import { BLOCK_BYTES } from '../base/blocks.js';
import { rawCrc } from '../base/crc.js';
import { split, struct, u16, u32, type View } from '../base/struct.js';
import { NO_CHECKSUMS } from './checksums.js';
import type { Geometry } from './geometry.js';
import { arePointersSound } from './indirect.js';
import { hasExtents, InodeStruct, MAX_FILE_BLOCKS, type RawInode } from './inode.js';

export interface Extent {
  logical: number;
  count: number;
  physical: number;
  /** Allocated, but reads as zeros. */
  unwritten: boolean;
}

const MAGIC = 0xf30a;
const ENTRY_BYTES = 12;
const UNWRITTEN = 32768;
export const MAX_DEPTH = 5;
export const ROOT_ENTRIES = 4;
const BLOCK_ENTRIES = Math.floor((BLOCK_BYTES - ENTRY_BYTES) / ENTRY_BYTES);

const Header = struct(ENTRY_BYTES, { magic: u16(0), count: u16(2), capacity: u16(4), depth: u16(6) });
const Leaf = struct(ENTRY_BYTES, { logical: u32(0), length: u16(4), physical: split(u32(8), u16(6)) });
const Index = struct(ENTRY_BYTES, { logical: u32(0), child: split(u32(4), u16(8)) });

export function maxExtentBlocks(unwritten: boolean): number {
  return unwritten ? UNWRITTEN - 1 : UNWRITTEN;
}

export function endOf(extent: Extent): number {
  return extent.logical + extent.count;
}

/** The part of an extent that maps `from` up to `to`. */
export function partOf(extent: Extent, from: number, to: number): Extent {
  const logical = Math.max(from, extent.logical);
  const physical = extent.physical + logical - extent.logical;
  return { logical, count: Math.min(to, endOf(extent)) - logical, physical, unwritten: extent.unwritten };
}

export function leafEntry({ logical, count, physical, unwritten }: Extent): Buffer {
  return Leaf.encode({ logical, physical, length: unwritten ? count + UNWRITTEN : count });
}

export function indexEntry(logical: number, child: number): Buffer {
  return Index.encode({ logical, child });
}

export class ExtentNode {
  readonly header: View<typeof Header>;

  private constructor(
    private readonly data: Buffer,
    private readonly base: number,
    readonly maxEntries: number,
  ) {
    this.header = Header.at(data, base);
  }

  static rootOf(inode: RawInode): ExtentNode {
    return new ExtentNode(inode.data, inode.base + InodeStruct.fields.root.offset, ROOT_ENTRIES);
  }

  static inBlock(data: Buffer): ExtentNode {
    return new ExtentNode(data, 0, BLOCK_ENTRIES);
  }

  get count(): number {
    return this.header.count;
  }

  get isFull(): boolean {
    return this.header.count >= this.header.capacity;
  }

  reset(depth: number): this {
    this.data.fill(0, this.base, this.offsetOf(this.maxEntries));
    const { header } = this;
    header.magic = MAGIC;
    header.capacity = this.maxEntries;
    header.depth = depth;
    return this;
  }

  keyAt(index: number): number {
    return this.data.readUInt32LE(this.offsetOf(index));
  }

  setKey(index: number, logical: number): void {
    this.data.writeUInt32LE(logical, this.offsetOf(index));
  }

  childAt(index: number): number {
    return Index.at(this.data, this.offsetOf(index)).child;
  }

  extentAt(index: number): Extent {
    const { logical, length, physical } = Leaf.at(this.data, this.offsetOf(index));
    return {
      logical,
      physical,
      count: length > UNWRITTEN ? length - UNWRITTEN : length,
      unwritten: length > UNWRITTEN,
    };
  }

  setExtent(index: number, extent: Extent): void {
    this.data.set(leafEntry(extent), this.offsetOf(index));
  }

  /** The last entry whose key is at most `logical`, or -1. */
  search(logical: number): number {
    let low = 0;
    for (let high = this.count; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.keyAt(middle) <= logical) low = middle + 1;
      else high = middle;
    }
    return low - 1;
  }

  insert(index: number, entries: Buffer): void {
    this.data.copyWithin(this.offsetOf(index) + entries.length, this.offsetOf(index), this.offsetOf(this.count));
    this.data.set(entries, this.offsetOf(index));
    this.header.count += entries.length / ENTRY_BYTES;
  }

  /** Removes entries and returns a copy of them. */
  take(from: number, to: number): Buffer {
    const taken = Buffer.from(this.data.subarray(this.offsetOf(from), this.offsetOf(to)));
    this.data.copyWithin(this.offsetOf(from), this.offsetOf(to), this.offsetOf(this.count));
    this.header.count -= to - from;
    return taken;
  }

  /** Whether one damaged field could explain what is wrong with the header. */
  resemblesNode(): boolean {
    return this.header.magic === MAGIC || this.header.capacity === this.maxEntries;
  }

  hasSoundHeader(): boolean {
    const { magic, count, capacity, depth } = this.header;
    const isRoomy = capacity <= this.maxEntries && capacity >= this.maxEntries - 2;
    return magic === MAGIC && isRoomy && count <= capacity && depth <= MAX_DEPTH && (count > 0 || depth === 0);
  }

  /** Whether the header is sound, and the entries ascend and point into the filesystem. */
  isSound(geometry: Geometry): boolean {
    if (!this.hasSoundHeader()) return false;
    const isLeaf = this.header.depth === 0;
    for (let index = 0, next = 0; index < this.count; index++) {
      const entry = isLeaf
        ? this.extentAt(index)
        : { logical: this.keyAt(index), count: 1, physical: this.childAt(index) };
      if (entry.logical < next || entry.count === 0 || !geometry.holds(entry.physical, entry.count)) return false;
      next = entry.logical + entry.count;
      if (next > MAX_FILE_BLOCKS) return false;
    }
    return true;
  }

  /** For a node in a block, with a sound header. */
  seal(seed: number): void {
    if (seed === NO_CHECKSUMS) return;
    const tail = this.offsetOf(this.header.capacity);
    this.data.writeUInt32LE(rawCrc(seed, this.data.subarray(0, tail)), tail);
  }

  isSealed(seed: number): boolean {
    if (seed === NO_CHECKSUMS) return true;
    const tail = this.offsetOf(this.header.capacity);
    return this.data.readUInt32LE(tail) === rawCrc(seed, this.data.subarray(0, tail));
  }

  private offsetOf(index: number): number {
    return this.base + ENTRY_BYTES * (1 + index);
  }
}

/** Checks the part of a file's map that lies in its inode, in either form. */
export function isMapRootSound(inode: RawInode, geometry: Geometry): boolean {
  return hasExtents(inode) ? ExtentNode.rootOf(inode).isSound(geometry) : arePointersSound(inode.root, geometry);
}
