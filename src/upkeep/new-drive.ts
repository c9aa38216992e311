/** Opens the image or device that `dcdfs replace` is to overwrite. */
import fs from 'node:fs';
import { Target } from '../../mkfs/target.js';
import { isExpected } from '../base/errors.js';
import { FileDevice } from '../device/file-device.js';
import { identityOf } from '../os/block-devices.js';
import { readLabel, refuseHiddenMember } from '../volume/find-label.js';
import type { Label } from '../volume/label.js';
import type { NewDrive } from './replace.js';

/** A drive whose first block is no label may belong to something else by now. */
async function labelOf(path: string): Promise<Label | undefined> {
  if (!fs.existsSync(path)) return undefined;
  const device = FileDevice.open(path, { readOnly: true });
  try {
    const { label, isMarked } = await readLabel(device, path);
    return isMarked ? label : undefined;
  } catch (error) {
    if (isExpected(error)) return undefined;
    throw error;
  } finally {
    device.close();
  }
}

/** `keep` is given the open file once it is written to. If it never is, an image that was made for it is removed. */
export async function withNewDrive<T>(
  path: string,
  { force = false, keep }: { force?: boolean; keep: (device: FileDevice) => void },
  work: (drive: NewDrive) => Promise<T>,
): Promise<T> {
  const label = await labelOf(path);
  const target = await Target.open(path, { mayCreate: true, force: force || label !== undefined });
  const { device } = target;
  let isKept = false;
  const drive: NewDrive = {
    name: path,
    device,
    label,
    isBlank: false,
    async prepare(blockCount, flushzone) {
      target.planSize(blockCount);
      await target.prepare();
      // Not every host can punch holes.
      drive.isBlank = !device.isBlockDevice && device.dataRuns({ start: 0, count: blockCount }).next().done === true;
      await device.allocate(flushzone);
      keep(device);
      isKept = true;
    },
  };
  try {
    if (!force && !label) await refuseHiddenMember(device, path);
    return await work(drive);
  } finally {
    if (!isKept) target.abort();
  }
}

/** A drive has many names. This gives the one that the volume knows it by, if it is among these. */
export function knownNameOf(path: string, drives: readonly { name: string }[]): string {
  return drives.find(({ name }) => identityOf(name) === identityOf(path))?.name ?? path;
}
