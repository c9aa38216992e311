/**
 * A block of directory entries. Each entry's length reaches to the next, and the last one's to the end of the block, or
 * to the checksum tail if the filesystem has checksums. The tail looks like an unused entry.
 */

import { BLOCK_BYTES } from '../base/blocks.js';
import { rawCrc } from '../base/crc.js';
import { struct, u8, u16, u32, type View } from '../base/struct.js';
import { NO_CHECKSUMS } from './checksums.js';
import { FileType, typeOf } from './inode.js';

export const MAX_NAME_BYTES = 255;
export const DOT = Buffer.from('.');
export const DOT_DOT = Buffer.from('..');

export const Dirent = struct(8, { ino: u32(0), lengthBytes: u16(4), nameBytes: u8(6), typeCode: u8(7) });
export type DirentView = View<typeof Dirent>;

const TAIL_CODE = 0xde;
const TAIL_OFFSET = BLOCK_BYTES - 12;
const TAIL = Dirent.encode({ lengthBytes: 12, typeCode: TAIL_CODE });

export interface Entry {
  name: Buffer;
  ino: number;
  typeCode: number;
}

const TYPES = [
  0,
  FileType.Regular,
  FileType.Directory,
  FileType.CharDevice,
  FileType.BlockDevice,
  FileType.Fifo,
  FileType.Socket,
  FileType.Symlink,
];
export const DIRECTORY_CODE = 2;

/** 0 for a mode of no known type. */
export function typeCodeOf(mode: number): number {
  return Math.max(0, TYPES.indexOf(typeOf(mode)));
}

export function typeOfCode(typeCode: number): number {
  return TYPES[typeCode] ?? 0;
}

export function entryBytes(nameBytes: number): number {
  return (Dirent.sizeBytes + nameBytes + 3) & ~3;
}

export function isDotName(name: Buffer): boolean {
  return name.length <= 2 && name[0] === 0x2e && name[name.length - 1] === 0x2e;
}

export function nameOf({ data, base, nameBytes }: DirentView): Buffer {
  return data.subarray(base + Dirent.sizeBytes, base + Dirent.sizeBytes + nameBytes);
}

// These scans run for every lookup, so they read the three fields that they need straight from the bytes.
const lengthAt = (block: Buffer, at: number): number => block[at + 4] | (block[at + 5] << 8);
const nameBytesAt = (block: Buffer, at: number): number => block[at + 6];
const isUsedAt = (block: Buffer, at: number): boolean =>
  (block[at] | block[at + 1] | block[at + 2] | block[at + 3]) !== 0;

const isTailAt = (block: Buffer, at: number): boolean => at === TAIL_OFFSET && block[at + 7] === TAIL_CODE;

export function entriesEnd(seed: number): number {
  return seed === NO_CHECKSUMS ? BLOCK_BYTES : TAIL_OFFSET;
}

/** Whether the entry here has a length that is possible. */
export function fitsAt(block: Buffer, at: number, end: number): boolean {
  const length = lengthAt(block, at);
  return length % 4 === 0 && length >= entryBytes(Math.max(1, nameBytesAt(block, at))) && at + length <= end;
}

/** The other functions here rely on this. */
export function isChainSound(block: Buffer, seed: number): boolean {
  const end = entriesEnd(seed);
  for (let at = 0; at < end; at += lengthAt(block, at)) if (!fitsAt(block, at, end)) return false;
  return true;
}

export function sealLeaf(block: Buffer, seed: number): void {
  if (seed === NO_CHECKSUMS) return;
  block.set(TAIL, TAIL_OFFSET);
  block.writeUInt32LE(rawCrc(seed, block.subarray(0, TAIL_OFFSET)), BLOCK_BYTES - 4);
}

export function isLeafSealed(block: Buffer, seed: number): boolean {
  if (seed === NO_CHECKSUMS) return true;
  if (TAIL.compare(block, TAIL_OFFSET, TAIL_OFFSET + TAIL.length) !== 0) return false;
  return block.readUInt32LE(BLOCK_BYTES - 4) === rawCrc(seed, block.subarray(0, TAIL_OFFSET));
}

export function usedDirents(block: Buffer): DirentView[] {
  const used: DirentView[] = [];
  for (let at = 0; at < BLOCK_BYTES; at += lengthAt(block, at))
    if (isUsedAt(block, at)) used.push(Dirent.at(block, at));
  return used;
}

/** A copy that outlives the block. */
export function copyEntry(dirent: DirentView): Entry {
  return { name: Buffer.from(nameOf(dirent)), ino: dirent.ino, typeCode: dirent.typeCode };
}

export function findDirent(block: Buffer, name: Buffer): DirentView | undefined {
  for (let at = 0; at < BLOCK_BYTES; at += lengthAt(block, at)) {
    if (nameBytesAt(block, at) !== name.length) continue;
    let index = name.length - 1;
    while (index >= 0 && block[at + Dirent.sizeBytes + index] === name[index]) index--;
    if (index < 0 && isUsedAt(block, at)) return Dirent.at(block, at);
  }
  return undefined;
}

/** The offset of an entry with enough slack for the name, or -1. */
export function findSlack(block: Buffer, nameBytes: number): number {
  const needed = entryBytes(nameBytes);
  for (let at = 0; at < BLOCK_BYTES && !isTailAt(block, at); at += lengthAt(block, at)) {
    const slack = lengthAt(block, at) - entryBytes(nameBytesAt(block, at));
    if (slack >= needed || (lengthAt(block, at) >= needed && !isUsedAt(block, at))) return at;
  }
  return -1;
}

export function writeDirent(block: Buffer, at: number, { name, ino, typeCode }: Entry, lengthBytes: number): void {
  const dirent = Dirent.at(block, at);
  dirent.ino = ino;
  dirent.lengthBytes = lengthBytes;
  dirent.nameBytes = name.length;
  dirent.typeCode = typeCode;
  block.set(name, at + Dirent.sizeBytes);
}

/** Puts an entry in the slack that `findSlack` found. No other entry moves. */
export function insertDirent(block: Buffer, at: number, entry: Entry): void {
  const host = Dirent.at(block, at);
  const keptBytes = host.ino === 0 ? 0 : entryBytes(host.nameBytes);
  const slackBytes = host.lengthBytes - keptBytes;
  host.lengthBytes = keptBytes;
  writeDirent(block, at + keptBytes, entry, slackBytes);
}

export function removeDirent({ data: block, base, lengthBytes }: DirentView): void {
  let before = 0;
  while (before + lengthAt(block, before) < base) before += lengthAt(block, before);
  block.fill(0, base, base + lengthBytes);
  Dirent.at(block, before).lengthBytes += lengthBytes;
}

/** Rewrites the block to hold just these entries. Their names must not lie in it. */
export function packLeaf(block: Buffer, entries: readonly Entry[], seed: number): void {
  const end = entriesEnd(seed);
  block.fill(0);
  if (end === TAIL_OFFSET) block.set(TAIL, TAIL_OFFSET);
  Dirent.at(block).lengthBytes = end;
  let at = 0;
  for (const [index, entry] of entries.entries()) {
    const lengthBytes = index === entries.length - 1 ? end - at : entryBytes(entry.name.length);
    writeDirent(block, at, entry, lengthBytes);
    at += lengthBytes;
  }
}

export function dotEntries(ino: number, parent: number): Entry[] {
  return [
    { name: DOT, ino, typeCode: DIRECTORY_CODE },
    { name: DOT_DOT, ino: parent, typeCode: DIRECTORY_CODE },
  ];
}
