/** Counts who holds each inode, and deletes one that has lost both its names and its holders. */
import { InFlight } from '../base/async.js';
import { sleep } from '../base/environment.js';
import { ignore } from '../base/errors.js';
import { FileType, hasBlocks } from '../ext4/inode.js';
import { blockMapOf } from './block-map.js';
import type { Core } from './core.js';
import { trimToSize } from './file-space.js';
import type { Inode } from './inode.js';
import { Xattrs } from './xattrs.js';

/** Deletions wait this long for each other. In a row they cost a third of what they do between other requests. */
const BATCH_MS = 10;

export class Lifetimes {
  readonly deletions = new InFlight();
  private readonly holds = new Map<number, number>();

  private batch: Promise<void> | undefined;

  constructor(private readonly core: Core) {}

  get heldInodes(): number {
    return this.holds.size;
  }

  hold(inode: Inode): void {
    const { operation, ino } = inode;
    operation.step.onSuccess(() => {
      const count = this.holds.get(ino) ?? 0;
      this.holds.set(ino, count + 1);
    });
  }

  release(ino: number, count: number): void {
    const left = (this.holds.get(ino) ?? 0) - count;
    if (left > 0) this.holds.set(ino, left);
    else if (this.holds.delete(ino)) this.reconsider(ino);
  }

  /** A deletion that fails leaves the inode on the orphan list, for the next mount. */
  reconsider(ino: number): void {
    if (this.holds.has(ino) || !this.core.orphans.has(ino)) return;
    this.batch ??= sleep(this.core.environment.clock, BATCH_MS).then(() => {
      this.batch = undefined;
    });
    this.deletions.track(this.batch.then(() => this.finish(ino))).catch(ignore);
  }

  /** For mount and unmount, when nobody holds anything. */
  async finishOrphans(): Promise<void> {
    await this.deletions.settled();
    this.holds.clear();
    for (const ino of this.core.orphans.members) await this.finish(ino);
  }

  private finish(ino: number): Promise<void> {
    const { core } = this;
    return core.fileLocks.exclusive(ino, async () => {
      while (core.orphans.has(ino) && !this.holds.has(ino))
        await core.run((operation) => finishSome(operation.inode(ino)));
    });
  }
}

function finishSome(inode: Inode): void {
  const { orphans, inodes } = inode.operation.core;
  const tree = blockMapOf(inode);
  if (inode.raw.links > 0) {
    if (inode.type === FileType.Regular) trimToSize(inode, tree);
    else orphans.remove(inode);
    return;
  }
  if (hasBlocks(inode.raw) && !tree.release(0, Infinity)) return;
  new Xattrs(inode).releaseBlock();
  orphans.remove(inode);
  inodes.free(inode);
}
