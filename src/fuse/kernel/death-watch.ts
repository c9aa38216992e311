/**
 * A thread that waits in the kernel for a page cannot be killed, and keeps the connection open. If the daemon dies
 * then, the request that holds the page is never answered, and the mount hangs all its users. So while a thread may
 * wait, a shell outside the daemon stands by to abort the connection.
 */
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import { ignore } from '../../base/errors.js';
import { protections } from '../../base/protections.js';
import { openAbortFile } from '../../os/fusectl.js';

/** Refusals come in runs, and one shell serves a whole run. */
const LINGER_MS = 10_000;
/** No pipe can tell of the death, since the waiting thread keeps every descriptor. grep gives 1 for a live daemon. */
const WATCH = `while :; do
  grep -qE '^(State:.Z|CoreDumping:.1)' "$1/status"
  case $? in 0) echo 1; exit ;; 1) sleep 1 ;; *) exit ;; esac
done`;

/** Returns what ends the watch. */
function startWatch(abortFd: number): () => void {
  const shell = spawn('/bin/sh', ['-c', WATCH, 'dcdfs-watch', fs.realpathSync('/proc/self')], {
    detached: true,
    stdio: ['ignore', abortFd, 'ignore'],
    env: { PATH: '/usr/bin:/bin' },
  });
  shell.on('error', ignore).unref();
  // Node's own exit would wait for the thread.
  const abort = (): void => void fs.writeSync(abortFd, '1');
  process.once('exit', abort);
  return () => {
    shell.kill('SIGKILL');
    process.off('exit', abort);
    fs.closeSync(abortFd);
  };
}

export class DeathWatch {
  private endWatch: (() => void) | undefined;
  private timer: NodeJS.Timeout | undefined;

  /** `device` is the mount's number, as `major:minor`. */
  constructor(private readonly device: string) {}

  /** It does nothing where the connection cannot be aborted from outside. */
  keepUntil(isSafe: () => boolean): void {
    if (!this.timer && protections.isOn('abort-after-death')) this.endWatch = this.tryToStart();
    clearInterval(this.timer);
    this.timer = setInterval(() => isSafe() && this.end(), LINGER_MS).unref();
  }

  end(): void {
    clearInterval(this.timer);
    this.timer = undefined;
    this.endWatch?.();
    this.endWatch = undefined;
  }

  private tryToStart(): (() => void) | undefined {
    let abortFd: number | undefined;
    try {
      abortFd = openAbortFile(this.device);
      return startWatch(abortFd);
    } catch {
      if (abortFd !== undefined) fs.closeSync(abortFd);
      return undefined;
    }
  }
}
