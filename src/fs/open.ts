/** From a device to a filesystem: find the journal, replay it, and only then trust the rest. */
import { type Run, sum } from '../base/blocks.js';
import type { Environment } from '../base/environment.js';
import { Damage } from '../base/errors.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { type Extent, ExtentNode } from '../ext4/extent.js';
import { unsupportedBecause } from '../ext4/features.js';
import { Geometry, impossibleBecause } from '../ext4/geometry.js';
import { descriptorIn } from '../ext4/group.js';
import { INODE_BYTES, InodeStruct, inodeSeed, isInodeSealed, JOURNAL_INODE } from '../ext4/inode.js';
import { MIN_JOURNAL_BLOCKS } from '../ext4/jbd2.js';
import {
  EXT4_MAGIC,
  isSuperblockSealed,
  SUPERBLOCK_OFFSET,
  type Superblock,
  SuperblockStruct,
} from '../ext4/superblock.js';
import { JournalArea } from '../journal/area.js';
import { Journal, type JournalOptions } from '../journal/journal.js';
import { recoverJournal } from '../journal/recovery.js';
import { Core } from './core.js';
import { Filesystem, type FilesystemOptions } from './filesystem.js';

const MAX_JOURNAL_EXTENTS = 4096;

export async function readSuperblock(device: BlockDevice): Promise<Superblock> {
  return SuperblockStruct.at(await readBlocks(device, 0), SUPERBLOCK_OFFSET);
}

/** What is wrong with a superblock, its checksum aside. */
export function superblockFault(superblock: Superblock, deviceBlocks: number): string | undefined {
  if (superblock.magic !== EXT4_MAGIC) return 'its magic number is wrong';
  return unsupportedBecause(superblock)?.reason ?? impossibleBecause(superblock, deviceBlocks);
}

/** The fields used here never change, so it works even when a crash has torn their blocks. */
export async function findJournal(device: BlockDevice, geometry: Geometry, knownTable?: number): Promise<JournalArea> {
  const damage = new Damage("the journal's inode is damaged");
  const inodeTable =
    knownTable ?? descriptorIn(await readBlocks(device, geometry.descriptorBlock(0)), 0, geometry).inodeTable;
  if (!geometry.holds(inodeTable, 1)) throw new Damage('the descriptor of group 0 is damaged');
  const inode = InodeStruct.at(await readBlocks(device, inodeTable), (JOURNAL_INODE - 1) * INODE_BYTES);
  const seed = inodeSeed(geometry.checksumSeed, JOURNAL_INODE, inode);
  const root = ExtentNode.rootOf(inode);
  if (!isInodeSealed(inode, seed) || !root.isSound(geometry) || root.header.depth > 1) throw damage;

  const extents: Extent[] = [];
  for (let index = 0; index < root.count; index++) {
    if (root.header.depth === 0) {
      extents.push(root.extentAt(index));
      continue;
    }
    const leaf = ExtentNode.inBlock(await readBlocks(device, root.childAt(index)));
    if (!leaf.isSound(geometry) || !leaf.isSealed(seed) || leaf.header.depth !== 0) throw damage;
    for (let at = 0; at < leaf.count; at++) extents.push(leaf.extentAt(at));
  }
  const runs: Run[] = [];
  let blockCount = 0;
  for (const { logical, physical, count } of extents) {
    if (logical !== blockCount) throw damage;
    runs.push({ start: physical, count });
    blockCount += count;
  }
  if (blockCount < MIN_JOURNAL_BLOCKS || blockCount > geometry.blockCount || runs.length > MAX_JOURNAL_EXTENTS)
    throw damage;
  return new JournalArea(device, runs);
}

async function readGeometry(device: BlockDevice, mustBeSealed: boolean): Promise<Geometry> {
  const superblock = await readSuperblock(device);
  const isUnsealed = mustBeSealed && !isSuperblockSealed(superblock);
  const fault = isUnsealed ? 'it fails its checksum' : superblockFault(superblock, device.blockCount);
  if (fault) throw new Damage(`the superblock is damaged: ${fault}`);
  return new Geometry(superblock);
}

export type OpenOptions = FilesystemOptions & Omit<JournalOptions, 'clock'>;

export async function openFilesystem(
  device: BlockDevice,
  environment: Environment,
  options: OpenOptions,
): Promise<Filesystem> {
  const position = await recoverJournal(await findJournal(device, await readGeometry(device, false)));
  const geometry = await readGeometry(device, true);
  const journal = await Journal.start(position, { ...options, clock: environment.clock });
  const copyBlocks = sum([0, ...geometry.backupGroups()].map((group) => geometry.leadingRun(group).count));
  const overheadBlocks = copyBlocks + geometry.groupCount * (2 + geometry.tableBlocks) + position.area.blockCount;
  try {
    return await Filesystem.open(new Core(geometry, journal, environment), overheadBlocks, options);
  } catch (error) {
    journal.abandon();
    throw error;
  }
}
