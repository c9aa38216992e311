/** From what a user types as VOLUME to open, locked files. */
import fs from 'node:fs';
import path from 'node:path';
import { systemEnvironment } from '../base/environment.js';
import { Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { FileDevice } from '../device/file-device.js';
import { identityOf } from '../os/block-devices.js';
import { kernelTime } from '../os/libc.js';
import { raiseFileFlag } from '../os/storage.js';
import { lock, tryLockByEveryName, unlockByEveryName } from './drive-lock.js';
import { type Machine, thisHost } from './host.js';
import type { Drive } from './roster.js';
import { findByTag, findMembers } from './search.js';
import { refuseSecondPath } from './second-path.js';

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
    const graceMs = access === 'readNow' ? 0 : undefined;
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

  /**
   * For a reader that turns writer: gives `open` the same drives, with the locks passed on. If anything fails, these
   * have their locks again. `mountedDevice` is one that the kernel has claimed for the caller's own mount.
   */
  async openToWrite<T>(mountedDevice: string | undefined, open: (files: VolumeFiles) => Promise<T>): Promise<T> {
    const files = new VolumeFiles(this.source);
    try {
      for (const { name, device } of this.drives) {
        const successor = device instanceof FileDevice ? files.succeed(device, mountedDevice) : device;
        files.drives.push({ name, device: successor });
      }
      await refuseSecondPath(files.devices.map(({ path }) => path));
      return await open(files);
    } catch (error) {
      files.close();
      for (const device of this.devices) tryLockByEveryName(device, { shared: true });
      throw error;
    }
  }

  /** Asks whoever wants the volume next to wait. */
  announceClosing(): void {
    for (const device of this.devices) for (const { fd } of [device, ...device.backingFiles]) raiseFileFlag(fd);
  }

  /** Lets go of a file that is no working member. */
  release(name: string): void {
    const index = this.devices.findIndex((device) => device.identity === identityOf(name));
    if (index >= 0) this.devices.splice(index, 1)[0].close();
  }

  close(): void {
    for (const device of this.devices.splice(0)) device.close();
  }

  private succeed(reader: FileDevice, mountedDevice: string | undefined): FileDevice {
    const writer = FileDevice.open(reader.path, { readOnly: false });
    this.devices.push(writer);
    if (writer.identity !== reader.identity)
      throw new Refusal(`${reader.path} is no longer the drive that was mounted; unmount it and mount it again`);
    unlockByEveryName(reader);
    const isAlone = tryLockByEveryName(writer, { shared: false }) && (writer.path === mountedDevice || writer.claim());
    if (!isAlone) throw new Refusal(`${reader.path} has another reader, such as a second mount; stop that first`);
    return writer;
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
