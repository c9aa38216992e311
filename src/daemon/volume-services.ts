/** Serves a volume: as a filesystem, or raw as one file. */
import { messageOf, Refusal } from '../base/errors.js';
import { kernelDriver, type Mounted, mountHandlers } from '../fuse/driver.js';
import { Capability } from '../fuse/kernel/protocol.js';
import { singleFile } from '../fuse/kernel/single-file.js';
import { isRoot, type MountRequest } from '../fuse/mounting.js';
import { describeDefault } from '../volume/discreet.js';
import { onThisMachine, VolumeFiles } from '../volume/files.js';
import { openSession } from '../volume/session.js';
import { Volume } from '../volume/volume.js';
import type { MountOptions } from './options.js';
import type { Report, Service } from './serve.js';
import { daemonStats, filesystemStats, Latencies, volumeStats } from './stats.js';
import { VolumeCommands } from './volume-commands.js';

/** Without fuseblk the kernel does not pass on sync(2), so the daemon commits once work has stopped for this long. */
const QUIET_MS = 500;

function mountRequest(files: VolumeFiles, target: string, subtype: string, options: MountOptions): MountRequest {
  const source = files.drives.map(({ name }) => name).join(':');
  // fuse-native cannot tell who is calling, so other users' files would all belong to root.
  const allowOther = options.allowOther ?? (isRoot() && options.driver === 'kernel');
  return { source, target, subtype, flags: options.flags, allowOther, checksOpens: options.checksOpens };
}

async function withFiles(
  volume: string,
  options: MountOptions,
  open: (files: VolumeFiles) => Promise<Service>,
): Promise<Service> {
  const files = await VolumeFiles.open(volume, options.session.readOnly ? 'read' : 'write');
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

function reportMode(volume: Volume, options: MountOptions, report: Report): void {
  const line = describeDefault(volume.members.present, options.session);
  if (line) report(line);
}

export async function filesystemService(volumeName: string, options: MountOptions, report: Report): Promise<Service> {
  const native = options.driver === 'fuse-native' ? await import('../fuse/native.js') : undefined;
  native?.loadFuseNative();
  return withFiles(volumeName, options, async (files) => {
    const blockDevice = isRoot() && !native ? files.devices.find((device) => device.isBlockDevice) : undefined;
    const session = await openSession(files.drives, {
      ...onThisMachine(),
      ...options.session,
      quietMs: QUIET_MS,
      report,
    });
    const { fs, volume } = session;
    reportMode(volume, options, report);
    const commands = new VolumeCommands(volume, files, options.session.readOnly ?? false);
    const latencies = new Latencies();
    const sync = (ino?: number): Promise<void> => latencies.time(fs.sync(ino));
    volume.rebuilder?.resumeInBackground();
    return {
      mount: (target, close) => {
        // A fuseblk mount claims the device itself.
        blockDevice?.unclaim();
        const request = { ...mountRequest(files, target, 'dcdfs', options), blockDevice: blockDevice?.path };
        return (native?.nativeDriver ?? kernelDriver)(fs, request, { sync, close });
      },
      close: () => commands.stop().then(session.close),
      commands: (mounted: Mounted) => ({
        ...commands.table(() => fs.sync()),
        sync: async () => {
          await fs.sync();
          if (volume.discreetMode === 'lazy') await volume.dcd?.makeDurable();
          return fs.isWritable;
        },
        stats: () => ({
          daemon: daemonStats(),
          state: { readOnly: !fs.isWritable, failure: session.failure() },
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
  const { journalsData, commitMs, discreet, readOnly = false } = options.session;
  const hasIdleCommit = commitMs !== undefined && discreet !== 'lazy';
  if (journalsData !== undefined || hasIdleCommit || options.driver !== 'kernel') {
    throw new Refusal(
      'data, commit and driver are options of the dcdfs filesystem; leave them out for a raw disk, which takes commit only with discreet=lazy',
    );
  }
  return withFiles(volumeName, options, async (files) => {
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
    reportMode(volume, options, report);
    const commands = new VolumeCommands(volume, files, readOnly);
    const latencies = new Latencies();
    const sync = async (): Promise<void> => (readOnly ? undefined : volume.device.sync());
    const noteFailure = (error: unknown): void => {
      volume.noteFailure(error);
      onFailure(error);
    };
    volume.rebuilder?.resumeInBackground();
    return {
      mount: (target) =>
        mountHandlers(mountRequest(files, target, 'dcdfs-disk', options), Capability.AsyncDirectIo, (connection) =>
          singleFile(volume.device, connection, () => latencies.time(sync()), noteFailure),
        ),
      close: () => commands.stop().then(() => volume.close()),
      commands: (mounted) => ({
        ...commands.table(sync),
        stats: () => ({
          daemon: daemonStats(),
          state: { readOnly, failure },
          operations: mounted.operations(),
          fsync: latencies.summary(),
          ...volumeStats(volume),
        }),
      }),
    };
  });
}
