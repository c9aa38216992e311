/** The ext4 superblock. This folder holds byte formats only, as the kernel's ext4 documentation gives them. */
import { rawCrc } from '../base/crc.js';
import { array, bytes, split, struct, text, u8, u16, u32, u64, type View } from '../base/struct.js';

export const SUPERBLOCK_OFFSET = 1024;
export const EXT4_MAGIC = 0xef53;

export const SuperblockStruct = struct(1024, {
  inodeCount: u32(0x0),
  blockCount: split(u32(0x4), u32(0x150)),
  reservedBlocks: split(u32(0x8), u32(0x154)),
  freeBlocks: split(u32(0xc), u32(0x158)),
  freeInodes: u32(0x10),
  firstDataBlock: u32(0x14),
  logBlockSize: u32(0x18),
  logClusterSize: u32(0x1c),
  blocksPerGroup: u32(0x20),
  clustersPerGroup: u32(0x24),
  inodesPerGroup: u32(0x28),
  mountTime: u32(0x2c),
  writeTime: u32(0x30),
  maxMountCount: u16(0x36),
  magic: u16(0x38),
  state: u16(0x3a),
  onErrors: u16(0x3c),
  lastCheckTime: u32(0x40),
  creatorOs: u32(0x48),
  revision: u32(0x4c),
  reservedUid: u16(0x50),
  reservedGid: u16(0x52),
  firstInode: u32(0x54),
  inodeBytes: u16(0x58),
  groupOfThisCopy: u16(0x5a),
  compat: u32(0x5c),
  incompat: u32(0x60),
  roCompat: u32(0x64),
  uuid: bytes(0x68, 16),
  volumeName: text(0x78, 16),
  reservedGdtBlocks: u16(0xce),
  journalUuid: bytes(0xd0, 16),
  journalInode: u32(0xe0),
  journalDevice: u32(0xe4),
  lastOrphan: u32(0xe8),
  hashSeed: array(u32(0xec), 4, 4),
  hashVersion: u8(0xfc),
  journalBackupType: u8(0xfd),
  descriptorBytes: u16(0xfe),
  defaultMountOptions: u32(0x100),
  firstMetaGroup: u32(0x104),
  createTime: u32(0x108),
  journalBackupRoot: bytes(0x10c, 60),
  journalBackupBytes: split(u32(0x14c), u32(0x148)),
  minExtraInodeBytes: u16(0x15c),
  wantExtraInodeBytes: u16(0x15e),
  flags: u32(0x160),
  mmpBlock: u64(0x168),
  logGroupsPerFlex: u8(0x174),
  checksumType: u8(0x175),
  userQuotaInode: u32(0x240),
  groupQuotaInode: u32(0x244),
  overheadBlocks: u32(0x248),
  projectQuotaInode: u32(0x26c),
  checksumSeed: u32(0x270),
  orphanFileInode: u32(0x280),
  checksum: u32(0x3fc),
});

export type Superblock = View<typeof SuperblockStruct>;

export const STATE_CLEAN = 1;
export const STATE_ERRORS = 2;
export const HASH_HALF_MD4 = 1;
export const FLAG_SIGNED_HASH = 1;
export const FLAG_UNSIGNED_HASH = 2;

function superblockCrc({ data, base }: Superblock): number {
  return rawCrc(0xffffffff, data.subarray(base, base + SuperblockStruct.fields.checksum.offset));
}

/** The feature `metadata_csum`. */
const CHECKSUMS_BIT = 0x400;

export function sealSuperblock(superblock: Superblock): void {
  if (superblock.roCompat & CHECKSUMS_BIT) superblock.checksum = superblockCrc(superblock);
}

export function isSuperblockSealed(superblock: Superblock): boolean {
  if (superblock.magic !== EXT4_MAGIC) return false;
  if (superblock.roCompat & CHECKSUMS_BIT) return superblock.checksum === superblockCrc(superblock);
  // It needs no checksum, unless it has one that shows that the feature's bit was lost.
  const withBit = SuperblockStruct.at(Buffer.from(superblock.data), superblock.base);
  withBit.roCompat = (withBit.roCompat | CHECKSUMS_BIT) >>> 0;
  return superblock.checksum !== superblockCrc(withBit);
}
