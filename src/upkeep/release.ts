/**
 * Turns an adopted volume back into plain ext4.
 *
 * | step                                              | a power cut then leaves                       |
 * |---------------------------------------------------|-----------------------------------------------|
 * | check the filesystem                              | the volume, untouched                         |
 * | replay the log and the journal, finish orphans    | the volume                                    |
 * | note in the deeds that it has begun               | that, or a drive that asks for release again  |
 * | free the blocks, empty the log, unmark the backups | a drive that asks for release again           |
 * | unmark the superblock: one sector                 | that, or ext4                                 |
 */
import { fsck } from '../../fsck/fsck.js';
import { ExitCode } from '../../fsck/outcome.js';
import { sum } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Progress } from '../base/text.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { Geometry } from '../ext4/geometry.js';
import { withoutJournalFeatures } from '../ext4/jbd2.js';
import { EXT4_MAGIC, type Superblock } from '../ext4/superblock.js';
import { findJournal, openFilesystem, readSuperblock } from '../fs/open.js';
import { recoverJournal } from '../journal/recovery.js';
import { openAdopted } from '../volume/adopted.js';
import { Stage } from '../volume/adoption-format.js';
import type { Machine } from '../volume/host.js';
import { type Drive, readRoster } from '../volume/roster.js';
import { finishAdoption } from './adopt.js';
import { Handover } from './handover.js';
import { markInBitmaps } from './hide.js';

type ReleaseOptions = Machine & { progress?: Progress };

async function refuseUnadopted(drives: readonly Drive[]): Promise<never> {
  const [{ name, device }] = drives;
  const isExt4 =
    !(device instanceof Error) && device.blockCount > 0 && (await readSuperblock(device)).magic === EXT4_MAGIC;
  if (isExt4) throw new Refusal(`${name} is plain ext4 already; there is nothing to release`);
  await readRoster(drives);
  throw new Refusal(`${name} was not adopted, so it cannot be released; dcdfs export writes its files as plain ext4`);
}

/** Once the release has begun, fsck can no longer open the drive. */
async function refuseDamaged({ name, adopted }: Handover, options: ReleaseOptions): Promise<void> {
  const { code } = await fsck([{ name, device: adopted }], { ...options, force: true });
  if (code !== ExitCode.Clean)
    throw new Refusal(`${name} has problems; repair them with 'fsck.dcdfs -fy ${name}' first`);
}

async function giveBack(home: BlockDevice, { adopted, machine }: Handover): Promise<void> {
  const journal = await findJournal(home, new Geometry(await readSuperblock(home)));
  await recoverJournal(journal);
  await markInBitmaps(home, adopted.hiddenRuns, { isUsed: false }, machine.environment);
  await home.write(journal.superblockAt, withoutJournalFeatures(await readBlocks(home, journal.superblockAt)));
}

/** Returns the superblock of the plain ext4, and the number of blocks that it got back. */
export async function release(
  drives: readonly Drive[],
  options: ReleaseOptions,
): Promise<{ superblock: Superblock; freedBlocks: number }> {
  const [{ name, device }] = drives;
  const adopted = drives.length === 1 && !(device instanceof Error) && (await openAdopted(device, name));
  if (!adopted) return refuseUnadopted(drives);
  const handover = await Handover.open(name, adopted, options);
  if (adopted.deed.stage === Stage.Adopting) await finishAdoption(handover);
  if (adopted.deed.stage === Stage.Adopted) {
    await refuseDamaged(handover, options);
    await handover.withVolume(async (volume) => {
      const filesystem = await openFilesystem(volume.device, options.environment, { overLog: true });
      await filesystem.close();
      await volume.dcd?.drain();
      if (volume.label.hasLostBlocks)
        throw new Refusal(
          `${name} has lost blocks, where plain ext4 would show older bytes; first restore or delete the files that dcdfs device-check lists`,
        );
    });
    if (protections.isOn('release-is-noted')) await handover.enter(Stage.Releasing);
  }
  await handover.withVolume((volume) => giveBack(volume.device, handover));
  await handover.setTheRest({ isMarked: false });
  await handover.setPrimary({ isMarked: false });
  const freedBlocks = sum(adopted.hiddenRuns.map(({ count }) => count));
  return { superblock: await readSuperblock(adopted.drive), freedBlocks };
}
