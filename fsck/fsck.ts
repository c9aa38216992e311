/** fsck.dcdfs: the label, the DCD log, the journal and the filesystem. Nothing is written until the repair is agreed. */

import { Damage, Refusal } from '../src/base/errors.js';
import { type Progress, plural } from '../src/base/text.js';
import { Salvaged } from '../src/device/salvage.js';
import { isSuperblockSealed, STATE_CLEAN } from '../src/ext4/superblock.js';
import { writeBackups } from '../src/fs/backups.js';
import { openFilesystem, readSuperblock } from '../src/fs/open.js';
import { adoptedDriveOf } from '../src/volume/adopted-drive.js';
import { expectDrives } from '../src/volume/answering.js';
import type { Machine } from '../src/volume/host.js';
import type { Drive } from '../src/volume/roster.js';
import { Volume } from '../src/volume/volume.js';
import { checkDeeds, mendDeeds } from './deeds.js';
import { Examination } from './examine.js';
import { type Finding, Findings } from './findings.js';
import { rewriteUnreadable } from './losses.js';
import { LostData } from './lost-data.js';
import { checkLabels, ExitCode, type Outcome } from './outcome.js';
import type { Survey } from './survey.js';

export interface FsckOptions extends Machine {
  /** Check a volume that is marked as clean. */
  force?: boolean;
  /** Decides whether to make the repairs. Without it nothing is ever written. */
  approve?: (findings: Finding[]) => Promise<boolean>;
  progress?: Progress;
}

/** Opens a volume for reading only, past any damage in its log and any bad sector, and replays its journal in memory. */
export async function openForExamination(
  drives: readonly Drive[],
  machine: Machine,
  { needsDrives = 'every' }: { needsDrives?: 'every' | 'some' } = {},
): Promise<{ volume: Volume; examination: Examination; salvaged: Salvaged }> {
  const findings = new Findings();
  const damagedBlocks: number[] = [];
  const salvage = (what: string, blocks: number[]): void => {
    findings.add(
      blocks.length > 0 ? 'unsafe' : 'lossy',
      what,
      blocks.length > 0 ? 'mark them as lost' : 'keep all that is sound; the latest writes to some files may be lost',
    );
    for (const block of blocks) damagedBlocks.push(block);
  };
  const volume = await Volume.open(drives, { ...machine, readOnly: true, degraded: true, noOdsc: true, salvage });
  checkLabels(volume.roster.members, findings);
  const adopted = adoptedDriveOf(volume.roster);
  if (adopted) await checkDeeds(adopted, findings);
  const salvaged = new Salvaged(volume.device, expectDrives(volume.members, needsDrives));
  const known = {
    findings,
    wasInUse: volume.label.isInUse,
    lostData: new LostData(damagedBlocks),
    hiddenRuns: adopted?.hiddenRuns,
  };
  return { volume, salvaged, examination: new Examination(salvaged, machine.environment, known) };
}

/** Opens a volume to repair it. It stays marked as damaged until `work` has succeeded. */
async function repairing(
  drives: readonly Drive[],
  machine: Machine,
  work: (volume: Volume) => Promise<void>,
): Promise<void> {
  await mendDeeds(drives);
  const volume = await Volume.open(drives, {
    ...machine,
    discreet: 'ifSet',
    degraded: 'ifKnown',
    noOdsc: true,
    marksDamaged: true,
    salvage: () => {},
  });
  try {
    await work(volume);
    await volume.members.update({ needsCheck: false });
  } catch (error) {
    await volume.abandon();
    throw error;
  }
  await volume.close();
}

async function isMarkedClean(volume: Volume, { replayed, findings, wasLeftByLinux }: Examination): Promise<boolean> {
  const superblock = await readSuperblock(replayed);
  const isSound = isSuperblockSealed(superblock) && superblock.state === STATE_CLEAN;
  return isSound && !wasLeftByLinux && !volume.label.needsCheck && findings.all.length === 0;
}

async function usageLine({ workspace }: Examination): Promise<string> {
  const { inodeCount, freeInodes, blockCount, freeBlocks } = await readSuperblock(workspace);
  return `${inodeCount - freeInodes}/${inodeCount} files, ${blockCount - freeBlocks}/${blockCount} blocks`;
}

export async function fsck(drives: readonly Drive[], options: FsckOptions): Promise<Outcome> {
  const { volume, examination, salvaged } = await openForExamination(drives, options);
  const { needsCheck, isRaw } = volume.label;
  const notes = volume.roster.absence ? [`${volume.roster.absence}; run dcdfs replace`] : [];
  try {
    if (isRaw)
      throw new Refusal(`${drives[0].name} is a raw volume, without a dcdfs filesystem; use dcdfs device-check`);
    await examination.replay();
    const { replayedBlocks } = examination;
    if (replayedBlocks > 0)
      notes.push(`the journal holds ${plural(replayedBlocks, 'block')} to replay, as is usual after a crash`);
    if (!options.force && salvaged.unreadable.size === 0 && (await isMarkedClean(volume, examination))) {
      return { code: ExitCode.Clean, findings: [], summary: [...notes, `clean, ${await usageLine(examination)}`] };
    }
    await examination.check(options.progress);
    await rewriteUnreadable(examination, salvaged.unreadable);
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
    return {
      code: ExitCode.Unrepaired,
      findings: examination.findings.withPaths(),
      summary: [...notes, `cannot be repaired: ${error.message}`],
    };
  } finally {
    await volume.close();
  }

  const findings = examination.findings.withPaths();
  const usage = await usageLine(examination);
  if (findings.length === 0) {
    const { isTidied } = examination;
    if ((needsCheck || isTidied) && options.approve)
      await repairing(drives, options, async ({ device }) => (isTidied ? examination.apply(device) : undefined));
    if (needsCheck && !options.approve)
      notes.push('the volume is marked as damaged, but nothing is wrong; fsck.dcdfs -p clears the mark');
    return { code: ExitCode.Clean, findings, summary: [...notes, `no problems, ${usage}`] };
  }
  if (!(await options.approve?.(findings))) {
    return {
      code: ExitCode.Unrepaired,
      findings,
      summary: [...notes, `${plural(findings.length, 'problem')} left as found; fsck.dcdfs -y repairs them`],
    };
  }
  await repairing(drives, options, async ({ device }) => {
    await examination.apply(device);
    const { geometry, superblock, descriptorBlocks } = examination.survey as Survey;
    await writeBackups(device, geometry, superblock, descriptorBlocks);
    await (await openFilesystem(device, options.environment, { overLog: true })).close();
    await device.sync();
  });
  return {
    code: ExitCode.Repaired,
    findings,
    summary: [...notes, `${plural(findings.length, 'problem')} repaired, ${usage}`],
  };
}
