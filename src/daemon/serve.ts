/** The life of a daemon: mount, answer the control socket, and end in a closed volume however the mount goes away. */
import fs from 'node:fs';
import { setFlagsFromString } from 'node:v8';
import { deferred } from '../base/async.js';
import { ignore, messageOf, Refusal } from '../base/errors.js';
import type { Mounted } from '../fuse/driver.js';
import { detach, flushKernelCache, fuseMissingBecause } from '../fuse/mounting.js';
import { type MountEntry, mountAt, resolveMountPoint } from '../os/mount-table.js';
import { type Commands, ControlServer, isOurs } from './control.js';
import { isDead } from './unmount.js';

export interface Service {
  mount(target: string, close: () => Promise<void>): Promise<Mounted>;
  /** Makes everything durable, and lets go of the drives. It is called once. */
  close(): Promise<void>;
  commands(mounted: Mounted): Commands;
}

export type Report = (message: string) => void;

/** Resolves the folder to mount on, or says why it will not do. */
export function checkMountPoint(directory: string): string {
  const target = resolveMountPoint(directory);
  if (isDead(target))
    throw new Refusal(
      `${target} is a mount whose daemon has died; clear it with 'dcdfs unmount ${target}' or 'fusermount3 -uz ${target}'`,
    );
  if (isOurs(mountAt(target)))
    throw new Refusal(`a volume is already mounted at ${target}; unmount it first, or choose another folder`);
  let isFolder: boolean;
  try {
    isFolder = fs.statSync(target).isDirectory();
  } catch (error) {
    throw new Refusal(`cannot mount on ${target}: ${messageOf(error)}; create the folder first`);
  }
  if (!isFolder) throw new Refusal(`${target} is not a folder; give an empty folder to mount on`);
  const missing = fuseMissingBecause();
  if (missing) throw new Refusal(missing);
  return target;
}

/** Resolves when the volume is closed. */
export async function serve(
  target: string,
  open: () => Promise<Service>,
  onMounted: () => void,
  report: Report,
): Promise<void> {
  // On a machine with much memory, V8 would let garbage pile up to several times what is live.
  setFlagsFromString('--heap-growing-percent=25');
  const stopWanted = deferred();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stopWanted.resolve());
  const service = await open();
  process.chdir('/');

  const closed = deferred();
  let control: ControlServer | undefined;
  let isClosing = false;
  const close = (): Promise<void> => {
    control?.stopListening();
    if (!isClosing) service.close().then(closed.resolve, closed.reject);
    isClosing = true;
    return closed.promise;
  };

  let mounted: Mounted | undefined;
  try {
    mounted = await service.mount(target, close);
    const entry = mountAt(target) as MountEntry;
    const awaitClose = (_: undefined, progress: (done: number, total: number) => void): Promise<void> => {
      progress(0, 1);
      return closed.promise;
    };
    control = await ControlServer.listen(entry, { ...service.commands(mounted), 'await-close': awaitClose });
    onMounted();
    if (await Promise.race([mounted.finished, stopWanted.promise.then(() => true)])) await stop(entry, mounted, report);
  } catch (error) {
    if (mounted) await detach(target, 'lazy');
    await mounted?.hangUp();
    await close().catch(ignore);
    throw error;
  }
  await mounted.finished;
  await close().finally(() => control.answered());
}

/** A mount that is in use is cut off from its users, once the kernel has handed over what they wrote. */
async function stop({ target, device }: MountEntry, mounted: Mounted, report: Report): Promise<void> {
  if (mountAt(target)?.device === device) {
    await flushKernelCache(target);
    if (await detach(target)) {
      report(`${target} is busy, and is detached from the programs that use it`);
      await detach(target, 'lazy');
    }
  }
  await mounted.hangUp();
}
