import { Refusal } from '../base/errors.js';
import { remount } from '../fuse/mounting.js';
import { ask, findMount } from './control.js';
import type { MountOptions } from './options.js';

/** Changes the kernel's flags of a mount. The daemon's own options stay as they are. */
export async function remountVolume(directory: string, { flags }: MountOptions): Promise<void> {
  const mount = findMount(directory);
  if (!flags.has('ro') && !(await ask<boolean>(mount, 'sync'))) {
    throw new Refusal(`${mount.target} was mounted read-only, or has turned so; unmount it and mount it again`);
  }
  // Going read-only makes the kernel write its dirty pages back, and the sync then makes them durable.
  remount(mount.target, flags);
  await ask(mount, 'sync');
}
