/**
 * Grows an unmounted volume into drives that have become larger. The backup labels move first, the regions grow second
 * and the filesystem third, each in one atomic switch. So after a crash the volume is whole at either size, and running
 * it again finishes.
 */

import { Examination } from '../../fsck/examine.js';
import { dropResizeInode } from '../../fsck/reserved-inodes.js';
import type { Survey } from '../../fsck/survey.js';
import { usableBlocks } from '../../mkfs/ext4.js';
import { newBlocks, overlaps } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { formatBlocks } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { hasFeature, setFeature } from '../ext4/features.js';
import { Geometry } from '../ext4/geometry.js';
import { BLOCK_UNINIT, descriptorIn, INODE_UNINIT, sealDescriptor } from '../ext4/group.js';
import { writeBackups } from '../fs/backups.js';
import { openFilesystem } from '../fs/open.js';
import { adoptedDriveOf } from '../volume/adopted-drive.js';
import type { Machine } from '../volume/host.js';
import { homeBlocksOf } from '../volume/label.js';
import { dataRegions, MAX_VOLUME_BLOCKS } from '../volume/layout.js';
import type { Drive } from '../volume/roster.js';
import { tierLayoutOf, Volume } from '../volume/volume.js';
import { commitBlocks } from './transaction.js';
import { readWholeRoster, relabel } from './tune.js';

function withVolume<T>(drives: readonly Drive[], machine: Machine, work: (volume: Volume) => Promise<T>): Promise<T> {
  return Volume.with(drives, { ...machine, discreet: 'ifSet', degraded: 'ifKnown', noOdsc: true }, work);
}

async function growLabels(drives: readonly Drive[], machine: Machine): Promise<void> {
  const before = await readWholeRoster(drives, machine);
  const { raid, driveCount, data, map } = before.shared;
  const adopted = adoptedDriveOf(before);
  if (adopted) {
    // Its home area is the whole drive, and its labels stay where they are.
    const count = Math.min(MAX_VOLUME_BLOCKS, adopted.drive.blockCount);
    if (count > data.count) await relabel(before, machine, { data: { ...data, count } });
    return;
  }
  const driveBlocks = Math.min(
    MAX_VOLUME_BLOCKS / driveCount,
    ...before.members.slice(0, driveCount).map((member) => member?.device.blockCount ?? Infinity),
  );
  const regions = dataRegions(raid, driveCount, data.start, Math.floor(driveBlocks));
  if (regions.data.count <= data.count) return;
  // The old map must stay whole until every label has switched.
  if (raid > 0 && overlaps(regions.map, map.start, map.count))
    throw new Refusal(
      `each drive must grow by more than its map, which takes ${formatBlocks(regions.map.count)}; enlarge them further`,
    );

  await withVolume(drives, machine, async ({ members, tiers, dcd, label }) => {
    await members.extend();
    const layout = tierLayoutOf({ ...label, ...regions });
    if (!tiers || !layout) return;
    // Nothing may change the map between its copy and the switch.
    await dcd?.drain();
    await tiers.abandon();
    await tiers.sync();
    await tiers.copyMapTo(layout);
  });
  await relabel(await readWholeRoster(drives, machine), machine, regions);
}

/** Each new group holds its own tables. Descriptors that no longer fit after the superblock go among the new groups. */
async function addGroups(survey: Survey, blockCount: number): Promise<void> {
  const { superblock, geometry: old, workspace } = survey;
  const groupCount = Math.ceil(blockCount / old.blocksPerGroup);
  if (hasFeature(superblock, 'resize_inode')) await dropResizeInode(survey);
  if (groupCount > old.descriptorBlocks * old.descriptorsPerBlock && !hasFeature(superblock, 'meta_bg')) {
    setFeature(superblock, 'meta_bg');
    superblock.firstMetaGroup = old.descriptorBlocks;
  }
  // The new inode tables are left unwritten, which only a descriptor with a checksum may say.
  if (!old.hasLazyGroups) setFeature(superblock, 'uninit_bg');
  Object.assign(superblock, { blockCount, inodeCount: groupCount * old.inodesPerGroup, overheadBlocks: 0 });
  await survey.saveSuperblock();

  const geometry = new Geometry(superblock);
  const blocks = [...survey.descriptorBlocks];
  for (let group = old.groupCount; group < groupCount; group++) {
    const index = Math.floor(group / old.descriptorsPerBlock);
    blocks[index] ??= newBlocks();
    const { start, count } = geometry.leadingRun(group);
    const descriptor = descriptorIn(blocks[index], group, geometry);
    const places = { blockBitmap: start + count, inodeBitmap: start + count + 1, inodeTable: start + count + 2 };
    Object.assign(descriptor, places, {
      flags: BLOCK_UNINIT | INODE_UNINIT,
      freeInodes: old.inodesPerGroup,
      unusedInodes: old.inodesPerGroup,
    });
    sealDescriptor(descriptor, group, geometry);
  }
  const firstChanged = old.hasLazyGroups ? old.groupCount : 0;
  for (let group = firstChanged; group < old.groupCount; group++)
    sealDescriptor(survey.descriptor(group), group, geometry);
  for (let index = Math.floor(firstChanged / old.descriptorsPerBlock); index < blocks.length; index++)
    await workspace.write(geometry.descriptorBlock(index), blocks[index]);
}

/** What lies in the new space is written directly, and what changes in the old space is one transaction. */
async function switchOver(
  device: BlockDevice,
  examination: Examination,
  old: Geometry,
  machine: Machine,
): Promise<void> {
  const changes = [...examination.changes];
  for (const [block, data] of changes) if (block >= old.blockCount) await device.write(block, data);
  await device.order();
  const inOldSpace = changes.filter(([block]) => block < old.blockCount);
  await commitBlocks(device, old, inOldSpace, machine.environment);
}

/** Inode numbers have 32 bits, and without the feature `64bit` so have block numbers. */
function mostBlocksOf({ inodesPerGroup, blocksPerGroup, descriptorBytes }: Geometry): number {
  const byInodes = Math.floor((2 ** 32 - 1) / inodesPerGroup) * blocksPerGroup;
  return descriptorBytes === 64 ? byInodes : Math.min(byInodes, 2 ** 32 - 1);
}

async function growFilesystem(
  { device, roster }: Volume,
  machine: Machine,
): Promise<{ fromBlocks: number; toBlocks: number }> {
  await (await openFilesystem(device, machine.environment, { overLog: true })).close();
  const examination = new Examination(device, machine.environment, { hiddenRuns: adoptedDriveOf(roster)?.hiddenRuns });
  await examination.check();
  if (examination.findings.all.length > 0)
    throw new Refusal('the filesystem has problems; repair them with fsck.dcdfs -fy first');
  const survey = examination.survey as Survey;
  const old = survey.geometry;
  const toBlocks = Math.max(
    old.blockCount,
    usableBlocks(Math.min(device.blockCount, mostBlocksOf(old)), old.blocksPerGroup, old.inodesPerGroup),
  );
  if (toBlocks > old.blockCount) {
    await addGroups(survey, toBlocks);
    // The checker works out the new bitmaps and counts, and shows that the result is sound.
    await examination.check();
    await switchOver(device, examination, old, machine);
  }
  // Not before the switch, or fsck would believe them. And also when an earlier run was cut short after it.
  const { geometry, superblock, descriptorBlocks } = examination.survey as Survey;
  await writeBackups(device, geometry, superblock, descriptorBlocks);
  return { fromBlocks: old.blockCount, toBlocks };
}

/** Returns the size of the filesystem, or of a raw volume, before and after. */
export async function grow(
  drives: readonly Drive[],
  machine: Machine,
): Promise<{ fromBlocks: number; toBlocks: number }> {
  const { shared } = await readWholeRoster(drives, machine);
  await growLabels(drives, machine);
  return withVolume(drives, machine, async (volume) =>
    shared.isRaw
      ? { fromBlocks: homeBlocksOf(shared), toBlocks: volume.device.blockCount }
      : growFilesystem(volume, machine),
  );
}
