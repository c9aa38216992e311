/** An image that the kernel uses through a loop device is not locked, and looks idle. */
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { codeOf, Refusal } from '../base/errors.js';
import { readMountTable } from './mount-table.js';

function loopDevicesOn(image: string): string[] {
  const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  const flags = ['--list', '--noheadings', '--output', 'NAME', '--associated', image];
  const { stdout } = spawnSync('losetup', flags, { encoding: 'utf8', env, timeout: 10_000 });
  return (stdout ?? '').split(/\s+/).filter(Boolean);
}

/** This also sees a mount in another namespace, but only for a user who may open the device. */
function isClaimed(device: string): boolean {
  try {
    fs.closeSync(fs.openSync(device, fs.constants.O_RDONLY | fs.constants.O_EXCL));
    return false;
  } catch (error) {
    return codeOf(error) === 'EBUSY';
  }
}

export function refuseLoopInUse(image: string): void {
  for (const device of loopDevicesOn(image)) {
    const mount = readMountTable().find(({ source }) => source === device);
    if (mount) throw new Refusal(`${image} is mounted at ${mount.target}, through ${device}; unmount it first`);
    if (isClaimed(device)) throw new Refusal(`${image} is in use through ${device}; unmount it first`);
  }
}
