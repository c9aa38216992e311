import { BLOCK_BYTES, clamp } from '../base/blocks.js';
import { rawCrc, rawCrcOfWord } from '../base/crc.js';
import type { Timestamp } from '../base/environment.js';
import { bytes, type Field, i32, split, struct, u16, u32, type View } from '../base/struct.js';
import { NO_CHECKSUMS } from './checksums.js';

export const ROOT_INODE = 2;
export const RESIZE_INODE = 7;
export const JOURNAL_INODE = 8;
export const FIRST_INODE = 11;
export const INODE_BYTES = 256;
export const INODES_PER_BLOCK = BLOCK_BYTES / INODE_BYTES;
/** The bytes of every inode, before its extra fields. */
export const BASE_INODE_BYTES = 128;
export const EXTRA_INODE_BYTES = 32;
export const MAX_LINKS = 65000;
export const MAX_FILE_BLOCKS = 2 ** 32 - 1;
export const MAX_FILE_BYTES = MAX_FILE_BLOCKS * BLOCK_BYTES;
export const SECTORS_PER_BLOCK = BLOCK_BYTES / 512;
/** A symbolic link shorter than this lies in the inode. */
const ROOT_AREA_BYTES = 60;

export enum FileType {
  Fifo = 0o010000,
  CharDevice = 0o020000,
  Directory = 0o040000,
  BlockDevice = 0o060000,
  Regular = 0o100000,
  Symlink = 0o120000,
  Socket = 0o140000,
}

export const SETUID = 0o4000;
export const SETGID = 0o2000;
export const PERMISSION_BITS = 0o7777;

export const INDEX_FLAG = 0x1000;
export const EXTENTS_FLAG = 0x80000;

export function typeOf(mode: number): FileType {
  return mode & 0o170000;
}

const EXTRA_SIZE_OFFSET = 0x80;
const MIN_SEC = -(2 ** 31);
const MAX_SEC = 2 ** 34 + MIN_SEC - 1;

const Word = struct(4, { value: i32(0) });

/** Signed seconds, and in the extra word two more bits of them under the nanoseconds. */
const time = (offset: number, extraOffset: number): Field<Timestamp> => {
  const leastExtraBytes = extraOffset + 4 - BASE_INODE_BYTES;
  return {
    offset,
    read(data, base) {
      const extra = data[base + EXTRA_SIZE_OFFSET] >= leastExtraBytes ? Word.at(data, base + extraOffset).value : 0;
      const low = Word.at(data, base + offset).value;
      return { sec: extra & 3 ? low + (extra & 3) * 2 ** 32 : low, nsec: extra >>> 2 };
    },
    write(data, base, value) {
      const isOrdinary = (value.sec | 0) === value.sec && value.sec >= 0;
      const sec = isOrdinary ? value.sec : clamp(value.sec, MIN_SEC, MAX_SEC);
      const nsec = sec === MIN_SEC || sec === MAX_SEC ? 0 : value.nsec;
      const epoch = isOrdinary ? 0 : (sec - (sec | 0)) / 2 ** 32;
      const hasRoom = data[base + EXTRA_SIZE_OFFSET] >= leastExtraBytes;
      if (offset < BASE_INODE_BYTES || hasRoom) Word.at(data, base + offset).value = sec | 0;
      if (hasRoom) Word.at(data, base + extraOffset).value = (nsec << 2) | epoch;
    },
  };
};

/** In Linux's 32-bit encoding. A number that fits 16 bits lies in the first word, and any other in the second. */
const device: Field<number> = {
  offset: 0x28,
  read: (data, base) => data.readUInt16LE(base + 0x28) || data.readUInt32LE(base + 0x2c),
  write: (data, base, value) => data.writeUInt32LE(value, base + (value < 2 ** 16 ? 0x28 : 0x2c)),
};

export const InodeStruct = struct(INODE_BYTES, {
  mode: u16(0x0),
  uid: split(u16(0x2), u16(0x78), 2 ** 16),
  sizeBytes: split(u32(0x4), u32(0x6c)),
  atime: time(0x8, 0x8c),
  ctime: time(0xc, 0x84),
  mtime: time(0x10, 0x88),
  /** The deletion time, or for an orphan the next inode on the list. */
  dtime: u32(0x14),
  gid: split(u16(0x18), u16(0x7a), 2 ** 16),
  links: u16(0x1a),
  sectors: split(u32(0x1c), u16(0x74)),
  flags: u32(0x20),
  version: u32(0x24),
  /** The root of the extent tree, a short symbolic link, or a device number. */
  root: bytes(0x28, ROOT_AREA_BYTES),
  device,
  generation: u32(0x64),
  xattrBlock: split(u32(0x68), u16(0x76)),
  fragmentAddress: u32(0x70),
  checksumLow: u16(0x7c),
  extraBytes: u16(EXTRA_SIZE_OFFSET),
  checksumHigh: u16(0x82),
  birthTime: time(0x90, 0x94),
});

export type RawInode = View<typeof InodeStruct>;

/** Starts the checksum of the inode and of every block that belongs to it. */
export function inodeSeed(checksumSeed: number, ino: number, inode: RawInode): number {
  if (checksumSeed === NO_CHECKSUMS) return NO_CHECKSUMS;
  return rawCrcOfWord(rawCrcOfWord(checksumSeed, ino), inode.generation);
}

export function inodeBytes({ data, base }: RawInode): Buffer {
  return data.subarray(base, base + INODE_BYTES);
}

export function sealInode(inode: RawInode, seed: number): void {
  if (seed === NO_CHECKSUMS) return;
  const hasHigh = inode.extraBytes >= 4;
  inode.checksumLow = 0;
  if (hasHigh) inode.checksumHigh = 0;
  const crc = rawCrc(seed, inodeBytes(inode));
  inode.checksumLow = crc & 0xffff;
  if (hasHigh) inode.checksumHigh = crc >>> 16;
}

export function isInodeSealed(inode: RawInode, seed: number): boolean {
  const { checksumLow, checksumHigh } = inode;
  sealInode(inode, seed);
  if (inode.checksumLow === checksumLow && inode.checksumHigh === checksumHigh) return true;
  inode.checksumLow = checksumLow;
  inode.checksumHigh = checksumHigh;
  return false;
}

export function isExtraSizeSound({ extraBytes }: RawInode): boolean {
  return extraBytes % 4 === 0 && extraBytes <= INODE_BYTES - BASE_INODE_BYTES;
}

export function isInlineSymlink(inode: RawInode): boolean {
  return typeOf(inode.mode) === FileType.Symlink && inode.sizeBytes < ROOT_AREA_BYTES;
}

/** If not, an inode that has blocks maps them with indirect blocks. */
export function hasExtents(inode: RawInode): boolean {
  return (inode.flags & EXTENTS_FLAG) !== 0;
}

export function hasBlocks(inode: RawInode): boolean {
  const type = typeOf(inode.mode);
  return (
    type === FileType.Regular || type === FileType.Directory || (type === FileType.Symlink && !isInlineSymlink(inode))
  );
}
