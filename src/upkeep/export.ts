/**
 * Writes a volume's filesystem as a plain ext4 image. Recovery happens in memory, so the volume stays untouched.
 * It always finishes with all that can be read, and says what is missing.
 */
import fs from 'node:fs';
import path from 'node:path';
import type { Examination } from '../../fsck/examine.js';
import type { ByteRange } from '../../fsck/findings.js';
import { openForExamination } from '../../fsck/fsck.js';
import { assessLosses, byteRangesOf, examineToTheEnd } from '../../fsck/losses.js';
import { type DamagedFile, damagedFilesOf, describeRanges } from '../../fsck/lost-data.js';
import type { Survey } from '../../fsck/survey.js';
import { meaningfulRuns, writtenRuns } from '../../fsck/used-blocks.js';
import { mergeRuns, type Run, runsOf } from '../base/blocks.js';
import { codeOf, messageOf, Refusal } from '../base/errors.js';
import type { Progress } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { copyRuns } from '../device/copy.js';
import { FileDevice } from '../device/file-device.js';
import { Overlay } from '../device/overlay.js';
import type { Salvaged } from '../device/salvage.js';
import { isSuperblockSealed, sealSuperblock } from '../ext4/superblock.js';
import { writeBackups } from '../fs/backups.js';
import { openFilesystem, readSuperblock } from '../fs/open.js';
import { syncFolderOf } from '../os/storage.js';
import { expectDrives } from '../volume/answering.js';
import type { Machine } from '../volume/host.js';
import type { Drive } from '../volume/roster.js';
import type { Volume } from '../volume/volume.js';
import { leaveOutHidden } from './hide.js';

export interface Exported {
  /** The filesystem, or the log or the labels below it, failed the check. */
  isDamaged: boolean;
  /** Some of its structures could not be read, so the image holds the filesystem as fsck would repair it. */
  isRepaired: boolean;
  damagedFiles: DamagedFile[];
  /** Losses that cannot be put down to a file. */
  otherLosses: string[];
  /** Where the image holds zeros, or a damaged copy, for what no drive could give. */
  lostBytes: ByteRange[];
}

interface Opened {
  volume: Volume;
  examination: Examination;
  salvaged: Salvaged;
}

/** What to copy. */
interface Plan {
  source: BlockDevice;
  runs: Run[];
  isRepaired: boolean;
  beyondRepair?: string;
}

/** The filesystem as a mount would leave it. Damage stays for other tools to judge, unless there are gaps in it. */
async function planFilesystem({ volume, examination, salvaged }: Opened, machine: Machine): Promise<Plan> {
  const beyondRepair = await examineToTheEnd(examination);
  const isSound = beyondRepair === undefined && examination.findings.all.length === 0;
  const isRepaired = beyondRepair === undefined && !isSound && salvaged.unreadable.size > 0;
  const source = new Overlay(isRepaired ? examination.workspace : examination.replayed, salvaged.blockCount);
  const survey = examination.survey as Survey;
  if (isRepaired) await writeBackups(source, survey.geometry, survey.superblock, survey.descriptorBlocks);
  if ((isSound || isRepaired) && (await readSuperblock(source)).lastOrphan !== 0) await finishOrphans(source, machine);
  if (isSound || isRepaired) await leaveOutHidden(source, volume, survey);
  await nameFilesystem(source, volume.label.name);
  if (isSound) return { source, runs: meaningfulRuns(survey, examination.journalRuns), isRepaired };

  const overlays = [examination.replayed, source, ...(isRepaired ? [examination.workspace] : [])];
  const changed = overlays.flatMap(({ changed }) => [...changed.keys()]).filter((block) => block < source.blockCount);
  return {
    source,
    runs: [...(await writtenRuns(volume)), ...runsOf([...changed, ...examination.journaledBlocks])],
    isRepaired,
    beyondRepair,
  };
}

async function finishOrphans(device: BlockDevice, { environment }: Machine): Promise<void> {
  const filesystem = await openFilesystem(device, environment, {});
  await filesystem.close();
}

async function nameFilesystem(device: BlockDevice, name: string): Promise<void> {
  const superblock = await readSuperblock(device);
  if (!isSuperblockSealed(superblock)) return;
  superblock.volumeName = name;
  sealSuperblock(superblock);
  await device.write(0, superblock.data);
}

/** The copy has come upon every lost block that matters, so only now can the files be named. */
async function listLosses({ volume, examination, salvaged }: Opened, plan: Plan): Promise<Exported> {
  const lost = [...salvaged.unreadable];
  const findings = examination.findings.withPaths();
  const assess = () => assessLosses(volume, lost, expectDrives(volume.members, 'some'));
  const damagedFiles =
    lost.length > 0 && !volume.label.isRaw ? (await assess()).damagedFiles : damagedFilesOf(findings);
  const unnamed = findings.filter(({ risk, path, ino }) => risk === 'lossy' && (path ?? ino) === undefined);
  const lostBytes = byteRangesOf(lost);
  const otherLosses = unnamed.map(({ what }) => what);
  if (plan.beyondRepair) otherLosses.push(plan.beyondRepair);
  if (volume.label.isRaw && lost.length > 0) otherLosses.push(`on the raw disk, ${describeRanges(lostBytes)}`);
  const isDamaged = findings.length > 0 || plan.beyondRepair !== undefined;
  return { isDamaged, isRepaired: plan.isRepaired, damagedFiles, otherLosses, lostBytes };
}

function createOutput(output: string): FileDevice {
  try {
    fs.closeSync(fs.openSync(output, 'wx', 0o600));
  } catch (error) {
    throw new Refusal(
      `cannot create an image in ${path.dirname(output)}: ${codeOf(error) === 'ENOENT' ? 'that folder does not exist' : messageOf(error)}`,
    );
  }
  return FileDevice.open(output, { readOnly: false });
}

function checkOutput(drives: readonly Drive[], output: string, options: { force?: boolean }): void {
  const existing = fs.statSync(output, { throwIfNoEntry: false });
  const isMember = ({ device }: Drive): boolean =>
    device instanceof FileDevice &&
    fs.fstatSync(device.fd).ino === existing?.ino &&
    fs.fstatSync(device.fd).dev === existing.dev;
  if (drives.some(isMember)) throw new Refusal(`${output} is part of the volume; export to another file`);
  if (existing && !existing.isFile()) throw new Refusal(`${output} is not a regular file; export to an image file`);
  if (existing && existing.size > 0 && !options.force)
    throw new Refusal(`${output} already exists; choose another name, or pass --force to replace it`);
}

/** The image gets its name only once it is whole. */
async function writeImage({ source, runs }: Plan, output: string, progress: Progress | undefined): Promise<void> {
  const partial = `${output}.${process.pid}.partial`;
  const image = createOutput(partial);
  try {
    image.resize(source.blockCount);
    await copyRuns(source, image, mergeRuns(runs), { skipsZeros: true, progress });
    await image.sync();
    fs.renameSync(partial, output);
    syncFolderOf(output);
  } finally {
    image.close();
    fs.rmSync(partial, { force: true });
  }
}

export async function exportImage(
  drives: readonly Drive[],
  output: string,
  options: Machine & { force?: boolean; progress?: Progress },
): Promise<Exported> {
  checkOutput(drives, output, options);
  const rescue = { ...options, acceptsShort: true };
  const opened = await openForExamination(drives, rescue, { needsDrives: 'some' });
  const { volume, salvaged } = opened;
  try {
    const plan = volume.label.isRaw
      ? { source: salvaged, runs: await writtenRuns(volume), isRepaired: false }
      : await planFilesystem(opened, options);
    await writeImage(plan, output, options.progress);
    return await listLosses(opened, plan);
  } finally {
    await volume.close();
  }
}
