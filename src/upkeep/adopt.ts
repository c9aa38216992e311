/**
 * Turns an ext4 into a volume where it lies.
 *
 * | step                                           | a power cut then leaves                     |
 * |------------------------------------------------|---------------------------------------------|
 * | check the filesystem, and plan                 | ext4, untouched                             |
 * | make the volume in free blocks                 | ext4, with only free blocks changed         |
 * | mark the superblock: one sector                | ext4, or a drive that asks for adopt again  |
 * | replay the journal, take the blocks, mark more | a drive that asks for adopt again           |
 * | note in the deeds that it is done              | that, or the volume                         |
 */
import { Examination } from '../../fsck/examine.js';
import { describeProblem } from '../../fsck/findings.js';
import type { Survey } from '../../fsck/survey.js';
import { formatVolume } from '../../mkfs/format.js';
import { sum } from '../base/blocks.js';
import { Damage, Refusal } from '../base/errors.js';
import { type Progress, plural } from '../base/text.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { hasFeature } from '../ext4/features.js';
import { Geometry } from '../ext4/geometry.js';
import { STATE_ERRORS, type Superblock } from '../ext4/superblock.js';
import { findJournal, readSuperblock } from '../fs/open.js';
import { recoverJournal } from '../journal/recovery.js';
import { openAdopted, unfinishedRefusal } from '../volume/adopted.js';
import { AdoptedDrive } from '../volume/adopted-drive.js';
import { deedBlocksIn, SECTOR_BYTES, Stage } from '../volume/adoption-format.js';
import type { Machine } from '../volume/host.js';
import { checkName, type SharedFields } from '../volume/label.js';
import { planAdoption, type Sizes, type Wishes } from './adoption-plan.js';
import { Handover } from './handover.js';
import { markInBitmaps } from './hide.js';
import { describeExt4, type Source, unsupportedRefusal } from './plain-ext4.js';
import { commitBlocks } from './transaction.js';

export interface AdoptOptions extends Machine, Wishes {
  name?: string;
  dryRun?: boolean;
  progress?: Progress;
}

export interface Adoption {
  sizes: Sizes;
  /** In how many stretches the regions lie. */
  runCount: number;
  takenBlocks: number;
  /** These two are as the filesystem was found, and unknown when an earlier run was cut short. */
  freeBlocks?: number;
  replayedBlocks?: number;
  /** Undefined after a dry run. */
  label?: SharedFields;
}

/** Refuses all but a sound filesystem. Free blocks are about to be overwritten, so the bitmaps' word is not enough. */
async function examine(source: Source, { environment, progress }: AdoptOptions): Promise<Examination> {
  const { name, device } = source;
  const refuse = (what: string): Refusal =>
    new Refusal(`${name} cannot be adopted, because ${what}; run 'e2fsck -f ${name}' first`);
  const superblock = await describeExt4(source);
  if (superblock.state & STATE_ERRORS) throw refuse('Linux has noted errors in it');
  if (deedBlocksIn(superblock).some((block) => block !== 0))
    throw unsupportedRefusal(source, { reason: 'its superblock names a snapshot' });
  const examination = new Examination(device, environment, { isFromLinux: true });
  try {
    await examination.replay();
    await examination.check(progress);
  } catch (error) {
    throw error instanceof Damage ? refuse(`it is damaged (${error.message})`) : error;
  }
  if (examination.unsupported) throw unsupportedRefusal(source, examination.unsupported);
  const findings = examination.findings.withPaths();
  if (findings.length > 0) {
    const first = describeProblem(findings[0]);
    throw refuse(`it is damaged (${plural(findings.length, 'problem')}, starting with ${first})`);
  }
  if (examination.changes.size > sum(examination.journalRuns.map(({ count }) => count)) / 2)
    throw refuse('it has too many orphans');
  return examination;
}

function plan(name: string, examination: Examination, wishes: Wishes): ReturnType<typeof planAdoption> {
  const { claimed, superblock } = examination.survey as Survey;
  // The replay may still write to a block that a later transaction freed.
  for (const block of examination.journaledBlocks) claimed.add(block, 1);
  const { blockCount, reservedBlocks } = superblock;
  return planAdoption(name, { blockCount, reservedBlocks, freeRuns: claimed.gaps() }, wishes);
}

async function makeVolume(
  source: Source,
  adopted: AdoptedDrive,
  { sizes, superblock }: { sizes: Sizes; superblock: Superblock },
  { name = superblock.volumeName, workload, environment }: AdoptOptions,
): Promise<void> {
  const none = { start: 0, count: 0 };
  const odsc = { start: 1, count: sizes.odsc };
  const flushzone = { start: odsc.start + odsc.count, count: sizes.flushzone };
  const log = { start: flushzone.start + flushzone.count, count: sizes.log };
  const data = { start: adopted.homeStart, count: superblock.blockCount };
  const regions = { odsc, flushzone, log, data, map: none, logDeviceFlushzone: none };
  const request = { ...regions, raid: 0, driveCount: 1, isRaw: false, hasOtherExt4: true, name, workload };
  await adopted.allocate(flushzone);
  await formatVolume([{ name: source.name, device: adopted }], request, environment, async () => {});
}

/** Does what a mount by Linux would have done first. `examination` saves checking the filesystem a second time. */
async function settle(home: BlockDevice, { environment }: Machine, examination?: Examination): Promise<void> {
  const geometry = new Geometry(await readSuperblock(home));
  await recoverJournal(await findJournal(home, geometry));
  const superblock = await readSuperblock(home);
  let checked = examination;
  if (!checked && (hasFeature(superblock, 'needs_recovery') || hasFeature(superblock, 'orphan_present'))) {
    checked = new Examination(home, environment, { isFromLinux: true });
    await checked.replay();
    await checked.check();
    if (checked.findings.all.length > 0) throw new Damage(checked.findings.all[0].what);
  }
  if (checked) await commitBlocks(home, geometry, checked.changes, environment);
}

/** Everything after the switch. */
export async function finishAdoption(handover: Handover, examination?: Examination): Promise<void> {
  const { adopted, machine } = handover;
  await handover.withVolume(async ({ device }) => {
    await settle(device, machine, examination);
    await markInBitmaps(device, adopted.hiddenRuns, { isUsed: true }, machine.environment);
  });
  await handover.setTheRest({ isMarked: true });
  await handover.enter(Stage.Adopted);
}

function describe({ hiddenRuns }: AdoptedDrive, sizes: Sizes): Adoption {
  return { sizes, runCount: hiddenRuns.length, takenBlocks: sum(hiddenRuns.map(({ count }) => count)) };
}

async function resume(name: string, adopted: AdoptedDrive, options: AdoptOptions): Promise<Adoption> {
  const { stage } = adopted.deed;
  if (stage === Stage.Releasing) throw unfinishedRefusal(name, stage);
  if (stage === Stage.Adopted) throw new Refusal(`${name} is adopted already; mount it with dcdfs mount`);
  const handover = await Handover.open(name, adopted, options);
  const { label } = handover;
  const adoption = describe(adopted, {
    log: label.log.count,
    flushzone: label.flushzone.count,
    odsc: label.odsc.count,
  });
  if (options.dryRun) return adoption;
  await finishAdoption(handover);
  return { ...adoption, label };
}

export async function adopt(name: string, drive: BlockDevice, options: AdoptOptions): Promise<Adoption> {
  checkName(options.name ?? '');
  const begun = await openAdopted(drive, name);
  if (begun) return resume(name, begun, options);

  const source: Source = { name, device: drive, purpose: 'adopted' };
  const examination = await examine(source, options);
  const { superblock } = examination.survey as Survey;
  const { sizes, places, freeBlocks } = plan(name, examination, options);
  const bootSector = (await readBlocks(drive, 0)).subarray(0, SECTOR_BYTES);
  const { blocksPerGroup } = superblock;
  const adopted = new AdoptedDrive(drive, { ...places, stage: Stage.Adopting, blocksPerGroup, bootSector });
  const adoption = { ...describe(adopted, sizes), freeBlocks, replayedBlocks: examination.replayedBlocks };
  if (options.dryRun) return adoption;

  await makeVolume(source, adopted, { sizes, superblock }, options);
  const handover = await Handover.open(name, adopted, options);
  await handover.writeTables();
  await handover.enter(Stage.Adopting);
  await handover.setPrimary({ isMarked: true });
  await finishAdoption(handover, examination);
  return { ...adoption, label: handover.label };
}
