/** Extended attributes, at the end of an inode or in a block: entries grow up, and their values grow down. */

import { BLOCK_BYTES } from '../base/blocks.js';
import { rawCrcOfWord, rawCrcWithout } from '../base/crc.js';
import { struct, u8, u16, u32 } from '../base/struct.js';
import { NO_CHECKSUMS } from './checksums.js';
import { BASE_INODE_BYTES, INODE_BYTES, type RawInode } from './inode.js';

const MAGIC = 0xea020000;
export const XattrBlockHeader = struct(32, {
  magic: u32(0),
  references: u32(4),
  blocks: u32(8),
  hash: u32(12),
  checksum: u32(16),
});
const XattrEntry = struct(16, {
  suffixBytes: u8(0),
  prefix: u8(1),
  valueOffset: u16(2),
  valueInode: u32(4),
  valueBytes: u32(8),
  hash: u32(12),
});
const END_MARK_BYTES = 4;
export const MAX_XATTR_NAME_BYTES = 255;

export enum Prefix {
  User = 1,
  AccessAcl = 2,
  DefaultAcl = 3,
  Trusted = 4,
  Security = 6,
}

const PREFIX_NAMES = new Map([
  [Prefix.User, 'user.'],
  [Prefix.AccessAcl, 'system.posix_acl_access'],
  [Prefix.DefaultAcl, 'system.posix_acl_default'],
  [Prefix.Trusted, 'trusted.'],
  [Prefix.Security, 'security.'],
]);

export interface XattrName {
  prefix: Prefix;
  /** The rest of the name, one character for each byte. */
  suffix: string;
}

export interface Xattr extends XattrName {
  value: Buffer;
}

export function splitName(name: Buffer): XattrName | undefined {
  const whole = name.toString('latin1');
  for (const [prefix, start] of PREFIX_NAMES) {
    if (start.endsWith('.') ? whole.startsWith(start) : whole === start)
      return { prefix, suffix: whole.slice(start.length) };
  }
  return undefined;
}

export function joinName({ prefix, suffix }: XattrName): Buffer | undefined {
  const start = PREFIX_NAMES.get(prefix);
  return start === undefined ? undefined : Buffer.from(start + suffix, 'latin1');
}

const padded = (length: number): number => (length + 3) & ~3;
const rotate = (value: number, bits: number): number => (value << bits) | (value >>> (32 - bits));

export function storedBytes({ suffix, value }: Xattr): number {
  return padded(XattrEntry.sizeBytes + suffix.length) + padded(value.length);
}

/** Old kernels hashed the name's bytes as signed, so both forms are found on disk. */
function entryHash(suffix: string, paddedValue: Buffer, signed = false): number {
  let hash = 0;
  for (const byte of Buffer.from(suffix, 'latin1')) hash = rotate(hash, 5) ^ (signed ? (byte << 24) >> 24 : byte);
  for (let at = 0; at < paddedValue.length; at += 4) hash = rotate(hash, 16) ^ paddedValue.readInt32LE(at);
  return hash >>> 0;
}

/** Returns undefined if anything is out of bounds, overlaps or has the wrong hash. */
function parse(area: Buffer, firstEntry: number, mustHash: boolean): Xattr[] | undefined {
  const attributes: Xattr[] = [];
  const spans: [number, number][] = [];
  let at = firstEntry;
  while (at + END_MARK_BYTES <= area.length && area.readUInt32LE(at) !== 0) {
    const nameAt = at + XattrEntry.sizeBytes;
    if (nameAt > area.length) return undefined;
    const { suffixBytes, prefix, valueOffset, valueInode, valueBytes, hash } = XattrEntry.at(area, at);
    if (valueInode !== 0 || valueBytes > area.length || valueOffset + padded(valueBytes) > area.length)
      return undefined;
    const suffix = area.toString('latin1', nameAt, nameAt + suffixBytes);
    const stored = area.subarray(valueOffset, valueOffset + padded(valueBytes));
    const isHashed =
      (hash === 0 && !mustHash) || [false, true].some((signed) => hash === entryHash(suffix, stored, signed));
    if (!isHashed || suffix.includes('\0')) return undefined;
    if (valueBytes > 0) spans.push([valueOffset, valueOffset + stored.length]);
    attributes.push({ prefix, suffix, value: Buffer.from(stored.subarray(0, valueBytes)) });
    at = nameAt + padded(suffixBytes);
  }
  let usedTo = at + END_MARK_BYTES;
  for (const [from, to] of spans.sort((a, b) => a[0] - b[0])) {
    if (from < usedTo) return undefined;
    usedTo = to;
  }
  return usedTo <= area.length ? attributes : undefined;
}

/** Returns the hash of all the entries. */
function pack(area: Buffer, firstEntry: number, attributes: readonly Xattr[]): number {
  const sorted = attributes.toSorted(
    (a, b) => a.prefix - b.prefix || a.suffix.length - b.suffix.length || (a.suffix < b.suffix ? -1 : 1),
  );
  let at = firstEntry;
  let valueAt = area.length;
  let total = 0;
  for (const { prefix, suffix, value } of sorted) {
    valueAt -= padded(value.length);
    area.set(value, valueAt);
    const hash = entryHash(suffix, area.subarray(valueAt, valueAt + padded(value.length)));
    const valueOffset = value.length > 0 ? valueAt : 0;
    area.set(
      XattrEntry.encode({ suffixBytes: suffix.length, prefix, valueOffset, valueBytes: value.length, hash }),
      at,
    );
    area.write(suffix, at + XattrEntry.sizeBytes, 'latin1');
    at += padded(XattrEntry.sizeBytes + suffix.length);
    total = rotate(total, 16) ^ hash;
  }
  return total >>> 0;
}

/** What follows the inode's extra fields: a magic word, then the attributes. */
function inodeArea({ data, base, extraBytes }: RawInode): Buffer {
  return data.subarray(base + (extraBytes === 0 ? INODE_BYTES : BASE_INODE_BYTES + extraBytes), base + INODE_BYTES);
}

export function inodeRoomBytes(inode: RawInode): number {
  return inodeArea(inode).length - 4 - END_MARK_BYTES;
}

export function readInodeXattrs(inode: RawInode): Xattr[] | undefined {
  const { data, base, extraBytes } = inode;
  const at = BASE_INODE_BYTES + extraBytes;
  if (extraBytes === 0 || at + 4 > INODE_BYTES || data.readUInt32LE(base + at) !== MAGIC) return [];
  return parse(inodeArea(inode).subarray(4), 0, false);
}

export function writeInodeXattrs(inode: RawInode, attributes: readonly Xattr[]): void {
  const area = inodeArea(inode).fill(0);
  if (attributes.length === 0) return;
  area.writeUInt32LE(MAGIC);
  pack(area.subarray(4), 0, attributes);
}

export const BLOCK_ROOM_BYTES = BLOCK_BYTES - XattrBlockHeader.sizeBytes - END_MARK_BYTES;

export function xattrBlockCrc(data: Buffer, block: number, checksumSeed: number): number {
  if (checksumSeed === NO_CHECKSUMS) return XattrBlockHeader.at(data).checksum;
  const seed = rawCrcOfWord(rawCrcOfWord(checksumSeed, block >>> 0), Math.floor(block / 2 ** 32));
  return rawCrcWithout(seed, data, XattrBlockHeader.fields.checksum.offset);
}

export function sealXattrBlock(data: Buffer, block: number, checksumSeed: number): void {
  XattrBlockHeader.at(data).checksum = xattrBlockCrc(data, block, checksumSeed);
}

/** All but the header. Equal attributes that were written here make equal bytes. */
export function xattrBlockBody(data: Buffer): Buffer {
  return data.subarray(XattrBlockHeader.sizeBytes);
}

export function readBlockXattrs(data: Buffer): Xattr[] | undefined {
  const { magic, blocks } = XattrBlockHeader.at(data);
  return magic === MAGIC && blocks === 1 ? parse(data, XattrBlockHeader.sizeBytes, true) : undefined;
}

/** Leaves the checksum to the caller. */
export function writeBlockXattrs(data: Buffer, attributes: readonly Xattr[]): void {
  const hash = pack(data.fill(0), XattrBlockHeader.sizeBytes, attributes);
  data.set(XattrBlockHeader.encode({ magic: MAGIC, references: 1, blocks: 1, hash }));
}
