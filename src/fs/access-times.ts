/** Updates the access time of what is read, as the mount's policy asks. */
import type { Timestamp } from '../base/environment.js';
import { ignore } from '../base/errors.js';
import type { Core } from './core.js';
import { Flag } from './flags.js';
import type { Inode } from './inode.js';
import type { AtimePolicy, ReadOptions } from './types.js';

const DAY_SEC = 24 * 3600;

function touch(inode: Inode): void {
  inode.edit().atime = inode.operation.now;
}

export class AccessTimes {
  /** A remount changes `settings`. */
  constructor(
    private readonly core: Core,
    private readonly settings: { atime?: AtimePolicy },
  ) {}

  /** For a read that is one step, and may be given up if that has to wait. */
  noteRead(inode: Inode, options: ReadOptions | undefined): void {
    if (this.isDue(inode, options)) touch(inode);
  }

  /** Runs a read, and afterwards updates the inode that it showed to `visit`. A failure of that is not the read's. */
  async after<T>(options: ReadOptions | undefined, read: (visit: (inode: Inode) => void) => Promise<T>): Promise<T> {
    let due: number | undefined;
    const result = await read((inode) => {
      if (this.isDue(inode, options)) due = inode.ino;
    });
    if (due !== undefined) await this.core.run((operation) => touch(operation.inode(due as number))).catch(ignore);
    return result;
  }

  private isDue({ raw, operation }: Inode, options: ReadOptions | undefined): boolean {
    const { atime: policy = 'relatime' } = this.settings;
    if (policy === 'noatime' || options?.keepsAtime || raw.flags & Flag.NoAtime) return false;
    const { atime } = raw;
    const { now } = operation;
    if (!this.core.journal.isWritable || (atime.sec === now.sec && atime.nsec === now.nsec)) return false;
    if (policy === 'strictatime' || now.sec - atime.sec >= DAY_SEC) return true;
    const isAtOrAfter = (time: Timestamp): boolean => (time.sec - atime.sec || time.nsec - atime.nsec) >= 0;
    return isAtOrAfter(raw.mtime) || isAtOrAfter(raw.ctime);
  }
}
