/** From what a user types as VOLUME to open, locked files. */
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { systemEnvironment } from '../base/environment.js';
import { Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { tryLockBacking } from '../device/backing.js';
import { FileDevice } from '../device/file-device.js';
import { identityOf, loopsOver } from '../os/block-devices.js';
import { kernelTime } from '../os/libc.js';
import { readMountTable } from '../os/mount-table.js';
import { isFileFlagRaised, raiseFileFlag, tryLock } from '../os/storage.js';
import { type Machine, thisHost } from './host.js';
import type { Drive } from './roster.js';
import { findByTag, findMembers } from './search.js';
import { refuseSecondPath } from './second-path.js';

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
  const identities = paths.map(identityOf);
  const repeat = identities.findIndex((identity, index) => identities.indexOf(identity) < index);
  if (repeat >= 0) throw new Refusal(`${paths[repeat]} is listed twice; name each drive once`);
}

interface Listing {
  /** More members, beside those in VOLUME. */
  others?: readonly string[];
  /** A drive that a search must not bring along. */
  without?: string;
}

/**
 * `named` are the drives in VOLUME itself, and `paths` adds the others. One block device that is named alone brings
 * the rest of its volume along, and a list is taken as it is.
 */
export async function findDrives(
  volume: string,
  { others = [], without }: Listing = {},
): Promise<{ named: string[]; paths: string[] }> {
  const isWanted = (found: string): boolean => without === undefined || identityOf(found) !== identityOf(without);
  const tagged = fs.existsSync(volume) ? undefined : (await findByTag(volume))?.filter(isWanted);
  const named = tagged?.length ? tagged.slice(0, 1) : splitVolume(volume);
  refuseRepeats(named);
  const isAlone = named.length === 1 && others.length === 0;
  const found = isAlone ? (tagged ?? (await findMembers(named[0]))) : [];
  const paths = [...named, ...others.map((each) => path.resolve(each)), ...found.filter(isWanted)];
  const identities = paths.map(identityOf);
  return { named, paths: paths.filter((_, index) => identities.indexOf(identities[index]) === index) };
}

export function mountPointOf(file: string): string | undefined {
  const names = [file, fs.realpathSync(file), ...loopsOver(file)];
  return readMountTable().find(({ source }) => names.some((name) => `:${source}:`.includes(`:${name}:`)))?.target;
}

function tryLockByEveryName(device: FileDevice, mode: { shared: boolean }): boolean {
  const backingFiles = protections.isOn('lock-under-loop') ? device.backingFiles : [];
  if (!tryLock(device.fd, mode) || !backingFiles.every((file) => tryLockBacking(file, mode))) return false;
  return mode.shared || device.claim();
}

/** A daemon that has been unmounted raises the file's flag while it closes, and that is worth waiting for. */
export async function lock(
  device: FileDevice,
  { shared, graceMs = GRACE_MS }: { shared: boolean; graceMs?: number },
): Promise<void> {
  const names = [device, ...device.backingFiles];
  const startMs = performance.now();
  let patienceMs = graceMs;
  while (!tryLockByEveryName(device, { shared })) {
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

/** `readNow` does not wait for the lock, and `peek` takes none. */
type Access = 'write' | 'read' | 'readNow' | 'peek';

/** The open files of a volume's members. Readers share the lock, and a writer has it alone. */
export class VolumeFiles {
  readonly drives: Drive[] = [];
  readonly devices: FileDevice[] = [];

  private constructor(
    /** What the mount table shows. mount(8) knows by it that a line of fstab is mounted already. */
    readonly source: string,
  ) {}

  static async open(volume: string, access: Access, listing?: Listing): Promise<VolumeFiles> {
    const { named, paths } = await findDrives(volume, listing);
    const files = new VolumeFiles(named.join(':'));
    const readOnly = access !== 'write';
    const graceMs = access === 'readNow' ? 0 : GRACE_MS;
    try {
      for (const name of paths) {
        const device = files.tryOpen(name, { readOnly });
        files.drives.push({ name, device });
        if (device instanceof FileDevice && access !== 'peek') await lock(device, { shared: readOnly, graceMs });
      }
      if (!readOnly && protections.isOn('second-path')) await refuseSecondPath(paths);
    } catch (error) {
      files.close();
      throw error;
    }
    return files;
  }

  static async with<T>(
    volume: string,
    access: Access,
    work: (files: VolumeFiles) => Promise<T>,
    listing?: Listing,
  ): Promise<T> {
    const files = await VolumeFiles.open(volume, access, listing);
    try {
      return await work(files);
    } finally {
      files.close();
    }
  }

  /** Asks whoever wants the volume next to wait. */
  announceClosing(): void {
    for (const device of this.devices) for (const { fd } of [device, ...device.backingFiles]) raiseFileFlag(fd);
  }

  /** Lets go of a file that is no working member. */
  release(name: string): void {
    const index = this.devices.findIndex((device) => identityOf(device.path) === identityOf(name));
    if (index >= 0) this.devices.splice(index, 1)[0].close();
  }

  close(): void {
    for (const device of this.devices.splice(0)) device.close();
  }

  /** A drive that cannot be opened may be one that the volume can do without. */
  private tryOpen(name: string, { readOnly }: { readOnly: boolean }): FileDevice | Refusal {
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
