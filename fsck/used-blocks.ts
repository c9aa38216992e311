/** Which home blocks matter, from the widest answer to the narrowest. */
import { setStretches } from '../src/base/bitmap.js';
import { blocksFor, extendRuns, mergeRuns, type Run, runsOf } from '../src/base/blocks.js';
import { Damage } from '../src/base/errors.js';
import { readBlocks } from '../src/device/block-device.js';
import { Overlay } from '../src/device/overlay.js';
import { type ConfirmLoss, Salvaged } from '../src/device/salvage.js';
import { BLOCK_UNINIT, bitmapCrc, INODE_UNINIT } from '../src/ext4/group.js';
import { INODE_BYTES } from '../src/ext4/inode.js';
import { adoptedDriveOf, isOnFile } from '../src/volume/adopted-drive.js';
import type { Volume } from '../src/volume/volume.js';
import { checkDescriptors } from './descriptors.js';
import { Examination } from './examine.js';
import { checkSuperblock } from './superblock.js';
import { Survey } from './survey.js';

/** Everything that may hold data. In a damaged filesystem the bitmaps cannot say which blocks matter. */
export async function writtenRuns({ label, tiers, dcd, roster }: Volume): Promise<Run[]> {
  const runs = runsOf(dcd ? [...dcd.pendingHomeBlocks(), ...dcd.lostHomeBlocks()] : []);
  const drive = roster.members[0]?.device;
  if (tiers) for await (const { start, count } of tiers.usedRuns()) extendRuns(runs, start, count);
  else if (isOnFile(drive))
    for (const { start, count } of drive.dataRuns(label.data)) runs.push({ start: start - label.data.start, count });
  else runs.push({ start: 0, count: label.data.count });
  return runs;
}

/** What the bitmaps call allocated, found without a check. A group whose bitmap is bad counts whole. */
export async function allocatedRuns(volume: Volume, confirmLoss: ConfirmLoss): Promise<Run[]> {
  if (volume.label.isRaw) return mergeRuns(await writtenRuns(volume));
  try {
    const { survey, doubtedGroups } = await volume.gate.whileShut(() => locateBitmaps(volume, confirmLoss));
    const { geometry, claimed, workspace } = survey;
    for (let group = 0; group < geometry.groupCount; group++) {
      const { flags, blockBitmap, blockBitmapChecksum } = survey.descriptor(group);
      const isDoubted = doubtedGroups.has(group);
      if (flags & BLOCK_UNINIT && !isDoubted) continue;
      const whole = geometry.groupRun(group);
      const bitmap = await readBlocks(workspace, blockBitmap);
      const isSound = !isDoubted && bitmapCrc(bitmap, geometry.blocksPerGroup, geometry) === blockBitmapChecksum;
      for (const [from, to] of isSound ? setStretches(bitmap, whole.count) : [[0, whole.count]])
        claimed.add(whole.start + from, to - from);
    }
    for (const { start, count } of adoptedDriveOf(volume.roster)?.hiddenRuns ?? []) claimed.remove(start, count);
    return claimed.runs();
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
    return mergeRuns(await writtenRuns(volume));
  }
}

async function locateBitmaps({ uncached, environment }: Volume, confirmLoss: ConfirmLoss) {
  const examination = new Examination(new Salvaged(uncached, confirmLoss), environment);
  await examination.replay();
  const { findings } = examination;
  const workspace = new Overlay(examination.replayed);
  const superblock = await checkSuperblock(workspace, workspace.blockCount, findings);
  const survey = new Survey(workspace, superblock, findings, environment);
  return { survey, doubtedGroups: await checkDescriptors(survey) };
}

/** The blocks of a sound filesystem that mean something. Deleted data is not among them. */
export function meaningfulRuns(survey: Survey, journalRuns: readonly Run[]): Run[] {
  const { geometry, claimed } = survey;
  const unused = journalRuns.map(({ start, count }, index) =>
    index === 0 ? { start: start + 1, count: count - 1 } : { start, count },
  );
  for (let group = 0; group < geometry.groupCount; group++) {
    const { flags, blockBitmap, inodeBitmap, inodeTable, unusedInodes } = survey.descriptor(group);
    const usedBlocks = blocksFor((geometry.inodesPerGroup - unusedInodes) * INODE_BYTES);
    unused.push({ start: inodeTable + usedBlocks, count: geometry.tableBlocks - usedBlocks });
    if (flags & BLOCK_UNINIT) unused.push({ start: blockBitmap, count: 1 });
    if (flags & INODE_UNINIT) unused.push({ start: inodeBitmap, count: 1 });
  }
  for (const { start, count } of unused) claimed.remove(start, count);
  return claimed.runs();
}
