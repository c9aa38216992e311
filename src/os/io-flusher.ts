/**
 * The kernel frees memory by writing dirty pages, and some of those may go through this daemon. If the daemon then
 * had to wait for that writing to get memory itself, neither would go on. A thread that is marked as an I/O flusher
 * never waits so. Setting the mark needs CAP_SYS_RESOURCE, and new threads and programs inherit it.
 */
import fs from 'node:fs';
import { c } from './libc.js';

const PR_SET_IO_FLUSHER = 57;
const PR_GET_IO_FLUSHER = 58;
const F_SETFD = 2;
const OOM_SCORE_FILE = '/proc/self/oom_score_adj';
const NEVER_KILL = -1000;
/** Tells a program that it has been started again already. */
const RESTARTED = 'DCDFS_RESTARTED';

const setMark = (mark: 0 | 1): boolean => c.prctl()(PR_SET_IO_FLUSHER, mark, 0, 0, 0) === 0;

export function isIoFlusher(): boolean {
  return c.prctl()(PR_GET_IO_FLUSHER, 0, 0, 0, 0) === 1;
}

/** A process that `start` makes has the mark on every thread, if this one may set it. */
export function startMarked<T>(start: () => T): T {
  const isMarkedHere = !isIoFlusher() && setMark(1);
  try {
    return start();
  } finally {
    if (isMarkedHere) setMark(0);
  }
}

/** Node's threads are running already, and only a new start gives all of them the mark. It keeps the process id. */
export function restartMarked(nodeFlags: readonly string[]): void {
  if (process.env[RESTARTED] || isIoFlusher() || !setMark(1)) return;
  process.env[RESTARTED] = '1';
  // Node has set the standard streams to be closed by an exec.
  for (const fd of [0, 1, 2]) c.fcntl()(fd, F_SETFD, 'int', 0);
  c.execv()(process.execPath, [process.execPath, ...nodeFlags, ...process.execArgv, ...process.argv.slice(1), null]);
}

/** Killing a filesystem frees little memory, and loses what was not synced. Returns false if it is not allowed. */
export function avoidOomKiller(): boolean {
  try {
    fs.writeFileSync(OOM_SCORE_FILE, String(NEVER_KILL));
    return true;
  } catch {
    return false;
  }
}
