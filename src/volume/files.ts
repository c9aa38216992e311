/** From what a user types as VOLUME to open, locked files. */
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { systemEnvironment } from '../base/environment.js';
import { Refusal } from '../base/errors.js';
import { FileDevice } from '../device/file-device.js';
import { kernelTime } from '../os/libc.js';
import { readMountTable } from '../os/mount-table.js';
import { isFileFlagRaised, raiseFileFlag, tryLock } from '../os/storage.js';
import { type Machine, thisHost } from './host.js';
import type { Drive } from './roster.js';

/** Long enough for a daemon to notice that it was unmounted, and for udev to finish probing a device. */
const GRACE_MS = 1500;
const MAX_CLOSING_MS = 10 * 60_000;

export function onThisMachine(): Machine {
  return {
    environment: { ...systemEnvironment, clock: { ...systemEnvironment.clock, wall: kernelTime } },
    host: thisHost(),
  };
}

/** Splits at colons, but never inside a path that exists. The paths come back absolute. */
export function splitVolume(volume: string): string[] {
  const parts = volume.split(':');
  const paths: string[] = [];
  for (let from = 0, to = 0; from < parts.length; from = to) {
    for (to = parts.length; to > from + 1 && !fs.existsSync(parts.slice(from, to).join(':')); ) to--;
    paths.push(parts.slice(from, to).join(':'));
  }
  if (paths.includes(''))
    throw new Refusal(`'${volume}' has an empty path in it; join the volume's drives with single colons`);
  return paths.map((each) => path.resolve(each));
}

export function refuseRepeats(paths: readonly string[]): void {
  const identities = paths.map((each) => {
    const stat = fs.existsSync(each) ? fs.statSync(each, { bigint: true }) : undefined;
    return stat ? (stat.isBlockDevice() ? `${stat.rdev}` : `${stat.dev}/${stat.ino}`) : each;
  });
  const repeat = identities.findIndex((identity, index) => identities.indexOf(identity) < index);
  if (repeat >= 0) throw new Refusal(`${paths[repeat]} is listed twice; name each drive once`);
}

export function mountPointOf(file: string): string | undefined {
  const names = [file, fs.realpathSync(file)];
  return readMountTable().find(({ source }) => names.some((name) => `:${source}:`.includes(`:${name}:`)))?.target;
}

/** A daemon that has been unmounted raises the file's flag while it closes, and that is worth waiting for. */
export async function lock(
  device: FileDevice,
  { shared, graceMs = GRACE_MS }: { shared: boolean; graceMs?: number },
): Promise<void> {
  const startMs = performance.now();
  let patienceMs = graceMs;
  while (!(tryLock(device.fd, { shared }) && (shared || device.claim()))) {
    const waitedMs = performance.now() - startMs;
    const isClosing = isFileFlagRaised(device.fd);
    if (isClosing) patienceMs = Math.min(MAX_CLOSING_MS, waitedMs + GRACE_MS);
    const mountPoint = isClosing ? undefined : mountPointOf(device.path);
    if (mountPoint) throw new Refusal(`${device.path} is already mounted at ${mountPoint}; unmount it first`);
    if (waitedMs >= patienceMs)
      throw new Refusal(`${device.path} is in use by another process or by the kernel; stop that first`);
    await setTimeout(10);
  }
}

/** `readNow` does not wait for the lock, and `peek` takes none. */
type Access = 'write' | 'read' | 'readNow' | 'peek';

/** The open files of a volume's members. Readers share the lock, and a writer has it alone. */
export class VolumeFiles {
  readonly drives: Drive[] = [];
  readonly devices: FileDevice[] = [];

  static async open(volume: string, access: Access): Promise<VolumeFiles> {
    const paths = splitVolume(volume);
    refuseRepeats(paths);
    const files = new VolumeFiles();
    try {
      for (const name of paths) {
        const device = files.tryOpen(name, access !== 'write');
        files.drives.push({ name, device });
        if (device instanceof FileDevice && access !== 'peek')
          await lock(device, { shared: access !== 'write', graceMs: access === 'readNow' ? 0 : GRACE_MS });
      }
    } catch (error) {
      files.close();
      throw error;
    }
    return files;
  }

  static async with<T>(volume: string, access: Access, work: (files: VolumeFiles) => Promise<T>): Promise<T> {
    const files = await VolumeFiles.open(volume, access);
    try {
      return await work(files);
    } finally {
      files.close();
    }
  }

  /** Asks whoever wants the volume next to wait. */
  announceClosing(): void {
    for (const { fd } of this.devices) raiseFileFlag(fd);
  }

  /** Lets go of a file that is no working member. */
  release(name: string): void {
    const index = this.devices.findIndex((device) => device.path === name);
    if (index >= 0) this.devices.splice(index, 1)[0].close();
  }

  close(): void {
    for (const device of this.devices.splice(0)) device.close();
  }

  /** A drive that cannot be opened may be one that the volume can do without. */
  private tryOpen(name: string, readOnly: boolean): FileDevice | Refusal {
    try {
      const device = FileDevice.open(name, { readOnly });
      this.devices.push(device);
      return device;
    } catch (error) {
      if (error instanceof Refusal) return error;
      throw error;
    }
  }
}
