/** Opens the drives for a mount, with the allowances that mount(8) makes. */
import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { codeOf } from '../base/errors.js';
import { isBlockDevice } from '../os/block-devices.js';
import { findDrives, VolumeFiles } from '../volume/files.js';
import { lacksMember } from '../volume/search.js';
import type { MountOptions } from './options.js';
import type { Report } from './serve.js';

const UDEV_SOCKET = '/run/udev/control';
const LATE_DRIVE_MS = 20_000;
const LOOK_AGAIN_MS = 250;

/** systemd mounts as soon as one member appears. With `degraded`, going on at once would drop a slower one at each boot. */
async function awaitLateDrives(volume: string, { devices }: MountOptions, report: Report): Promise<void> {
  const isLacking = async (): Promise<boolean> => {
    const { paths } = await findDrives(volume, { others: devices });
    return isBlockDevice(paths[0]) && (await lacksMember(paths));
  };
  if (!fs.existsSync(UDEV_SOCKET) || !(await isLacking())) return;
  report(`waiting up to ${LATE_DRIVE_MS / 1000} s for the other drives of ${volume}`);
  const endMs = performance.now() + LATE_DRIVE_MS;
  while (performance.now() < endMs && (await isLacking())) await setTimeout(LOOK_AGAIN_MS);
}

/** With `degraded`, an array goes on without a write-protected drive, unless there is no other. */
function writeProtected({ drives, devices }: VolumeFiles, options: MountOptions): string | undefined {
  const causes = options.isForMount8 ? ['write-protected', 'not-allowed'] : ['write-protected'];
  if (options.session.degraded && devices.length > 0) return undefined;
  return drives.find(({ device }) => device instanceof Error && causes.includes(codeOf(device) ?? ''))?.name;
}

/** If a drive is write-protected, it makes `options` read-only. */
export async function openDrives(volume: string, options: MountOptions, report: Report): Promise<VolumeFiles> {
  const { devices, session } = options;
  if (options.isForMount8) await awaitLateDrives(volume, options, report);
  const files = await VolumeFiles.open(volume, session.readOnly ? 'read' : 'write', { others: devices });
  const protectedDrive = session.readOnly ? undefined : writeProtected(files, options);
  if (protectedDrive === undefined) return files;

  files.close();
  session.readOnly = true;
  options.flags.add('ro');
  const readable = await VolumeFiles.open(volume, 'read', { others: devices });
  const isReadable = readable.devices.some(({ path }) => path === protectedDrive);
  if (isReadable) report(`${protectedDrive} is write-protected, so it is mounted read-only`);
  return readable;
}
