/** Checks where each group's bitmaps and inode table lie. Those never move, so a backup descriptor knows them. */

import { blockAt, newBlocks, range, runsOf } from '../src/base/blocks.js';
import { Damage } from '../src/base/errors.js';
import { readBlocks } from '../src/device/block-device.js';
import { tryRead } from '../src/device/salvage.js';
import { type Descriptor, descriptorCrc, descriptorIn, isDescriptorSound, tableRuns } from '../src/ext4/group.js';
import { INODE_BYTES, INODES_PER_BLOCK, InodeStruct, isInodeSealed } from '../src/ext4/inode.js';
import type { Survey } from './survey.js';

const placesOf = ({ blockBitmap, inodeBitmap, inodeTable }: Descriptor) => ({ blockBitmap, inodeBitmap, inodeTable });

async function readBackups(survey: Survey, index: number): Promise<Buffer[]> {
  const copies: Buffer[] = [];
  for (const block of survey.geometry.descriptorBackups(index).slice(0, 2)) {
    const data = newBlocks();
    if (await tryRead(survey.workspace, block, data)) copies.push(data);
  }
  return copies;
}

/** The number of inodes at the start of a table that pass their checksums. */
async function evidenceFor(survey: Survey, group: number, { inodeTable }: Descriptor): Promise<number> {
  if (!survey.geometry.holds(inodeTable, 1)) return -1;
  const block = await readBlocks(survey.workspace, inodeTable);
  return range(INODES_PER_BLOCK).filter((index) => {
    const inode = InodeStruct.at(block, index * INODE_BYTES);
    return isInodeSealed(inode, survey.seedOf(group * survey.geometry.inodesPerGroup + index + 1, inode));
  }).length;
}

/** Claims the metadata of every group. Returns the groups whose other fields cannot be believed. */
export async function checkDescriptors(survey: Survey): Promise<Set<number>> {
  const { geometry, workspace, findings } = survey;
  for (const { start, count } of runsOf(
    range(geometry.descriptorBlocks).map((index) => geometry.descriptorBlock(index)),
  )) {
    const data = await readBlocks(workspace, start, count);
    for (const index of range(count)) survey.descriptorBlocks.push(blockAt(data, index));
  }
  for (let group = 0; group < geometry.groupCount; group++) {
    const { start, count } = geometry.leadingRun(group);
    if (start + count > geometry.blockCount) throw new Damage(`group ${group} is too short for its backups`);
    survey.claimMetadata(start, count);
  }

  const doubted = new Set<number>();
  let backups: Buffer[] = [];
  for (let group = 0; group < geometry.groupCount; group++) {
    if (group % geometry.descriptorsPerBlock === 0)
      backups = await readBackups(survey, group / geometry.descriptorsPerBlock);
    const descriptor = survey.descriptor(group);
    const backup = backups
      .map((block) => descriptorIn(block, group, geometry))
      .find((copy) => isDescriptorSound(copy, group, geometry));
    const differs = backup && JSON.stringify(placesOf(backup)) !== JSON.stringify(placesOf(descriptor));
    const isMisplaced =
      differs && (await evidenceFor(survey, group, backup)) >= (await evidenceFor(survey, group, descriptor));
    if (isMisplaced || descriptor.checksum !== descriptorCrc(descriptor, group, geometry)) {
      findings.add(
        'unsafe',
        `the descriptor of group ${group} is damaged`,
        isMisplaced ? 'restore it from a backup' : 'recompute it',
      );
      if (isMisplaced) Object.assign(descriptor, placesOf(backup));
      doubted.add(group);
    }
    for (const { start, count } of tableRuns(descriptor, geometry)) {
      if (!geometry.holds(start, count) || survey.metadata.overlaps(start, count)) {
        throw new Damage(
          `the tables of group ${group} cannot be found: its descriptor and the backups of it are damaged`,
        );
      }
      survey.claimMetadata(start, count);
    }
  }
  return doubted;
}
