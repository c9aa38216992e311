/**
 * An eviction covers what was written before it. A copy-on-write host answers each write to an image with writes of its
 * own, later, and relies on the drive's flush to order them. So no workload protects an image there.
 */
import { copyingHostOf, isWrittenInPlace } from '../os/copy-on-write.js';
import type { FileDevice } from './file-device.js';

const CURE = 'put the volume on a partition, or on ext4 or XFS';

/** Why discreet mode cannot protect this drive, as one line. */
function hostHazardOf({ path, lowestFd }: FileDevice): string | undefined {
  const host = copyingHostOf(lowestFd);
  if (host === undefined) return undefined;
  const harm = isWrittenInPlace(lowestFd)
    ? `the image is written in place, but on a drive that ignores flushes a cut can leave ${host} itself in need of repair`
    : `${host} copies it on write, so on a drive that ignores flushes a cut can lose synced data and damage ${host} itself`;
  return `${path} lies on ${host}, where discreet mode cannot protect it: ${harm}; ${CURE}`;
}

export function firstHostHazard(devices: readonly FileDevice[]): string | undefined {
  return devices.map(hostHazardOf).find(Boolean);
}
