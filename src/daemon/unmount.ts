import fs from 'node:fs';
import { deferred } from '../base/async.js';
import { codeOf, ignore, Refusal } from '../base/errors.js';
import { detach } from '../fuse/mounting.js';
import { ask, findMount, NoDaemon } from './control.js';

export function isDead(target: string): boolean {
  try {
    fs.statfsSync(target);
    return false;
  } catch (error) {
    return codeOf(error) === 'ENOTCONN' || codeOf(error) === 'ECONNABORTED';
  }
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
    const isGone = isDead(target);
    const complaint = await detach(target, isGone ? 'force' : 'plain');
    if (complaint) throw new Refusal(`cannot unmount ${target}: ${complaint}`);
    if (!isGone)
      throw new Refusal(
        `${target} is unmounted, but its daemon could not be reached to confirm that the volume is closed`,
      );
    return 'cleared';
  }
  const complaint = await detach(target);
  if (complaint) {
    giveUp.abort();
    throw new Refusal(
      /busy/.test(complaint)
        ? `${target} is busy; close what uses it (fuser -vm lists that), and try again`
        : `cannot unmount ${target}: ${complaint}`,
    );
  }
  await closed;
  return 'closed';
}
