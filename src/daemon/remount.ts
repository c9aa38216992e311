/** Changes the options of a mounted volume: first the kernel's flags, and then what the daemon does. */
import { ignore, Refusal } from '../base/errors.js';
import { isRoot, type MountFlag, remount } from '../fuse/mounting.js';
import { ask, findMount } from './control.js';
import type { MountOptions } from './options.js';
import type { Report } from './serve.js';

/** What a remount tells the daemon. */
export interface Remount {
  flags: MountFlag[];
  discard?: boolean;
}

/** The settings that only a new mount can change, by the names of their options. One that was not given is undefined. */
export function fixedSettings({ session, driver }: MountOptions): Record<string, unknown> {
  return {
    discreet: session.discreet === 'lazyIfSet' ? undefined : (session.discreet ?? 'off'),
    data: session.journalsData,
    commit: session.commitMs,
    destage: session.destage,
    nodcd: session.noDcd,
    noodsc: session.noOdsc,
    driver: driver === 'kernel' ? undefined : driver,
  };
}

const DEFAULTS: Record<string, unknown> = { data: false, commit: 5000, destage: 'first-write-first' };

/** The settings that are asked for, and are not in force. */
export function unchangeable(options: MountOptions, inForce: Record<string, unknown>): string[] {
  return Object.entries(fixedSettings(options))
    .filter(([name, wanted]) => wanted !== undefined && wanted !== (inForce[name] ?? DEFAULTS[name]))
    .map(([name]) => name);
}

export async function remountVolume(directory: string, options: MountOptions, report: Report): Promise<void> {
  const { flags, discard } = options;
  const mount = findMount(directory);
  if (!isRoot()) throw new Refusal(`only root can remount ${mount.target}; unmount it and mount it again`);
  // A daemon of an earlier release knows only 'sync' of the requests here.
  const inForce = await ask<Record<string, unknown>>(mount, 'fixed-settings').catch(ignore);
  const fixed = inForce ? unchangeable(options, inForce) : [];
  if (fixed.length > 0) {
    const cause = `a remount cannot change ${fixed.join(' or ')}; unmount ${mount.target} and mount it again`;
    // mount(8) adds the options in fstab, and those must not keep a volume from going read-only.
    if (!flags.has('ro')) throw new Refusal(cause);
    report(cause);
  }
  if (!flags.has('ro')) {
    if (inForce) await ask(mount, 'open-to-write');
    const isWritable = await ask<boolean>(mount, 'sync');
    if (!isWritable) throw new Refusal(`${mount.target} has turned read-only; unmount it and mount it again`);
  }
  // Going read-only makes the kernel write its dirty pages back, and the sync then makes them durable.
  remount(mount.target, flags);
  if (inForce) await ask(mount, 'remount', { flags: [...flags], discard } satisfies Remount);
  await ask(mount, 'sync');
}
