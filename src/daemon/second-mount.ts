/** What mount(8) expects when it asks for a volume that is mounted already. One daemon then serves both requests. */
import { ignore, Refusal } from '../base/errors.js';
import { bind, isRoot } from '../fuse/mounting.js';
import { identityOf } from '../os/block-devices.js';
import { isReachable, type MountEntry, mountAt, readMountTable, resolveMountPoint } from '../os/mount-table.js';
import { splitVolume } from '../volume/files.js';
import { ask, isOurs } from './control.js';
import type { MountOptions } from './options.js';
import { unchangeable } from './remount.js';

async function serves(mount: MountEntry, drives: string[]): Promise<boolean> {
  const served = await ask<string[]>(mount, 'drives').catch(ignore);
  return drives.every((drive) => served?.includes(identityOf(drive)));
}

/** Only a daemon whose source is one of these drives is asked, so that no stuck stranger can hold up a mount. */
async function writableMountOf(drives: string[]): Promise<MountEntry | undefined> {
  const wanted = drives.map(identityOf);
  const isCandidate = (entry: MountEntry): boolean =>
    /^fuse(blk)?\.dcdfs$/.test(entry.type) &&
    entry.showsRoot &&
    !entry.isReadOnly &&
    (entry.source === drives.join(':') ||
      (entry.source.startsWith('/dev/') && wanted.includes(identityOf(entry.source))));
  const mount = readMountTable().filter(isCandidate).find(isReachable);
  return mount && (await serves(mount, drives)) ? mount : undefined;
}

/** Returns false if a new daemon has to mount it, or to refuse. */
export async function joinMount(source: string, directory: string, options: MountOptions): Promise<boolean> {
  const drives = splitVolume(source);
  const target = resolveMountPoint(directory);
  const present = mountAt(target);
  // `mount -a` knows a line that is mounted only by its source, and an array has as many of those as members.
  if (isOurs(present)) return present.source !== source && serves(present, drives);

  const first = isRoot() && !options.flags.has('ro') ? await writableMountOf(drives) : undefined;
  if (!first) return false;
  const differing = unchangeable(options, await ask(first, 'fixed-settings'));
  if (differing.length > 0) {
    throw new Refusal(
      `${source} is already mounted at ${first.target}, with another setting of ${differing.join(' and ')}; unmount it first`,
    );
  }
  bind(first.target, target, options.flags);
  return true;
}
