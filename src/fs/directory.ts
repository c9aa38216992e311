/**
 * The entries of one directory. One block is searched as it is, and a second brings a hash index. A directory of
 * several blocks without an index can only have been imported, and it stays a plain list.
 */
import { BLOCK_BYTES } from '../base/blocks.js';
import { Errno, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import {
  Dirent,
  type DirentView,
  DOT_DOT,
  dotEntries,
  type Entry,
  findDirent,
  findSlack,
  insertDirent,
  isDotName,
  MAX_NAME_BYTES,
  nameOf,
  packLeaf,
  removeDirent,
  typeOfCode,
  usedDirents,
} from '../ext4/dirent.js';
import { hashName } from '../ext4/hash.js';
import { DOT_DOT_OFFSET, IndexNode } from '../ext4/htree.js';
import { INDEX_FLAG } from '../ext4/inode.js';
import type { CachedBlock } from '../journal/cache.js';
import { DirectoryBlocks } from './directory-blocks.js';
import { LeafCursor } from './hash-index.js';
import type { Inode } from './inode.js';
import { Role } from './metadata.js';
import type { DirectoryEntry } from './types.js';

export interface Found {
  cached: CachedBlock;
  dirent: DirentView;
}

/** Lets a scan go on where a cache miss stopped it, as long as the directory is the same and has not changed. */
export interface ScanProgress {
  of?: string;
  block?: number;
}

/** Offsets 0 and 1 are "." and "..". The rest hold 31 bits of a name's major hash and 21 of its minor one. */
const FIRST_OFFSET = 2;
const MINOR_RANGE = 2 ** 21;
const MAX_LEAVES_PER_STEP = 16;
/** Making room may deepen the index, split an interior node and split the leaf. */
const MAX_SPLITS = 4;

const offsetOfHash = (major: number, minor = 0): number => FIRST_OFFSET + (major >>> 1) * MINOR_RANGE + (minor >>> 11);
const hashOfOffset = (offset: number): number => 2 * Math.floor((offset - FIRST_OFFSET) / MINOR_RANGE);

export class Directory {
  private readonly blocks: DirectoryBlocks;

  constructor(readonly inode: Inode) {
    if (!inode.isDirectory) throw new Errno('ENOTDIR');
    this.blocks = new DirectoryBlocks(inode);
  }

  /** Gives a directory without blocks its first one. */
  initialise(parent: number): void {
    packLeaf(this.blocks.append(Role.Leaf).cached.data, dotEntries(this.inode.ino, parent), this.inode.seed);
  }

  get parent(): number {
    return this.dotDot().dirent.ino;
  }

  set parent(ino: number) {
    const { cached, dirent } = this.dotDot();
    this.blocks.edit(cached);
    dirent.ino = ino;
  }

  find(name: Buffer): Found | undefined {
    if (!this.isIndexed) {
      for (let logical = 0; logical < this.blocks.count; logical++) {
        const cached = this.blocks.read(logical, Role.Leaf, 'scan');
        const dirent = findDirent(cached.data, name);
        if (dirent) return { cached, dirent };
      }
      return undefined;
    }
    const hash = this.hashOf(name);
    for (const cursor = new LeafCursor(this.blocks, hash); ; cursor.advance()) {
      const cached = cursor.leaf();
      const dirent = findDirent(cached.data, name);
      if (dirent) return { cached, dirent };
      if (cursor.nextHash() !== hash + 1) return undefined;
    }
  }

  /** The name must be new. */
  add(entry: Entry): void {
    this.noteChange();
    if (!this.isIndexed) {
      if (this.tryAddPlain(entry)) return;
      LeafCursor.buildIndex(this.blocks, this.parent);
    }
    const hash = this.hashOf(entry.name);
    for (let splits = 0; splits < MAX_SPLITS; splits++) {
      const cursor = new LeafCursor(this.blocks, hash);
      if (this.tryAdd(cursor.leaf(), entry)) return;
      cursor.makeRoom();
    }
    throw this.inode.damage('is a directory with a wrong index');
  }

  remove({ cached, dirent }: Found): void {
    invariant(dirent.ino !== 0, 'the entry to remove is in use');
    this.noteChange();
    this.blocks.edit(cached);
    removeDirent(dirent);
  }

  retarget({ cached, dirent }: Found, ino: number, typeCode: number): void {
    invariant(dirent.ino !== 0 && ino !== 0, 'an entry that is in use stays so');
    this.noteChange();
    this.blocks.edit(cached);
    dirent.ino = ino;
    dirent.typeCode = typeCode;
  }

  isEmpty(progress: ScanProgress): boolean {
    const { ino, raw } = this.inode;
    const identity = `${ino}/${raw.generation}/${raw.version}`;
    const firstLeaf = this.isIndexed ? 1 : 0;
    if (progress.of !== identity) Object.assign(progress, { of: identity, block: firstLeaf });
    for (let logical = progress.block ?? 0; logical < this.blocks.count; logical++) {
      progress.block = logical;
      if (this.isIndexed && IndexNode.isInterior(this.blocks.unverified(logical, 'scan').data)) continue;
      const { data } = this.blocks.read(logical, Role.Leaf, 'scan');
      if (usedDirents(data).some((dirent) => !isDotName(nameOf(dirent)))) return false;
    }
    return true;
  }

  /** Entries from an offset on, about `wanted` of them. With none and a `resumeAt`, there may be more from there. */
  list(offset: number, wanted: number): { entries: DirectoryEntry[]; resumeAt?: number } {
    const entries = dotEntries(this.inode.ino, offset < FIRST_OFFSET ? this.parent : 0)
      .map(({ name, ino, typeCode }, index) => ({ name, ino, type: typeOfCode(typeCode), nextOffset: index + 1 }))
      .slice(Math.min(offset, FIRST_OFFSET));
    const from = Math.max(offset, FIRST_OFFSET);
    const resumeAt = this.isIndexed ? this.listIndexed(from, wanted, entries) : this.listPlain(from, wanted, entries);
    entries.sort((a, b) => a.nextOffset - b.nextOffset);
    return { entries, resumeAt };
  }

  private listIndexed(from: number, wanted: number, entries: DirectoryEntry[]): number | undefined {
    const cursor = new LeafCursor(this.blocks, hashOfOffset(from));
    for (let leaves = 1; ; leaves++, cursor.advance()) {
      this.collect(cursor.leaf(), from, entries);
      const nextHash = cursor.nextHash();
      if (nextHash === undefined) return undefined;
      const hasEnough = entries.length >= wanted || leaves >= MAX_LEAVES_PER_STEP;
      if (hasEnough && nextHash % 2 === 0 && offsetOfHash(nextHash) > from) return offsetOfHash(nextHash);
    }
  }

  /** One block is listed in hash order too, so that offsets still hold once it has become an index. */
  private listPlain(from: number, wanted: number, entries: DirectoryEntry[]): number | undefined {
    const { count } = this.blocks;
    const isInHashOrder = count === 1 && protections.isOn('one-block-in-hash-order');
    const first = isInHashOrder ? 0 : Math.floor((from - FIRST_OFFSET) / BLOCK_BYTES);
    for (let logical = first; logical < count; logical++) {
      const start = FIRST_OFFSET + logical * BLOCK_BYTES;
      const hasEnough = entries.length >= wanted || logical - first >= MAX_LEAVES_PER_STEP;
      if (logical > first && hasEnough) return start;
      const leaf = this.blocks.read(logical, Role.Leaf, 'scan');
      this.collect(leaf, from, entries, isInHashOrder ? undefined : start);
    }
    return undefined;
  }

  /** Offsets count from `blockOffset` if that is given, and otherwise come from the names' hashes. */
  private collect({ data }: CachedBlock, from: number, entries: DirectoryEntry[], blockOffset?: number): void {
    const { hashKey } = this.inode.operation.geometry;
    for (const dirent of usedDirents(Buffer.from(data))) {
      const at = dirent.base + Dirent.sizeBytes;
      const { major, minor } = hashName(hashKey, data, at, at + dirent.nameBytes);
      const offset = blockOffset === undefined ? offsetOfHash(major, minor) : blockOffset + dirent.base;
      if (offset < from) continue;
      const name = nameOf(dirent);
      if (isDotName(name)) continue;
      entries.push({ name, ino: dirent.ino, type: typeOfCode(dirent.typeCode), nextOffset: offset + 1 });
    }
  }

  private get isIndexed(): boolean {
    return (this.inode.raw.flags & INDEX_FLAG) !== 0;
  }

  private hashOf(name: Buffer): number {
    return hashName(this.inode.operation.geometry.hashKey, name).major;
  }

  private noteChange(): void {
    this.inode.edit().version = (this.inode.raw.version + 1) >>> 0;
  }

  /** Fails only when the directory is one full block, which then needs an index. */
  private tryAddPlain(entry: Entry): boolean {
    const { count } = this.blocks;
    for (let logical = 0; logical < count; logical++) {
      if (this.tryAdd(this.blocks.read(logical, Role.Leaf, 'scan'), entry)) return true;
    }
    return count > 1 && this.tryAdd(this.blocks.append(Role.Leaf).cached, entry);
  }

  private tryAdd(cached: CachedBlock, entry: Entry): boolean {
    const at = findSlack(cached.data, entry.name.length);
    if (at < 0) return false;
    invariant(entry.ino !== 0 && entry.name.length <= MAX_NAME_BYTES, 'a new entry names an inode, and its name fits');
    insertDirent(this.blocks.edit(cached), at, entry);
    return true;
  }

  private dotDot(): Found {
    const cached = this.blocks.read(0, this.isIndexed ? Role.IndexRoot : Role.Leaf);
    const dirent = this.isIndexed ? Dirent.at(cached.data, DOT_DOT_OFFSET) : findDirent(cached.data, DOT_DOT);
    if (!dirent) throw this.inode.damage("is a directory without '..'");
    return { cached, dirent };
  }
}
