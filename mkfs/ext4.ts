/** Writes an empty ext4 filesystem. It touches only what must be there: inode tables and most bitmaps stay unwritten. */
import { countBits, setBits } from '../src/base/bitmap.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, clamp, newBlocks, overlaps, type Run, range } from '../src/base/blocks.js';
import { type Environment, randomU32 } from '../src/base/environment.js';
import { Refusal } from '../src/base/errors.js';
import { formatBlocks } from '../src/base/text.js';
import type { BlockDevice } from '../src/device/block-device.js';
import { DIRECTORY_CODE, dotEntries, type Entry, packLeaf, sealLeaf } from '../src/ext4/dirent.js';
import { ExtentNode, leafEntry } from '../src/ext4/extent.js';
import { setDefaultFeatures } from '../src/ext4/features.js';
import { BITS_PER_BLOCK, Geometry } from '../src/ext4/geometry.js';
import {
  BLOCK_UNINIT,
  bitmapCrc,
  type Descriptor,
  descriptorIn,
  INODE_UNINIT,
  padBitmap,
  sealDescriptor,
} from '../src/ext4/group.js';
import {
  EXTENTS_FLAG,
  EXTRA_INODE_BYTES,
  FIRST_INODE,
  FileType,
  INODE_BYTES,
  INODES_PER_BLOCK,
  InodeStruct,
  inodeSeed,
  JOURNAL_INODE,
  type RawInode,
  ROOT_INODE,
  SECTORS_PER_BLOCK,
  sealInode,
} from '../src/ext4/inode.js';
import { encodeJournalSuperblock, MIN_JOURNAL_BLOCKS } from '../src/ext4/jbd2.js';
import {
  EXT4_MAGIC,
  FLAG_SIGNED_HASH,
  HASH_HALF_MD4,
  STATE_CLEAN,
  SUPERBLOCK_OFFSET,
  type Superblock,
  SuperblockStruct,
  sealSuperblock,
} from '../src/ext4/superblock.js';
import { writeBackups } from '../src/fs/backups.js';

export interface Ext4Request {
  uuid: Buffer;
  name: string;
  /** They own the root directory. */
  uid: number;
  gid: number;
  journalBlocks?: number;
  blocksPerGroup?: number;
}

const MAX_JOURNAL_BLOCKS = 256 * BLOCKS_PER_MIB;
const DESCRIPTOR_BYTES = 64;
const REMOUNT_READ_ONLY = 2;
const USER_XATTR_AND_ACL = 0xc;

export function journalBlocksFor(blockCount: number, requested?: number): number {
  const most = clamp(Math.floor(blockCount / 4), MIN_JOURNAL_BLOCKS, MAX_JOURNAL_BLOCKS);
  if (requested === undefined) return BLOCKS_PER_MIB * clamp(Math.floor(blockCount / 64 / BLOCKS_PER_MIB), 4, 64);
  if (requested >= MIN_JOURNAL_BLOCKS && requested <= most) return requested;
  throw new Refusal(`the journal size must be from 4 MiB to ${formatBlocks(most)} on this volume`);
}

/** Drops a last group that is too short to hold its own metadata and something more. */
export function usableBlocks(deviceBlocks: number, blocksPerGroup: number, inodesPerGroup: number): number {
  const metadataBlocks =
    3 +
    inodesPerGroup / INODES_PER_BLOCK +
    Math.ceil(((deviceBlocks / blocksPerGroup) * DESCRIPTOR_BYTES) / BLOCK_BYTES);
  const lastBlocks = deviceBlocks % blocksPerGroup;
  return deviceBlocks > blocksPerGroup && lastBlocks < metadataBlocks + 64 ? deviceBlocks - lastBlocks : deviceBlocks;
}

function newSuperblock(deviceBlocks: number, request: Ext4Request, environment: Environment): Superblock {
  // Smaller groups give even the smallest volume a second one, and with it a backup superblock.
  const { blocksPerGroup = deviceBlocks < 2 * BITS_PER_BLOCK ? BITS_PER_BLOCK / 4 : BITS_PER_BLOCK } = request;
  const blocksPerInode = deviceBlocks < 512 * BLOCKS_PER_MIB ? 2 : 4;
  const mostInodes = Math.min(
    Math.min(deviceBlocks, blocksPerGroup) / blocksPerInode,
    (2 ** 32 - 1) / Math.ceil(deviceBlocks / blocksPerGroup),
  );
  const inodesPerGroup = INODES_PER_BLOCK * Math.floor(mostInodes / INODES_PER_BLOCK);
  const blockCount = usableBlocks(deviceBlocks, blocksPerGroup, inodesPerGroup);
  const nowSec = environment.clock.wall().sec >>> 0;
  const superblock = SuperblockStruct.at(newBlocks(), SUPERBLOCK_OFFSET);
  Object.assign(superblock, {
    magic: EXT4_MAGIC,
    revision: 1,
    state: STATE_CLEAN,
    onErrors: REMOUNT_READ_ONLY,
    maxMountCount: 0xffff,
    uuid: request.uuid,
    volumeName: request.name,
    blockCount,
    logBlockSize: 2,
    logClusterSize: 2,
    blocksPerGroup,
    clustersPerGroup: blocksPerGroup,
    inodesPerGroup,
    inodeCount: inodesPerGroup * Math.ceil(blockCount / blocksPerGroup),
    firstInode: FIRST_INODE,
    inodeBytes: INODE_BYTES,
    minExtraInodeBytes: EXTRA_INODE_BYTES,
    wantExtraInodeBytes: EXTRA_INODE_BYTES,
    descriptorBytes: DESCRIPTOR_BYTES,
    logGroupsPerFlex: 4,
    journalInode: JOURNAL_INODE,
    hashSeed: range(4).map(() => randomU32(environment)),
    hashVersion: HASH_HALF_MD4,
    flags: FLAG_SIGNED_HASH,
    checksumType: 1,
    defaultMountOptions: USER_XATTR_AND_ACL,
    createTime: nowSec,
    writeTime: nowSec,
    lastCheckTime: nowSec,
  } satisfies Partial<Superblock>);
  setDefaultFeatures(superblock);
  return superblock;
}

class Formatter {
  private readonly geometry: Geometry;
  private readonly descriptorBlocks: Buffer[];
  /** What each group holds besides its leading copies. */
  private readonly used = new Map<number, Run[]>();
  private readonly firstInodes = newBlocks();
  private next = 0;

  constructor(
    private readonly device: BlockDevice,
    private readonly superblock: Superblock,
    private readonly request: Ext4Request,
    private readonly environment: Environment,
  ) {
    this.geometry = new Geometry(superblock);
    this.descriptorBlocks = range(this.geometry.descriptorBlocks).map(() => newBlocks());
  }

  async format(): Promise<void> {
    const { geometry, superblock, device, request } = this;
    this.placeTables(0);
    const lostAndFound = { name: Buffer.from('lost+found'), ino: FIRST_INODE, typeCode: DIRECTORY_CODE };
    await this.makeDirectory(ROOT_INODE, 0o755, [lostAndFound]);
    await this.makeDirectory(FIRST_INODE, 0o700, []);
    await this.makeJournal(journalBlocksFor(geometry.blockCount, request.journalBlocks));
    await device.write(this.descriptor(0).inodeTable, this.firstInodes);
    for (let group = geometry.groupsPerFlex; group < geometry.groupCount; group += geometry.groupsPerFlex)
      this.placeTables(group);
    for (let group = 0; group < geometry.groupCount; group++) await this.finishGroup(group);

    sealSuperblock(superblock);
    await device.write(0, superblock.data);
    for (const [index, block] of this.descriptorBlocks.entries())
      await device.write(geometry.descriptorBlock(index), block);
    await writeBackups(device, geometry, superblock, this.descriptorBlocks);
  }

  private descriptor(group: number): Descriptor {
    const { geometry } = this;
    return descriptorIn(this.descriptorBlocks[Math.floor(group / geometry.descriptorsPerBlock)], group, geometry);
  }

  /** The next blocks that lie in one group, after its leading copies. */
  private take(count: number, { mayBeShort = false } = {}): Run {
    const { geometry } = this;
    for (let group = geometry.groupOfBlock(this.next); group < geometry.groupCount; group++) {
      const whole = geometry.groupRun(group);
      const start = Math.max(this.next, whole.start + geometry.leadingRun(group).count);
      const run = { start, count: mayBeShort ? Math.min(count, whole.start + whole.count - start) : count };
      if (run.count < 1 || !overlaps(whole, start + run.count - 1, 1)) continue;
      this.used.set(group, [...(this.used.get(group) ?? []), run]);
      this.next = start + run.count;
      return run;
    }
    throw new Refusal('the volume is too small for its journal and inode tables; use a smaller --journal-size');
  }

  /** The bitmaps and inode tables of a flex group lie together at its start. */
  private placeTables(firstGroup: number): void {
    const { geometry } = this;
    const descriptors = range(Math.min(geometry.groupsPerFlex, geometry.groupCount - firstGroup)).map((index) =>
      this.descriptor(firstGroup + index),
    );
    this.next = Math.max(this.next, geometry.groupRun(firstGroup).start);
    for (const descriptor of descriptors) descriptor.blockBitmap = this.take(1).start;
    for (const descriptor of descriptors) descriptor.inodeBitmap = this.take(1).start;
    for (const descriptor of descriptors) descriptor.inodeTable = this.take(geometry.tableBlocks).start;
  }

  private makeInode(ino: number, values: Partial<RawInode>, runs: Run[]): RawInode {
    const inode = InodeStruct.at(this.firstInodes, (ino - 1) * INODE_BYTES);
    const now = this.environment.clock.wall();
    Object.assign(inode, {
      extraBytes: EXTRA_INODE_BYTES,
      flags: EXTENTS_FLAG,
      atime: now,
      mtime: now,
      ctime: now,
      birthTime: now,
      ...values,
    });
    const root = ExtentNode.rootOf(inode).reset(0);
    let logical = 0;
    for (const { start, count } of runs) {
      root.insert(root.count, leafEntry({ logical, count, physical: start, unwritten: false }));
      logical += count;
    }
    inode.sizeBytes = logical * BLOCK_BYTES;
    inode.sectors = logical * SECTORS_PER_BLOCK;
    sealInode(inode, inodeSeed(this.geometry.checksumSeed, ino, inode));
    return inode;
  }

  private async makeDirectory(ino: number, permissions: number, subdirectories: Entry[]): Promise<void> {
    const { uid, gid } = this.request;
    const run = this.take(1);
    const inode = this.makeInode(
      ino,
      { mode: FileType.Directory | permissions, links: 2 + subdirectories.length, uid, gid },
      [run],
    );
    const block = newBlocks();
    const seed = inodeSeed(this.geometry.checksumSeed, ino, inode);
    packLeaf(block, [...dotEntries(ino, ROOT_INODE), ...subdirectories], seed);
    sealLeaf(block, seed);
    await this.device.write(run.start, block);
  }

  /** The ring needs no zeroing, because the new UUID is in every checksum. */
  private async makeJournal(blockCount: number): Promise<void> {
    const runs: Run[] = [];
    for (let left = blockCount; left > 0; left -= runs[runs.length - 1].count)
      runs.push(this.take(left, { mayBeShort: true }));
    const inode = this.makeInode(JOURNAL_INODE, { mode: FileType.Regular | 0o600, links: 1 }, runs);
    Object.assign(this.superblock, {
      journalBackupType: 1,
      journalBackupRoot: inode.root,
      journalBackupBytes: inode.sizeBytes,
    });
    await this.device.write(
      runs[0].start,
      encodeJournalSuperblock({ uuid: this.request.uuid, blockCount, nextSequence: 1, start: 0, head: 1 }),
    );
  }

  private async finishGroup(group: number): Promise<void> {
    const { geometry, superblock, device } = this;
    const descriptor = this.descriptor(group);
    const whole = geometry.groupRun(group);
    const used = this.used.get(group);
    if (used || group === geometry.groupCount - 1) {
      const bitmap = newBlocks();
      for (const { start, count } of [geometry.leadingRun(group), ...(used ?? [])])
        setBits(bitmap, start - whole.start, start - whole.start + count);
      descriptor.freeBlocks = whole.count - countBits(bitmap, whole.count);
      padBitmap(bitmap, whole.count);
      descriptor.blockBitmapChecksum = bitmapCrc(bitmap, geometry.blocksPerGroup, geometry);
      await device.write(descriptor.blockBitmap, bitmap);
    } else {
      descriptor.freeBlocks = whole.count - geometry.leadingRun(group).count;
      descriptor.flags |= BLOCK_UNINIT;
    }

    descriptor.freeInodes = descriptor.unusedInodes = geometry.inodesPerGroup - (group === 0 ? FIRST_INODE : 0);
    if (group === 0) {
      const bitmap = newBlocks();
      setBits(bitmap, 0, FIRST_INODE);
      padBitmap(bitmap, geometry.inodesPerGroup);
      descriptor.inodeBitmapChecksum = bitmapCrc(bitmap, geometry.inodesPerGroup, geometry);
      descriptor.directories = 2;
      await device.write(descriptor.inodeBitmap, bitmap);
    } else descriptor.flags |= INODE_UNINIT;
    sealDescriptor(descriptor, group, geometry);
    superblock.freeBlocks += descriptor.freeBlocks;
    superblock.freeInodes += descriptor.freeInodes;
  }
}

export function formatExt4(device: BlockDevice, request: Ext4Request, environment: Environment): Promise<void> {
  return new Formatter(device, newSuperblock(device.blockCount, request, environment), request, environment).format();
}
