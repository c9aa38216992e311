/** Serves a volume as a filesystem. One that was opened read-only is opened again when a remount wants to write. */
import { Mutex } from 'async-mutex';
import { Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { FileDevice } from '../device/file-device.js';
import { type Driver, kernelDriver, type Mounted } from '../fuse/driver.js';
import { isRoot } from '../fuse/mounting.js';
import { onThisMachine, type VolumeFiles } from '../volume/files.js';
import { formatUuid } from '../volume/label.js';
import { openSession, type Session } from '../volume/session.js';
import type { Volume } from '../volume/volume.js';
import type { Commands } from './control.js';
import { openDrives } from './drives.js';
import { atimePolicyOf } from './generic-options.js';
import type { MountOptions } from './options.js';
import { fixedSettings, type Remount } from './remount.js';
import type { Report, Service } from './serve.js';
import { daemonStats, filesystemStats, Latencies, volumeStats } from './stats.js';
import { VolumeCommands } from './volume-commands.js';
import { chooseDiscards, closeOn, identityCommands, mountRequest, openOn, reportMode } from './volume-service.js';

/** Without fuseblk the kernel does not pass on sync(2), so the daemon commits once work has stopped for this long. */
const QUIET_MS = 500;

interface Opened extends Session {
  files: VolumeFiles;
  options: MountOptions;
  commands: VolumeCommands;
  unprotected: string | undefined;
}

function open(files: VolumeFiles, options: MountOptions, report: Report): Promise<Opened> {
  return openOn(files, options, async () => {
    const settings = { ...onThisMachine(), ...options.session, quietMs: QUIET_MS, report };
    const session = await openSession(files.drives, settings);
    const { volume } = session;
    const unprotected = reportMode(volume, files, options, report);
    const commands = new VolumeCommands(volume, files, options.session.readOnly ?? false);
    const close = (): Promise<void> => closeOn(files, () => commands.stop().then(session.close));
    volume.rebuilder?.resumeInBackground();
    return { ...session, files, options, commands, unprotected, close };
  });
}

/** A fuseblk mount claims its device itself. The kernel has one such mount for a device, so a second reader gets none. */
function handOverBlockDevice({ devices }: VolumeFiles, { members }: Volume): string | undefined {
  const isInService = ({ path }: FileDevice): boolean => members.present.some(({ name }) => name === path);
  const device = devices.find((each) => each.isBlockDevice && isInService(each));
  if (!device?.claim()) return undefined;
  device.unclaim();
  return device.path;
}

class FilesystemService implements Service {
  readonly uuid: string;
  private readonly latencies = new Latencies();
  private readonly reopening = new Mutex();
  private target = '';
  private blockDevice: string | undefined;

  constructor(
    private opened: Opened,
    private readonly driver: Driver,
    private readonly report: Report,
  ) {
    this.uuid = formatUuid(opened.volume.label.uuid);
  }

  mount(target: string, close: () => Promise<void>): Promise<Mounted> {
    const { fs, files, volume, options } = this.opened;
    this.target = target;
    if (isRoot() && this.driver === kernelDriver) this.blockDevice = handOverBlockDevice(files, volume);
    const request = { ...mountRequest(files, target, 'dcdfs', options), blockDevice: this.blockDevice };
    const sync = (ino?: number): Promise<void> => this.latencies.time(this.opened.fs.sync(ino));
    return this.driver(fs, request, { sync, close });
  }

  async sync(): Promise<void> {
    const { fs, volume } = this.opened;
    await fs.sync();
    if (volume.discreetMode === 'lazy') await volume.dcd?.makeDurable();
  }

  close(): Promise<void> {
    return this.reopening.runExclusive(() => this.opened.close());
  }

  commands(mounted: Mounted): Commands {
    const { fs, files, volume, options, commands, failure, unprotected } = this.opened;
    // A volume that is only read makes no evictions, whatever was asked for.
    const mode = options.session.readOnly ? {} : { discreet: volume.discreetMode };
    return {
      ...commands.table(() => fs.sync()),
      ...identityCommands(files, volume, options),
      'fixed-settings': () => ({ ...fixedSettings(options), ...mode }),
      'open-to-write': () => this.reopening.runExclusive(() => this.openToWrite(mounted)),
      remount: (changes: Remount) => this.remount(changes),
      sync: () => this.sync().then(() => fs.isWritable),
      stats: () => ({
        daemon: daemonStats(),
        state: { readOnly: !fs.isWritable, failure: failure(), unprotected },
        operations: mounted.operations(),
        fsync: this.latencies.summary(),
        ...filesystemStats(fs),
        ...volumeStats(volume),
      }),
    };
  }

  private remount(changes: Remount): void {
    const { fs, files, options } = this.opened;
    const { flags } = options;
    flags.clear();
    for (const flag of changes.flags) flags.add(flag);
    const atime = flags.has('ro') ? 'noatime' : atimePolicyOf(flags);
    fs.changeAtime({ atime, noDirectoryAtime: flags.has('nodiratime') });
    chooseDiscards(files, changes);
  }

  private async openToWrite({ replaceFilesystem }: Mounted): Promise<void> {
    const old = this.opened;
    if (!old.options.session.readOnly) return;
    const paths = old.files.devices.flatMap((device) => [device, ...device.backingFiles]).map(({ path }) => path);
    // The daemon would wait for itself, to look up a drive that its own mount covers.
    if (!replaceFilesystem || old.failure() || paths.some((path) => path.startsWith(`${this.target}/`)))
      throw new Refusal(`${this.target} cannot be opened again to write; unmount it and mount it again`);

    const options = { ...old.options, session: { ...old.options.session, readOnly: false } };
    await replaceFilesystem(async () => {
      this.opened = await old.files.openToWrite(this.blockDevice, (files) => open(files, options, this.report));
      if (protections.isOn('keep-holds-at-remount')) this.opened.fs.takeOverHolds(old.fs);
      return this.opened.fs;
    });
    await old.close();
  }
}

export async function filesystemService(volumeName: string, options: MountOptions, report: Report): Promise<Service> {
  const native = options.driver === 'fuse-native' ? await import('../fuse/native.js') : undefined;
  native?.loadFuseNative();
  const opened = await open(await openDrives(volumeName, options, report), options, report);
  return new FilesystemService(opened, native?.nativeDriver ?? kernelDriver, report);
}
