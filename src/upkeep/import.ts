/**
 * Makes a volume around a copy of an ext4 image. In the copy of a sound one the journal is replayed, as a mount by
 * Linux would do. A damaged one is taken as it is, for fsck.dcdfs to repair.
 */

import fs from 'node:fs';
import { Examination } from '../../fsck/examine.js';
import { type MkfsRequest, mkfs } from '../../mkfs/mkfs.js';
import { mergeRuns } from '../base/blocks.js';
import { Damage, Refusal } from '../base/errors.js';
import { type Progress, plural } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { copyRuns } from '../device/copy.js';
import { FileDevice } from '../device/file-device.js';
import { hasFeature, lacksUsualFeatures } from '../ext4/features.js';
import type { Superblock } from '../ext4/superblock.js';
import { lock } from '../volume/drive-lock.js';
import { onThisMachine, refuseRepeats, splitVolume, VolumeFiles } from '../volume/files.js';
import { homeBlocksOf, type SharedFields } from '../volume/label.js';
import { grow } from './grow.js';
import { describeExt4, type Source, unsupportedRefusal } from './plain-ext4.js';

/** Returns what is wrong with the filesystem, if anything is. */
async function findDamage(examination: Examination): Promise<string | undefined> {
  try {
    await examination.replay();
    await examination.check();
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
    return error.message;
  }
  const { length } = examination.findings.all;
  return length > 0 ? `it has ${plural(length, 'problem')}` : undefined;
}

function needsFormat2(superblock: Superblock, examination: Examination, { isSound }: { isSound: boolean }): boolean {
  if (lacksUsualFeatures(superblock) || hasFeature(superblock, 'uninit_bg')) return true;
  if (examination.hasIndirectBlocks) return true;
  return !isSound && (examination.wasLeftByLinux || hasFeature(superblock, 'orphan_present'));
}

async function copyImage(
  source: Source & { device: FileDevice },
  volume: string,
  request: MkfsRequest,
  progress?: Progress,
): Promise<{ label: SharedFields; superblock: Superblock; damage?: string }> {
  const { device } = source;
  const superblock = await describeExt4(source);
  const examination = new Examination(device, onThisMachine().environment, { isFromLinux: true });
  const damage = await findDamage(examination);
  if (examination.unsupported) throw unsupportedRefusal(source, examination.unsupported);
  const isSound = damage === undefined;
  // What lies past the end of a filesystem that was shrunk includes its old backup superblocks.
  const wanted = { start: 0, count: isSound ? superblock.blockCount : device.blockCount };
  const populate = async (home: BlockDevice, isBlank: boolean): Promise<void> => {
    const runs = isBlank ? mergeRuns([...device.dataRuns(wanted)]) : [wanted];
    await copyRuns(device, home, runs, { skipsZeros: isBlank, progress });
    if (isSound) await examination.apply(home);
  };
  const hasOtherExt4 = needsFormat2(superblock, examination, { isSound });
  const contents = { homeBlocks: wanted.count, hasOtherExt4, populate };
  const label = await mkfs(volume, { name: superblock.volumeName, ...request }, contents);
  return { label, superblock, damage };
}

/** Returns the new label, and what the user should know. The filesystem grows into drives whose size the user chose. */
export async function importImage(
  image: string,
  volume: string,
  request: MkfsRequest,
  progress?: Progress,
): Promise<{ label: SharedFields; notes: string[] }> {
  const drives = splitVolume(volume);
  refuseRepeats([image, ...drives]);
  const isSizeChosen = request.sizeBytes !== undefined || drives.every((drive) => fs.existsSync(drive));
  const device = FileDevice.open(image, { readOnly: true });
  let copied: Awaited<ReturnType<typeof copyImage>>;
  try {
    await lock(device, { shared: true });
    if (!device.claim()) throw new Refusal(`${image} is in use by the kernel; unmount it first`);
    copied = await copyImage({ name: image, device, purpose: 'imported' }, volume, request, progress);
  } finally {
    device.close();
  }

  const { label, superblock, damage } = copied;
  const hasRoom = isSizeChosen && homeBlocksOf(label) > superblock.blockCount;
  if (damage) {
    const then = hasRoom ? ', and then give it the rest of the volume with dcdfs grow' : '';
    return { label, notes: [`the filesystem is damaged (${damage}); repair the copy with fsck.dcdfs -fy${then}`] };
  }
  const members = [volume, ...(request.logDevice ? [request.logDevice] : [])].join(':');
  if (hasRoom) await VolumeFiles.with(members, 'write', (files) => grow(files.drives, onThisMachine()));
  return { label, notes: [] };
}
