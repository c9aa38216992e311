/** Where things lie, as it follows from the superblock. */
import { BLOCK_BYTES, type Run } from '../base/blocks.js';
import { rawCrc } from '../base/crc.js';
import { NO_CHECKSUMS } from './checksums.js';
import { hasFeature } from './features.js';
import type { HashKey } from './hash.js';
import { FIRST_INODE, INODES_PER_BLOCK, MAX_FILE_BYTES } from './inode.js';
import { FLAG_UNSIGNED_HASH, type Superblock } from './superblock.js';

export const BITS_PER_BLOCK = 8 * BLOCK_BYTES;
/** Without `huge_file` an inode counts its sectors in 32 bits. This leaves room in them for the blocks of its map. */
const MAX_SMALL_FILE_BYTES = 2 ** 41 - 2 ** 33;

function descriptorBytesOf(superblock: Superblock): 32 | 64 {
  return hasFeature(superblock, '64bit') ? 64 : 32;
}

function checksumSeedOf(superblock: Superblock): number {
  if (!hasFeature(superblock, 'metadata_csum')) return NO_CHECKSUMS;
  return hasFeature(superblock, 'metadata_csum_seed') ? superblock.checksumSeed : rawCrc(0xffffffff, superblock.uuid);
}

/** Why these numbers cannot describe a filesystem on a device of that size. `Geometry` relies on this check. */
export function impossibleBecause(superblock: Superblock, deviceBlocks: number): string | undefined {
  const { blockCount, blocksPerGroup, inodesPerGroup, reservedGdtBlocks } = superblock;
  const groupCount = Math.ceil(blockCount / blocksPerGroup);
  const descriptorBlocks = Math.ceil((groupCount * descriptorBytesOf(superblock)) / BLOCK_BYTES);
  const isMeta = hasFeature(superblock, 'meta_bg');
  const checks: Record<string, boolean> = {
    'block count': blockCount >= 1024 && blockCount <= deviceBlocks,
    'first data block': superblock.firstDataBlock === 0,
    'cluster size': superblock.logClusterSize === 2 && superblock.clustersPerGroup === blocksPerGroup,
    'blocks per group': blocksPerGroup >= 256 && blocksPerGroup <= BITS_PER_BLOCK && blocksPerGroup % 8 === 0,
    'inodes per group':
      inodesPerGroup > 0 && inodesPerGroup <= BITS_PER_BLOCK && inodesPerGroup % INODES_PER_BLOCK === 0,
    'inode count':
      superblock.inodeCount === groupCount * inodesPerGroup && superblock.inodeCount * 256 < blockCount * BLOCK_BYTES,
    'first inode': superblock.firstInode === FIRST_INODE,
    revision: superblock.revision === 1,
    'checksum type': superblock.checksumType === 1 || !hasFeature(superblock, 'metadata_csum'),
    'flex group size': superblock.logGroupsPerFlex <= 31,
    'reserved descriptor count':
      reservedGdtBlocks <= 1024 && (reservedGdtBlocks === 0 || hasFeature(superblock, 'resize_inode')),
    'first meta group':
      !isMeta || (superblock.firstMetaGroup <= descriptorBlocks && !hasFeature(superblock, 'resize_inode')),
    'descriptor table size':
      (isMeta ? superblock.firstMetaGroup : descriptorBlocks) + reservedGdtBlocks + 2 < blocksPerGroup,
  };
  const failed = Object.keys(checks).find((name) => !checks[name]);
  return failed && `its ${failed} is impossible`;
}

function isPowerOf(base: number, value: number): boolean {
  let power = base;
  while (power < value) power *= base;
  return power === value;
}

export function groupHasSuperblock(group: number): boolean {
  return group <= 1 || (group % 2 === 1 && (isPowerOf(3, group) || isPowerOf(5, group) || isPowerOf(7, group)));
}

/** Where to look for a backup superblock when the size of a group is unknown, with the likeliest places first. */
export function* backupPlaces(deviceBlocks: number, hintBlocks = 0): Generator<{ block: number; group: number }> {
  const groupSizes = new Set([BITS_PER_BLOCK, 16384, 8192, 4096, 2048, 1024, hintBlocks]);
  for (const group of [1, 3, 5, 7, 9, 25, 27, 49]) {
    for (const groupBlocks of groupSizes)
      if (groupBlocks > 0 && group * groupBlocks < deviceBlocks) yield { block: group * groupBlocks, group };
  }
}

export class Geometry {
  readonly blockCount: number;
  readonly blocksPerGroup: number;
  readonly groupCount: number;
  readonly groupsPerFlex: number;
  readonly inodeCount: number;
  readonly inodesPerGroup: number;
  readonly tableBlocks: number;
  readonly descriptorBytes: 32 | 64;
  readonly descriptorsPerBlock: number;
  readonly descriptorBlocks: number;
  /** The descriptor blocks that follow the superblock. With meta_bg, the rest lie among the groups they describe. */
  readonly leadingDescriptorBlocks: number;
  readonly reservedGdtBlocks: number;
  readonly uuid: Buffer;
  readonly hasChecksums: boolean;
  readonly checksumSeed: number;
  /** Whether a group's bitmaps and the end of its inode table may be left unwritten. */
  readonly hasLazyGroups: boolean;
  /** Whether a directory may have more subdirectories than its link count can say. */
  readonly hasUncountedLinks: boolean;
  readonly maxFileBytes: number;
  readonly hashKey: HashKey;

  constructor(superblock: Superblock) {
    this.blockCount = superblock.blockCount;
    this.blocksPerGroup = superblock.blocksPerGroup;
    this.groupCount = Math.ceil(this.blockCount / this.blocksPerGroup);
    this.groupsPerFlex = 2 ** Math.min(4, superblock.logGroupsPerFlex);
    this.inodeCount = superblock.inodeCount;
    this.inodesPerGroup = superblock.inodesPerGroup;
    this.tableBlocks = this.inodesPerGroup / INODES_PER_BLOCK;
    this.descriptorBytes = descriptorBytesOf(superblock);
    this.descriptorsPerBlock = BLOCK_BYTES / this.descriptorBytes;
    this.descriptorBlocks = Math.ceil(this.groupCount / this.descriptorsPerBlock);
    this.leadingDescriptorBlocks = hasFeature(superblock, 'meta_bg')
      ? superblock.firstMetaGroup
      : this.descriptorBlocks;
    this.reservedGdtBlocks = superblock.reservedGdtBlocks;
    this.uuid = Buffer.from(superblock.uuid);
    this.hasChecksums = hasFeature(superblock, 'metadata_csum');
    this.checksumSeed = checksumSeedOf(superblock);
    this.hasLazyGroups = this.hasChecksums || hasFeature(superblock, 'uninit_bg');
    this.hasUncountedLinks = hasFeature(superblock, 'dir_nlink');
    this.maxFileBytes = hasFeature(superblock, 'huge_file') ? MAX_FILE_BYTES : MAX_SMALL_FILE_BYTES;
    this.hashKey = { seed: superblock.hashSeed, unsigned: (superblock.flags & FLAG_UNSIGNED_HASH) !== 0 };
  }

  groupOfBlock(block: number): number {
    return Math.floor(block / this.blocksPerGroup);
  }

  groupOfInode(ino: number): number {
    return Math.floor((ino - 1) / this.inodesPerGroup);
  }

  groupRun(group: number): Run {
    const start = group * this.blocksPerGroup;
    return { start, count: Math.min(this.blocksPerGroup, this.blockCount - start) };
  }

  /** The superblock and descriptor copies at the start of a group. */
  leadingRun(group: number): Run {
    const start = group * this.blocksPerGroup;
    const superblocks = Number(groupHasSuperblock(group));
    if (group < this.leadingDescriptorBlocks * this.descriptorsPerBlock) {
      return { start, count: superblocks * (1 + this.leadingDescriptorBlocks + this.reservedGdtBlocks) };
    }
    return {
      start,
      count: superblocks + Number([0, 1, this.descriptorsPerBlock - 1].includes(group % this.descriptorsPerBlock)),
    };
  }

  descriptorBlock(index: number): number {
    return index < this.leadingDescriptorBlocks ? 1 + index : this.afterSuperblock(index * this.descriptorsPerBlock);
  }

  /** The groups that hold a backup superblock. */
  backupGroups(): number[] {
    const groups = this.groupCount > 1 ? [1] : [];
    for (const base of [3, 5, 7]) for (let group = base; group < this.groupCount; group *= base) groups.push(group);
    return groups.sort((a, b) => a - b);
  }

  descriptorBackups(index: number): number[] {
    if (index < this.leadingDescriptorBlocks) {
      const groups = this.backupGroups().filter(
        (group) => group < this.leadingDescriptorBlocks * this.descriptorsPerBlock,
      );
      return groups.map((group) => this.afterSuperblock(group) + index);
    }
    const groups = [1, this.descriptorsPerBlock - 1].map((offset) => index * this.descriptorsPerBlock + offset);
    return groups.filter((group) => group < this.groupCount).map((group) => this.afterSuperblock(group));
  }

  holds(start: number, count: number): boolean {
    return start > 0 && start + count <= this.blockCount;
  }

  private afterSuperblock(group: number): number {
    return group * this.blocksPerGroup + Number(groupHasSuperblock(group));
  }
}
