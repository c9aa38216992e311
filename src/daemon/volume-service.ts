/** What a filesystem and a raw disk have in common, as services of a volume. */
import { firstHostHazard } from '../device/host-hazard.js';
import { isRoot, type MountRequest } from '../fuse/mounting.js';
import { describeDefault } from '../volume/discreet.js';
import type { VolumeFiles } from '../volume/files.js';
import { REWRITE_LABEL } from '../volume/second-path.js';
import type { Volume } from '../volume/volume.js';
import type { Commands } from './control.js';
import type { MountOptions } from './options.js';
import type { Report } from './serve.js';

export function mountRequest(files: VolumeFiles, target: string, subtype: string, options: MountOptions): MountRequest {
  // fuse-native cannot tell who is calling, so other users' files would all belong to root.
  const allowOther = options.allowOther ?? (isRoot() && options.driver === 'kernel');
  return { source: files.source, target, subtype, flags: options.flags, allowOther, checksOpens: options.checksOpens };
}

export function chooseDiscards({ devices }: VolumeFiles, { discard }: { discard?: boolean }): void {
  if (discard !== undefined) for (const device of devices) device.passesDiscards = discard;
}

/** What other programs ask of any volume's daemon before they mount or write. */
export function identityCommands(files: VolumeFiles, { members }: Volume, { session }: MountOptions): Commands {
  return {
    drives: () => files.devices.map(({ identity }) => identity),
    [REWRITE_LABEL]: () => session.readOnly || members.update({}),
  };
}

/** Returns why discreet mode gives no protection here, if it is on and gives none. */
export function reportMode(
  volume: Volume,
  files: VolumeFiles,
  options: MountOptions,
  report: Report,
): string | undefined {
  const hazard = volume.discreetMode === 'off' ? undefined : firstHostHazard(files.devices);
  const line = hazard ?? describeDefault(volume.members.present, options.session);
  if (line) report(line);
  return hazard;
}

/** Closes the drives if `open` fails. */
export async function openOn<T>(files: VolumeFiles, options: MountOptions, open: () => Promise<T>): Promise<T> {
  chooseDiscards(files, options);
  try {
    return await open();
  } catch (error) {
    files.close();
    throw error;
  }
}

export async function closeOn(files: VolumeFiles, close: () => Promise<void>): Promise<void> {
  files.announceClosing();
  await close().finally(() => files.close());
}
