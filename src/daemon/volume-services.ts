/** Serves a volume: as a filesystem, or raw as one file. */
import { messageOf, Refusal } from '../base/errors.js';
import type { FileDevice } from '../device/file-device.js';
import { firstHostHazard } from '../device/host-hazard.js';
import { kernelDriver, type Mounted, mountHandlers } from '../fuse/driver.js';
import { Capability } from '../fuse/kernel/protocol.js';
import { singleFile } from '../fuse/kernel/single-file.js';
import { isRoot, type MountRequest } from '../fuse/mounting.js';
import { identityOf } from '../os/block-devices.js';
import { isIoFlusher } from '../os/io-flusher.js';
import { describeDefault } from '../volume/discreet.js';
import { onThisMachine, type VolumeFiles } from '../volume/files.js';
import { formatUuid } from '../volume/label.js';
import { REWRITE_LABEL } from '../volume/second-path.js';
import { openSession } from '../volume/session.js';
import { Volume } from '../volume/volume.js';
import type { Commands } from './control.js';
import { openDrives } from './drives.js';
import { atimePolicyOf } from './generic-options.js';
import type { MountOptions } from './options.js';
import { fixedSettings, type Remount } from './remount.js';
import type { Report, Service } from './serve.js';
import { daemonStats, filesystemStats, Latencies, volumeStats } from './stats.js';
import { VolumeCommands } from './volume-commands.js';

/** Without fuseblk the kernel does not pass on sync(2), so the daemon commits once work has stopped for this long. */
const QUIET_MS = 500;

const NO_IO_FLUSHER =
  'without CAP_SYS_RESOURCE, a filesystem on this disk can deadlock when memory is short; grant that capability';

function mountRequest(files: VolumeFiles, target: string, subtype: string, options: MountOptions): MountRequest {
  // fuse-native cannot tell who is calling, so other users' files would all belong to root.
  const allowOther = options.allowOther ?? (isRoot() && options.driver === 'kernel');
  return { source: files.source, target, subtype, flags: options.flags, allowOther, checksOpens: options.checksOpens };
}

/** A fuseblk mount claims its device itself. The kernel has one such mount for a device, so a second reader gets none. */
function handOverBlockDevice({ devices }: VolumeFiles, { members }: Volume): string | undefined {
  const isInService = ({ path }: FileDevice): boolean => members.present.some(({ name }) => name === path);
  const device = devices.find((each) => each.isBlockDevice && isInService(each));
  if (!device?.claim()) return undefined;
  device.unclaim();
  return device.path;
}

function chooseDiscards({ devices }: VolumeFiles, { discard }: { discard?: boolean }): void {
  if (discard !== undefined) for (const device of devices) device.passesDiscards = discard;
}

/** What other programs ask of any volume's daemon before they mount or write. */
function identityCommands(files: VolumeFiles, { members }: Volume, { session }: MountOptions): Commands {
  return {
    drives: () => files.devices.map(({ path }) => identityOf(path)),
    [REWRITE_LABEL]: () => session.readOnly || members.update({}),
  };
}

async function withFiles(
  volume: string,
  options: MountOptions,
  report: Report,
  open: (files: VolumeFiles) => Promise<Service>,
): Promise<Service> {
  const files = await openDrives(volume, options, report);
  chooseDiscards(files, options);
  try {
    const service = await open(files);
    const close = (): Promise<void> => {
      files.announceClosing();
      return service.close().finally(() => files.close());
    };
    return { ...service, close };
  } catch (error) {
    files.close();
    throw error;
  }
}

/** Returns why discreet mode gives no protection here, if it is on and gives none. */
function reportMode(volume: Volume, files: VolumeFiles, options: MountOptions, report: Report): string | undefined {
  const hazard = volume.discreetMode === 'off' ? undefined : firstHostHazard(files.devices);
  const line = hazard ?? describeDefault(volume.members.present, options.session);
  if (line) report(line);
  return hazard;
}

export async function filesystemService(volumeName: string, options: MountOptions, report: Report): Promise<Service> {
  const native = options.driver === 'fuse-native' ? await import('../fuse/native.js') : undefined;
  native?.loadFuseNative();
  return withFiles(volumeName, options, report, async (files) => {
    const session = await openSession(files.drives, {
      ...onThisMachine(),
      ...options.session,
      quietMs: QUIET_MS,
      report,
    });
    const { fs, volume } = session;
    const unprotected = reportMode(volume, files, options, report);
    const commands = new VolumeCommands(volume, files, options.session.readOnly ?? false);
    const latencies = new Latencies();
    const sync = (ino?: number): Promise<void> => latencies.time(fs.sync(ino));
    const remount = (changes: Remount): void => {
      const { flags } = options;
      flags.clear();
      for (const flag of changes.flags) flags.add(flag);
      const atime = flags.has('ro') ? 'noatime' : atimePolicyOf(flags);
      fs.changeAtime({ atime, noDirectoryAtime: flags.has('nodiratime') });
      chooseDiscards(files, changes);
    };
    const makeDurable = async (): Promise<void> => {
      await fs.sync();
      if (volume.discreetMode === 'lazy') await volume.dcd?.makeDurable();
    };
    volume.rebuilder?.resumeInBackground();
    return {
      uuid: formatUuid(volume.label.uuid),
      mount: (target, close) => {
        const blockDevice = isRoot() && !native ? handOverBlockDevice(files, volume) : undefined;
        const request = { ...mountRequest(files, target, 'dcdfs', options), blockDevice };
        return (native?.nativeDriver ?? kernelDriver)(fs, request, { sync, close });
      },
      sync: makeDurable,
      close: () => commands.stop().then(session.close),
      commands: (mounted: Mounted) => ({
        ...commands.table(() => fs.sync()),
        ...identityCommands(files, volume, options),
        'fixed-settings': () => ({ ...fixedSettings(options), discreet: volume.discreetMode }),
        remount,
        sync: () => makeDurable().then(() => fs.isWritable),
        stats: () => ({
          daemon: daemonStats(),
          state: { readOnly: !fs.isWritable, failure: session.failure(), unprotected },
          operations: mounted.operations(),
          fsync: latencies.summary(),
          ...filesystemStats(fs),
          ...volumeStats(volume),
        }),
      }),
    };
  });
}

export async function diskService(volumeName: string, options: MountOptions, report: Report): Promise<Service> {
  const { journalsData, commitMs, discreet } = options.session;
  const hasIdleCommit = commitMs !== undefined && discreet !== 'lazy';
  if (journalsData !== undefined || hasIdleCommit || options.driver !== 'kernel') {
    throw new Refusal(
      'data, commit and driver are options of the dcdfs filesystem; leave them out for a raw disk, which takes commit only with discreet=lazy',
    );
  }
  return withFiles(volumeName, options, report, async (files) => {
    const { readOnly = false } = options.session;
    let failure: string | undefined;
    const onFailure = (error: unknown): void => {
      if (failure === undefined) report(`the volume has failed: ${messageOf(error)}`);
      failure ??= messageOf(error);
    };
    const volume = await Volume.open(files.drives, {
      ...onThisMachine(),
      ...options.session,
      expects: 'raw',
      report,
      onFailure,
    });
    const unprotected = reportMode(volume, files, options, report);
    const commands = new VolumeCommands(volume, files, readOnly);
    const latencies = new Latencies();
    const sync = async (): Promise<void> => (readOnly ? undefined : volume.device.sync());
    const noteFailure = (error: unknown): void => {
      volume.noteFailure(error);
      onFailure(error);
    };
    if (isRoot() && !isIoFlusher()) report(NO_IO_FLUSHER);
    volume.rebuilder?.resumeInBackground();
    return {
      uuid: formatUuid(volume.label.uuid),
      mount: (target) =>
        mountHandlers(mountRequest(files, target, 'dcdfs-disk', options), Capability.AsyncDirectIo, (connection) =>
          singleFile(volume.device, connection, () => latencies.time(sync()), noteFailure),
        ),
      sync,
      close: () => commands.stop().then(() => volume.close()),
      commands: (mounted) => ({
        ...commands.table(sync),
        ...identityCommands(files, volume, options),
        stats: () => ({
          daemon: daemonStats(),
          state: { readOnly, failure, unprotected },
          operations: mounted.operations(),
          fsync: latencies.summary(),
          ...volumeStats(volume),
        }),
      }),
    };
  });
}
