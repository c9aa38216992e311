/** Prepares a new drive for a volume that lacks one, and rebuilds onto it. */

import { wipeSignatures } from '../../mkfs/format.js';
import { Target } from '../../mkfs/target.js';
import { Refusal } from '../base/errors.js';
import type { Progress } from '../base/text.js';
import { FileDevice } from '../device/file-device.js';
import type { VolumeFiles } from '../volume/files.js';
import { readLabel } from '../volume/label.js';
import type { Volume } from '../volume/volume.js';

/** A drive that once was a member of this volume may be overwritten without --force. */
async function wasMember(path: string, volume: Volume): Promise<boolean> {
  let device: FileDevice | undefined;
  try {
    device = FileDevice.open(path, { readOnly: true });
    return (await readLabel(device, path)).label.uuid.equals(volume.label.uuid);
  } catch {
    return false;
  } finally {
    device?.close();
  }
}

async function enrol(volume: Volume, files: VolumeFiles, path: string, force: boolean): Promise<void> {
  const { rebuilder, label, members } = volume;
  if (!rebuilder) throw new Refusal('only a writable volume of several drives can have one replaced');
  if (members.present.some(({ name }) => name === path))
    throw new Refusal(`${path} is a working member of the volume; give a new drive`);
  rebuilder.placeFor(path, Infinity);
  files.release(path);
  const target = await Target.open(path, { mayCreate: true, force: force || (await wasMember(path, volume)) });
  try {
    if (target.blockCount === 0) target.planSize(rebuilder.neededBlocks);
    rebuilder.placeFor(path, target.blockCount);
    await target.prepare(label.flushzone);
    await wipeSignatures(target.device, label.odsc.start);
  } catch (error) {
    target.abort();
    throw error;
  }
  files.devices.push(target.device);
  await rebuilder.enrol(path, target.device);
}

/** Goes on with the rebuild if `path` is the drive that is being rebuilt. */
export async function replace(
  volume: Volume,
  files: VolumeFiles,
  path: string,
  force: boolean,
  progress: Progress,
): Promise<void> {
  const isResumed = volume.members.list[volume.label.rebuilding]?.name === path;
  if (!isResumed) await enrol(volume, files, path, force);
  await volume.rebuilder?.finish(progress);
}
