/** A drive has one writer or any number of readers, by whatever name each reaches it. */
import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { tryLockBacking } from '../device/backing.js';
import type { FileDevice } from '../device/file-device.js';
import { loopsOver } from '../os/block-devices.js';
import { readMountTable } from '../os/mount-table.js';
import { isFileFlagRaised, tryLock, unlock } from '../os/storage.js';

/** Long enough for a daemon to notice that it was unmounted, and for udev to finish probing a device. */
const GRACE_MS = 1500;
const MAX_CLOSING_MS = 10 * 60_000;

export function mountPointOf(file: string): string | undefined {
  const names = [file, fs.realpathSync(file), ...loopsOver(file)];
  return readMountTable().find(({ source }) => names.some((name) => `:${source}:`.includes(`:${name}:`)))?.target;
}

export function tryLockByEveryName(device: FileDevice, mode: { shared: boolean }): boolean {
  const backingFiles = protections.isOn('lock-under-loop') ? device.backingFiles : [];
  return tryLock(device.fd, mode) && backingFiles.every((file) => tryLockBacking(file, mode));
}

export function unlockByEveryName({ fd, backingFiles }: FileDevice): void {
  unlock(fd);
  for (const file of backingFiles) unlock(file.fd, file.partAtBytes);
}

/** A daemon that has been unmounted raises the file's flag while it closes, and that is worth waiting for. */
export async function lock(
  device: FileDevice,
  { shared, graceMs = GRACE_MS }: { shared: boolean; graceMs?: number },
): Promise<void> {
  const names = [device, ...device.backingFiles];
  const startMs = performance.now();
  let patienceMs = graceMs;
  while (!(tryLockByEveryName(device, { shared }) && (shared || device.claim()))) {
    const waitedMs = performance.now() - startMs;
    const isClosing = names.some(({ fd }) => isFileFlagRaised(fd));
    if (isClosing) patienceMs = Math.min(MAX_CLOSING_MS, waitedMs + GRACE_MS);
    // Another partition of the same image may well be mounted.
    const sameBytes = [device, ...device.backingFiles.filter(({ partAtBytes }) => partAtBytes === undefined)];
    const mountPoint = isClosing ? undefined : sameBytes.map((file) => mountPointOf(file.path)).find(Boolean);
    if (mountPoint) throw new Refusal(`${device.path} is already mounted at ${mountPoint}; unmount it first`);
    if (waitedMs >= patienceMs)
      throw new Refusal(`${device.path} is in use by another process or by the kernel; stop that first`);
    await setTimeout(10);
  }
}
