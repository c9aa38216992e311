/** The life of a daemon: mount, answer the control socket, and end in a closed volume however the mount goes away. */
import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { deferred } from '../base/async.js';
import { describeFailure, ignore, messageOf, Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Mounted } from '../fuse/driver.js';
import { Flusher } from '../fuse/flusher.js';
import { detach, fuseMissingBecause, isStillMounted } from '../fuse/mounting.js';
import { avoidOomKiller } from '../os/io-flusher.js';
import { isReachable, type MountEntry, mountAt, mountsOf, resolveMountPoint } from '../os/mount-table.js';
import { type Commands, ControlServer, isOurs } from './control.js';
import { isDead } from './unmount.js';

export interface Service {
  /** Of the volume, if one is served. */
  uuid?: string;
  mount(target: string, close: () => Promise<void>): Promise<Mounted>;
  /** Makes everything so far durable. */
  sync(): Promise<void>;
  /** Makes everything durable, and lets go of the drives. It is called once. */
  close(): Promise<void>;
  /** It is asked again for each request. */
  commands(mounted: Mounted): Commands;
}

/** The kernel's queue is first in, first out. One that is not empty by then is being filled again by its users. */
const QUEUED_PAGES_MS = 30_000;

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
  avoidOomKiller();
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
    const commands = (): Commands => ({
      ...service.commands(mounted as Mounted),
      ...unmountCommands(service, mounted as Mounted, closed.promise),
    });
    control = await ControlServer.listen(entry, commands, service.uuid).catch((error) => {
      report(
        `the mount has no control socket (${describeFailure(error)}), so dcdfs stats and the like cannot reach it`,
      );
      return undefined;
    });
    onMounted();
    const flusher = new Flusher();
    const isStopped = await Promise.race([mounted.finished, stopWanted.promise.then(() => true)]);
    if (isStopped) await stop(entry, mounted, flusher, close, report);
  } catch (error) {
    await mounted?.hangUp();
    if (mounted) await detach(target, 'lazy');
    await close().catch(ignore);
    throw error;
  }
  await mounted.finished;
  await close().finally(() => control?.answered());
}

/** Except on `fuseblk`, `syncfs` only queues the dirty pages, and returns before they have reached the daemon. */
async function takeQueuedPages(mounted: Mounted): Promise<void> {
  if (!protections.isOn('wait-for-queued-pages')) return;
  await Promise.race([mounted.takeQueuedPages(), setTimeout(QUEUED_PAGES_MS, undefined, { ref: false })]);
}

function unmountCommands(service: Service, mounted: Mounted, closed: Promise<void>): Commands {
  return {
    'await-close': (_, progress) => {
      progress(0, 1);
      return closed;
    },
    'sync-if-mounted': async () => {
      if (!isStillMounted()) return false;
      await takeQueuedPages(mounted);
      await service.sync().catch((error) => {
        throw new Refusal(`the volume is still mounted elsewhere, and cannot be synced: ${messageOf(error)}`, {
          code: 'sync-failed',
        });
      });
      return true;
    },
  };
}

/** Cuts the mount off from its users, once the kernel has handed over what they wrote. The close waits for no path. */
async function stop(
  entry: MountEntry,
  mounted: Mounted,
  flusher: Flusher,
  close: () => Promise<void>,
  report: Report,
): Promise<void> {
  const places = (): string[] =>
    mountsOf(entry)
      .filter(isReachable)
      .map(({ target }) => target);
  if (protections.isOn('flush-before-hang-up')) await flusher.flush(places());
  await takeQueuedPages(mounted);
  await mounted.hangUp();
  await mounted.finished;
  const lastPlaces = places().reverse();
  close().catch(ignore);
  for (const target of lastPlaces) {
    if ((await detach(target))?.code !== 'EBUSY') continue;
    report(`${target} is busy, and is detached from the programs that use it`);
    await detach(target, 'lazy');
  }
}
