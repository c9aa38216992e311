/** Serves a raw volume as one file. */
import { messageOf, Refusal } from '../base/errors.js';
import { mountHandlers } from '../fuse/driver.js';
import { Capability } from '../fuse/kernel/protocol.js';
import { singleFile } from '../fuse/kernel/single-file.js';
import { isRoot } from '../fuse/mounting.js';
import { isIoFlusher } from '../os/io-flusher.js';
import { onThisMachine } from '../volume/files.js';
import { formatUuid } from '../volume/label.js';
import { Volume } from '../volume/volume.js';
import { openDrives } from './drives.js';
import type { MountOptions } from './options.js';
import type { Report, Service } from './serve.js';
import { daemonStats, Latencies, volumeStats } from './stats.js';
import { VolumeCommands } from './volume-commands.js';
import { closeOn, identityCommands, mountRequest, openOn, reportMode } from './volume-service.js';

const NO_IO_FLUSHER =
  'without CAP_SYS_RESOURCE, a filesystem on this disk can deadlock when memory is short; grant that capability';

export async function diskService(volumeName: string, options: MountOptions, report: Report): Promise<Service> {
  const { journalsData, commitMs, discreet } = options.session;
  const hasIdleCommit = commitMs !== undefined && discreet !== 'lazy';
  if (journalsData !== undefined || hasIdleCommit || options.driver !== 'kernel') {
    throw new Refusal(
      'data, commit and driver are options of the dcdfs filesystem; leave them out for a raw disk, which takes commit only with discreet=lazy',
    );
  }
  const files = await openDrives(volumeName, options, report);
  return openOn(files, options, async (): Promise<Service> => {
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
      close: () => closeOn(files, () => commands.stop().then(() => volume.close())),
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
