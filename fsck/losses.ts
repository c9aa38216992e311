/** Works out what some lost blocks cost, and mends those that cost nothing. */
import { BLOCK_BYTES, runsOf } from '../src/base/blocks.js';
import { Damage } from '../src/base/errors.js';
import { plural } from '../src/base/text.js';
import { type BlockDevice, readBlocks } from '../src/device/block-device.js';
import { type ConfirmLoss, Salvaged } from '../src/device/salvage.js';
import { writeBackups } from '../src/fs/backups.js';
import { adoptedDriveOf } from '../src/volume/adopted-drive.js';
import type { Volume } from '../src/volume/volume.js';
import { Examination } from './examine.js';
import type { ByteRange } from './findings.js';
import { type DamagedFile, damagedFilesOf, LostData } from './lost-data.js';
import type { Survey } from './survey.js';

export interface Losses {
  damagedFiles: DamagedFile[];
  /** The filesystem's own structures are hit, or were damaged before. */
  needsFsck: boolean;
  /** Why not even fsck could repair them. */
  beyondRepair?: string;
  /** Lost blocks that no file needs, and for which the rest of the filesystem shows what to write. */
  harmless: number[];
  mendHarmless(device: BlockDevice): Promise<void>;
}

export function byteRangesOf(blocks: Iterable<number>): ByteRange[] {
  return runsOf(blocks).map(({ start, count }) => ({ offset: start * BLOCK_BYTES, length: count * BLOCK_BYTES }));
}

/** Checks the filesystem in memory. The volume must stand still meanwhile. */
export async function assessLosses(volume: Volume, lost: readonly number[], confirmLoss: ConfirmLoss): Promise<Losses> {
  const lostData = new LostData(lost);
  const known = { lostData, wasInUse: volume.label.isInUse, hiddenRuns: adoptedDriveOf(volume.roster)?.hiddenRuns };
  const examination = new Examination(new Salvaged(volume.uncached, confirmLoss), volume.environment, known);
  const beyondRepair = await examineToTheEnd(examination);
  const findings = examination.findings.withPaths();
  const needsFsck = beyondRepair !== undefined || findings.some(({ lostBytes }) => !lostBytes);
  const harmless = needsFsck ? [] : lost.filter((block) => !lostData.ofFiles.has(block));

  const mendHarmless = async (target: BlockDevice): Promise<void> => {
    const { geometry, superblock, descriptorBlocks, workspace } = examination.survey as Survey;
    const isBackup = (block: number): boolean => {
      const { start, count } = geometry.leadingRun(geometry.groupOfBlock(block));
      return start > 0 && block < start + count;
    };
    for (const block of harmless) await target.write(block, await readBlocks(workspace, block));
    if (harmless.some(isBackup)) await writeBackups(target, geometry, superblock, descriptorBlocks);
    await target.sync();
  };
  return { damagedFiles: damagedFilesOf(findings), needsFsck, beyondRepair, harmless, mendHarmless };
}

/** Returns why the filesystem is beyond repair, if it is. */
export async function examineToTheEnd(examination: Examination): Promise<string | undefined> {
  try {
    await examination.replay();
    await examination.check();
    return undefined;
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
    return error.message;
  }
}

/** A structure for which zeros are right, such as a table of free inodes, needs no repair but would stay unreadable. */
export async function rewriteUnreadable(examination: Examination, unreadable: ReadonlySet<number>): Promise<void> {
  const { metadata, workspace, findings } = examination.survey as Survey;
  const blocks = [...unreadable].filter((block) => metadata.overlaps(block, 1));
  if (blocks.length === 0) return;
  findings.add('safe', `the drive cannot give ${plural(blocks.length, 'block')} of metadata`, 'write them again');
  for (const block of blocks) await workspace.write(block, await readBlocks(workspace, block));
}
