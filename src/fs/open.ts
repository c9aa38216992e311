/** From a device to a filesystem: find the journal, replay it, and only then trust the rest. */
import { sum } from '../base/blocks.js';
import type { Environment } from '../base/environment.js';
import { Damage } from '../base/errors.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { unsupportedBecause } from '../ext4/features.js';
import { Geometry, impossibleBecause } from '../ext4/geometry.js';
import { descriptorIn } from '../ext4/group.js';
import { INODE_BYTES, InodeStruct, inodeSeed, isInodeSealed, JOURNAL_INODE } from '../ext4/inode.js';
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
import { JournalFile, journalInodeDamage } from './journal-file.js';

export async function readSuperblock(device: BlockDevice): Promise<Superblock> {
  return SuperblockStruct.at(await readBlocks(device, 0), SUPERBLOCK_OFFSET);
}

/** What is wrong with a superblock, its checksum aside. */
export function superblockFault(superblock: Superblock, deviceBlocks: number): string | undefined {
  if (superblock.magic !== EXT4_MAGIC) return 'its magic number is wrong';
  return unsupportedBecause(superblock)?.reason ?? impossibleBecause(superblock, deviceBlocks);
}

export async function findJournal(device: BlockDevice, geometry: Geometry): Promise<JournalArea> {
  const { inodeTable } = descriptorIn(await readBlocks(device, geometry.descriptorBlock(0)), 0, geometry);
  if (!geometry.holds(inodeTable, 1)) throw new Damage('the descriptor of group 0 is damaged');
  const inode = InodeStruct.at(await readBlocks(device, inodeTable), (JOURNAL_INODE - 1) * INODE_BYTES);
  if (!isInodeSealed(inode, inodeSeed(geometry.checksumSeed, JOURNAL_INODE, inode))) throw journalInodeDamage();
  const { runs } = await JournalFile.read(device, geometry, inode);
  return new JournalArea(device, runs);
}

async function readGeometry(device: BlockDevice, { mayBeTorn = false } = {}): Promise<Geometry> {
  const superblock = await readSuperblock(device);
  const isUnsealed = !mayBeTorn && !isSuperblockSealed(superblock);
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
  const area = await findJournal(device, await readGeometry(device, { mayBeTorn: true }));
  const position = await recoverJournal(area);
  const geometry = await readGeometry(device);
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
