/** Checks the superblock, and restores it from a backup. */

import { newBlocks } from '../src/base/blocks.js';
import { Damage } from '../src/base/errors.js';
import { protections } from '../src/base/protections.js';
import { type BlockDevice, readBlocks } from '../src/device/block-device.js';
import { tryRead } from '../src/device/salvage.js';
import { clearFeature, hasFeature } from '../src/ext4/features.js';
import { backupPlaces, Geometry } from '../src/ext4/geometry.js';
import { descriptorIn, isDescriptorSound } from '../src/ext4/group.js';
import {
  FLAG_SIGNED_HASH,
  FLAG_UNSIGNED_HASH,
  isSuperblockSealed,
  STATE_CLEAN,
  SUPERBLOCK_OFFSET,
  type Superblock,
  SuperblockStruct,
  sealSuperblock,
} from '../src/ext4/superblock.js';
import { readSuperblock, superblockFault } from '../src/fs/open.js';
import type { Findings } from './findings.js';

const FLAG_TEST_FILESYSTEM = 4;
/** The one system whose inodes differ from Linux's. */
const CREATED_BY_HURD = 1;
const LAST_CREATOR = 4;

/** The first sound backup, at the offset of a primary. */
export async function findBackupSuperblock(
  device: BlockDevice,
  deviceBlocks: number,
  hintBlocks: number,
): Promise<Superblock | undefined> {
  for (const { block, group } of backupPlaces(deviceBlocks, hintBlocks)) {
    const data = newBlocks();
    if (!(await tryRead(device, block, data))) continue;
    data.copyWithin(SUPERBLOCK_OFFSET, 0, SuperblockStruct.sizeBytes).fill(0, 0, SUPERBLOCK_OFFSET);
    const backup = SuperblockStruct.at(data, SUPERBLOCK_OFFSET);
    // A file that holds an ext4 image can put a superblock here too, but not one that names this group and size.
    const isInPlace = backup.groupOfThisCopy === group && group * backup.blocksPerGroup === block;
    if (isInPlace && isSuperblockSealed(backup) && !superblockFault(backup, deviceBlocks)) return backup;
  }
  return undefined;
}

async function explainsDescriptors(device: BlockDevice, superblock: Superblock): Promise<boolean> {
  const geometry = new Geometry(superblock);
  return isDescriptorSound(
    descriptorIn(await readBlocks(device, geometry.descriptorBlock(0)), 0, geometry),
    0,
    geometry,
  );
}

/** Whether descriptors and their checksums are read in the same way under both. */
function readAlike(one: Superblock, other: Superblock): boolean {
  const features = ['metadata_csum_seed', 'metadata_csum', 'uninit_bg', '64bit'] as const;
  const hasSameFeatures = features.every((name) => hasFeature(one, name) === hasFeature(other, name));
  return hasSameFeatures && one.uuid.equals(other.uuid) && one.checksumSeed === other.checksumSeed;
}

/** Why the backup is to be believed over a primary that passes its checksum. */
async function contradiction(
  device: BlockDevice,
  primary: Superblock,
  backup: Superblock,
): Promise<string | undefined> {
  // A filesystem that has shrunk leaves its old backups behind it.
  if (backup.groupOfThisCopy * backup.blocksPerGroup >= primary.blockCount && protections.isOn('backups-past-the-end'))
    return undefined;
  if (!readAlike(primary, backup)) {
    const isPrimaryProven = new Geometry(primary).hasLazyGroups && (await explainsDescriptors(device, primary));
    const isBackupProven = new Geometry(backup).hasLazyGroups && (await explainsDescriptors(device, backup));
    return isBackupProven && !isPrimaryProven ? 'it does not match the rest of the filesystem' : undefined;
  }
  const isSameShape =
    primary.blocksPerGroup === backup.blocksPerGroup && primary.inodesPerGroup === backup.inodesPerGroup;
  return isSameShape && primary.blockCount >= backup.blockCount
    ? undefined
    : 'its sizes differ from those of its backups';
}

/** Returns a superblock whose geometry can be relied on. It is written to `device` if that took a repair. */
export async function checkSuperblock(
  device: BlockDevice,
  deviceBlocks: number,
  findings: Findings,
): Promise<Superblock> {
  const primary = await readSuperblock(device);
  const backup = await findBackupSuperblock(device, deviceBlocks, primary.blocksPerGroup);
  const impossible = superblockFault(primary, deviceBlocks);
  const fault = isSuperblockSealed(primary)
    ? (impossible ?? (backup && (await contradiction(device, primary, backup))))
    : 'it fails its checksum';
  if (fault && impossible && !backup)
    throw new Damage(`the superblock is damaged (${impossible}), and no backup of it is sound`);
  const superblock = (fault && backup) || primary;
  if (fault)
    findings.add(
      'unsafe',
      `the superblock is damaged: ${fault}`,
      backup ? 'restore it from a backup' : 'accept it as it is',
    );
  if (superblock !== primary) Object.assign(superblock, { groupOfThisCopy: 0, lastOrphan: primary.lastOrphan });

  const before = findings.all.length;
  // Linux marks a filesystem to ask for a full check, and this is that check.
  const isMarked = superblock.state !== STATE_CLEAN;
  superblock.state = STATE_CLEAN;
  // Old filesystems do not say which hash they have, and the first mount on a PC then chooses this one.
  const lacksHashFlag = superblock.flags === 0;
  if (lacksHashFlag) superblock.flags = FLAG_SIGNED_HASH;
  checkLesserFields(superblock, findings);
  if (fault || isMarked || lacksHashFlag || findings.all.length > before) {
    sealSuperblock(superblock);
    await device.write(0, superblock.data);
  }
  return superblock;
}

function checkLesserFields(superblock: Superblock, findings: Findings): void {
  const isExtraSize = (extraBytes: number): boolean => extraBytes <= 128 && extraBytes % 4 === 0;
  const hashFlags = superblock.flags & (FLAG_SIGNED_HASH | FLAG_UNSIGNED_HASH);
  const { blockCount, journalUuid } = superblock;
  const rules: [string, boolean, Partial<Superblock>][] = [
    ['count of reserved blocks', superblock.reservedBlocks <= blockCount / 2, { reservedBlocks: 0 }],
    ['count of overhead blocks', superblock.overheadBlocks <= blockCount, { overheadBlocks: 0 }],
    [
      'operating system',
      superblock.creatorOs !== CREATED_BY_HURD && superblock.creatorOs <= LAST_CREATOR,
      { creatorOs: 0 },
    ],
    [
      'extra inode size',
      isExtraSize(superblock.minExtraInodeBytes) && isExtraSize(superblock.wantExtraInodeBytes),
      { minExtraInodeBytes: 32, wantExtraInodeBytes: 32 },
    ],
    [
      'hash flag',
      hashFlags === (superblock.flags & ~FLAG_TEST_FILESYSTEM) && hashFlags % 3 !== 0,
      { flags: hashFlags === FLAG_UNSIGNED_HASH ? hashFlags : FLAG_SIGNED_HASH },
    ],
    [
      'external journal',
      superblock.journalDevice === 0 && journalUuid.every((byte) => byte === 0),
      { journalDevice: 0, journalUuid: newBlocks(0) },
    ],
    [
      'quota inode',
      (superblock.userQuotaInode | superblock.groupQuotaInode | superblock.projectQuotaInode) === 0,
      { userQuotaInode: 0, groupQuotaInode: 0, projectQuotaInode: 0 },
    ],
    ['orphan file', hasFeature(superblock, 'orphan_file') || superblock.orphanFileInode === 0, { orphanFileInode: 0 }],
  ];
  for (const [name, isRight, values] of rules) {
    if (isRight) continue;
    findings.add('safe', `the superblock's ${name} is wrong`, 'reset it');
    Object.assign(superblock, values);
  }
  if (hasFeature(superblock, 'needs_recovery')) {
    findings.add('safe', 'the superblock asks for a journal replay, which is done', 'clear the request');
    clearFeature(superblock, 'needs_recovery');
  }
}
