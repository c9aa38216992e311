/** Unmounts from outside the daemon, and waits for it to close the volume. */
import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { deferred } from '../base/async.js';
import { codeOf, ignore, Refusal } from '../base/errors.js';
import { detach } from '../fuse/mounting.js';
import { openAbortFile } from '../os/fusectl.js';
import { type MountEntry, mountsOf } from '../os/mount-table.js';
import { syncFilesystem } from '../os/storage.js';
import { ask, findMount, isHalfDead, NoDaemon } from './control.js';

/** The kernel keeps a mount while any system call is using it, so one that outlives its folder gets a moment. */
const LINGER_MS = 2000;

export function isDead(target: string): boolean {
  try {
    fs.statfsSync(target);
    return false;
  } catch (error) {
    return codeOf(error) === 'ENOTCONN' || codeOf(error) === 'ECONNABORTED';
  }
}

async function detachOrRefuse(target: string, how: 'plain' | 'force'): Promise<void> {
  const failure = await detach(target, how);
  if (failure?.code === 'EBUSY')
    throw new Refusal(`${target} is busy; close what uses it (fuser -vm lists that), and try again`);
  if (failure) throw new Refusal(`cannot unmount ${target}: ${failure.message}`);
}

/** Where it cannot, the connection may still end by itself. */
function tryToAbort({ device }: MountEntry): void {
  try {
    const fd = openAbortFile(device);
    fs.writeSync(fd, '1');
    fs.closeSync(fd);
  } catch {}
}

async function clearWithoutDaemon(mount: MountEntry): Promise<void> {
  const { target } = mount;
  if (isHalfDead(mount)) tryToAbort(mount);
  if (isDead(target)) return detachOrRefuse(target, 'force');
  await detachOrRefuse(target, 'plain');
  throw new Refusal(`${target} is unmounted, but its daemon could not be reached to confirm that the volume is closed`);
}

/** A daemon that is closing does not answer, and neither does one of an earlier release. */
function isKeptOpen(mount: MountEntry): Promise<boolean> {
  return ask<boolean>(mount, 'sync-if-mounted').catch((error) => {
    if (codeOf(error) === 'sync-failed') throw error;
    return false;
  });
}

async function awaitClose(mount: MountEntry, others: MountEntry[], closed: Promise<unknown>): Promise<void> {
  const patience = setTimeout(others.length > 0 ? 0 : LINGER_MS, 'lingers', { ref: false });
  const lingers = (await Promise.race([closed, patience])) === 'lingers';
  if (lingers && (await isKeptOpen(mount))) {
    const places = others.map(({ target }) => target).join(', ');
    const where = places ? `at ${places}` : 'in another mount namespace, such as a container';
    throw new Refusal(
      `${mount.target} is unmounted and synced, but the volume stays open: it is still mounted ${where}; unmount it there too`,
      { code: 'still-mounted' },
    );
  }
  await closed;
}

/** Returns once the volume is durable and closed, or 'cleared' if its daemon had died. */
export async function unmount(directory: string): Promise<'closed' | 'cleared'> {
  const mount = findMount(directory);
  const { target } = mount;
  // The daemon's first progress line says that it will tell us how the close went.
  const heard = deferred();
  const giveUp = new AbortController();
  const closed = ask(mount, 'await-close', undefined, () => heard.resolve(), giveUp.signal);
  closed.catch(ignore);
  try {
    await Promise.race([heard.promise, closed]);
  } catch (error) {
    if (!(error instanceof NoDaemon) && !isDead(target)) throw error;
    await clearWithoutDaemon(mount);
    return 'cleared';
  }
  try {
    const others = mountsOf(mount).filter((other) => other.target !== target);
    // The kernel hands over its dirty pages by itself only when the last mount goes.
    await syncFilesystem(target).catch(ignore);
    await detachOrRefuse(target, 'plain');
    await awaitClose(mount, others, closed);
  } finally {
    giveUp.abort();
  }
  return 'closed';
}
