/** A block of a directory's hash index. To old readers it looks like entries that are all slack. */

import { BLOCK_BYTES } from '../base/blocks.js';
import { rawCrc, rawCrcOfWord } from '../base/crc.js';
import { struct, u8, u16, u32, type View } from '../base/struct.js';
import { NO_CHECKSUMS } from './checksums.js';
import { Dirent, dotEntries, writeDirent } from './dirent.js';
import { HASH_HALF_MD4 } from './superblock.js';

const RootInfo = struct(8, { reserved: u32(0), hashVersion: u8(4), infoBytes: u8(5), levels: u8(6), flags: u8(7) });
/** It takes the place of the first entry's hash, which is the lowest possible. */
const Counts = struct(4, { capacity: u16(0), count: u16(2) });

/** `legacy` and `tea`. */
const OLDER_HASHES = [0, 2];
const ENTRY_BYTES = 8;
const INFO_OFFSET = 24;
const TAIL_OFFSET = BLOCK_BYTES - 8;
export const DOT_DOT_OFFSET = 12;

export class IndexNode {
  private readonly isRoot: boolean;
  private readonly start: number;
  private readonly counts: View<typeof Counts>;

  constructor(
    readonly data: Buffer,
    { isRoot }: { isRoot: boolean },
  ) {
    this.isRoot = isRoot;
    this.start = isRoot ? INFO_OFFSET + RootInfo.sizeBytes : Dirent.sizeBytes;
    this.counts = Counts.at(data, this.start);
  }

  static makeRoot(data: Buffer, ino: number, parent: number, seed: number): IndexNode {
    const [dot, dotDot] = dotEntries(ino, parent);
    writeDirent(data.fill(0), 0, dot, DOT_DOT_OFFSET);
    writeDirent(data, DOT_DOT_OFFSET, dotDot, BLOCK_BYTES - DOT_DOT_OFFSET);
    data.set(RootInfo.encode({ hashVersion: HASH_HALF_MD4, infoBytes: RootInfo.sizeBytes }), INFO_OFFSET);
    return new IndexNode(data, { isRoot: true }).withCapacity(seed);
  }

  static makeInterior(data: Buffer, seed: number): IndexNode {
    Dirent.at(data.fill(0)).lengthBytes = BLOCK_BYTES;
    return new IndexNode(data, { isRoot: false }).withCapacity(seed);
  }

  /** No leaf looks like this but an empty one, and that only where leaves have no checksum tail. */
  static isInterior(data: Buffer): boolean {
    const { ino, lengthBytes, nameBytes, typeCode } = Dirent.at(data);
    return ino === 0 && lengthBytes === BLOCK_BYTES && nameBytes === 0 && typeCode === 0;
  }

  get count(): number {
    return this.counts.count;
  }

  get isFull(): boolean {
    return this.counts.count === this.counts.capacity;
  }

  /** The root's number of levels of interior nodes: 0 or 1. */
  get levels(): number {
    return RootInfo.at(this.data, INFO_OFFSET).levels;
  }

  set levels(levels: number) {
    RootInfo.at(this.data, INFO_OFFSET).levels = levels;
  }

  hashAt(index: number): number {
    return index === 0 ? 0 : this.data.readUInt32LE(this.offsetOf(index));
  }

  childAt(index: number): number {
    return this.data.readUInt32LE(this.offsetOf(index) + 4);
  }

  /** The last entry whose hash is at most `hash`. */
  search(hash: number): number {
    let low = 1;
    for (let high = this.count; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.hashAt(middle) > hash) high = middle;
      else low = middle + 1;
    }
    return low - 1;
  }

  /** Index 0 only into an empty node. */
  insert(index: number, hash: number, child: number): void {
    this.data.copyWithin(this.offsetOf(index + 1), this.offsetOf(index), this.offsetOf(this.count));
    if (index > 0) this.data.writeUInt32LE(hash, this.offsetOf(index));
    this.data.writeUInt32LE(child, this.offsetOf(index) + 4);
    this.counts.count++;
  }

  /** Moves the entries from `from` on into an empty node. */
  moveTo(other: IndexNode, from: number): void {
    for (let index = from; index < this.count; index++)
      other.insert(index - from, this.hashAt(index), this.childAt(index));
    this.counts.count = from;
  }

  isSound(seed: number, hashVersions = [HASH_HALF_MD4]): boolean {
    const { capacity, count } = this.counts;
    if (!(this.isRoot ? this.hasRootHeader(hashVersions) : IndexNode.isInterior(this.data))) return false;
    if (capacity !== this.room(seed) || count < 1 || count > capacity) return false;
    for (let index = 1; index < count; index++) if (this.hashAt(index) < this.hashAt(index - 1)) return false;
    return seed === NO_CHECKSUMS || this.data.readUInt32LE(TAIL_OFFSET + 4) === this.crc(seed);
  }

  seal(seed: number): void {
    if (seed !== NO_CHECKSUMS) this.data.writeUInt32LE(this.crc(seed), TAIL_OFFSET + 4);
  }

  /** Whether this is the root of an index by one of ext3's older hashes, which are sound but unknown here. */
  hasOtherHash(seed: number): boolean {
    return this.isSound(seed, OLDER_HASHES);
  }

  private hasRootHeader(hashVersions: number[]): boolean {
    const info = RootInfo.at(this.data, INFO_OFFSET);
    return (
      Dirent.at(this.data).lengthBytes === DOT_DOT_OFFSET &&
      Dirent.at(this.data, DOT_DOT_OFFSET).lengthBytes === BLOCK_BYTES - DOT_DOT_OFFSET &&
      info.reserved === 0 &&
      hashVersions.includes(info.hashVersion) &&
      info.infoBytes === RootInfo.sizeBytes &&
      info.levels <= 1 &&
      info.flags === 0
    );
  }

  /** Covers the entries in use, then the tail with its checksum as zero. */
  private crc(seed: number): number {
    const entries = rawCrc(seed, this.data.subarray(0, this.offsetOf(this.count)));
    return rawCrcOfWord(rawCrcOfWord(entries, this.data.readUInt32LE(TAIL_OFFSET)), 0);
  }

  private room(seed: number): number {
    const end = seed === NO_CHECKSUMS ? BLOCK_BYTES : TAIL_OFFSET;
    return (end - this.start) / ENTRY_BYTES;
  }

  private withCapacity(seed: number): this {
    this.counts.capacity = this.room(seed);
    return this;
  }

  private offsetOf(index: number): number {
    return this.start + index * ENTRY_BYTES;
  }
}
