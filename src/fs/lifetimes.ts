/** Counts who holds each inode, and deletes one that has lost both its names and its holders. */
import { InFlight } from '../base/async.js';
import { sum } from '../base/blocks.js';
import { sleep } from '../base/environment.js';
import { protections } from '../base/protections.js';
import { FileType, hasBlocks, ROOT_INODE, SECTORS_PER_BLOCK } from '../ext4/inode.js';
import { blockMapOf } from './block-map.js';
import type { Core } from './core.js';
import { trimToSize } from './file-space.js';
import { isSynchronous } from './flags.js';
import type { Inode, Operation } from './inode.js';
import { XattrBlock } from './xattr-block.js';

/** Deletions wait this long for each other. In a row they cost a third of what they do between other requests. */
const BATCH_MS = 10;
const LATE_RELEASE_ROUNDS = 3;

export class Lifetimes {
  readonly deletions = new InFlight();
  private readonly holds = new Map<number, number>();
  /** The held inodes that have chattr's sync or dirsync, which spares each change a look at the flags. */
  private readonly synchronous = new Set<number>();
  private readonly firstSteps = new InFlight();
  /** For each deletion that takes several steps, the blocks that it has yet to free. */
  private readonly blocksLeft = new Map<number, number>();
  /** The deletions that wait for each other. */
  private readonly batch: number[] = [];

  constructor(private readonly core: Core) {}

  get heldInodes(): number {
    return this.holds.size;
  }

  /** Once `deletionsBegun` has resolved, these and the free blocks are what will be free when the deletions end. */
  get returningBlocks(): number {
    return sum([...this.blocksLeft.values()]);
  }

  /** Waits until each deletion has taken one step, which is all that most of them need. */
  async deletionsBegun(): Promise<void> {
    await this.lateReleases();
    await this.firstSteps.settled();
  }

  /**
   * The kernel may let a request overtake its release of a file that was just unlinked. So whoever cares about free
   * space first gives way, for a few rounds of the event loop, while any file without a name is still held.
   */
  async lateReleases(): Promise<void> {
    const { orphans, environment } = this.core;
    for (let round = 0; round < LATE_RELEASE_ROUNDS && orphans.some((ino) => this.holds.has(ino)); round++) {
      await sleep(environment.clock, 1);
    }
  }

  hold(inode: Inode): void {
    const { operation, ino } = inode;
    operation.step.onSuccess(() => {
      const count = this.holds.get(ino) ?? 0;
      this.holds.set(ino, count + 1);
    });
    if (isSynchronous(inode)) this.noteFlags(inode);
  }

  /** For a filesystem that takes the place of another under the same kernel. */
  takeOver(other: Lifetimes): void {
    for (const [ino, count] of other.holds) this.holds.set(ino, count);
    for (const ino of other.synchronous) this.synchronous.add(ino);
  }

  /** For the root, which is always held, and for a held inode whose flags have changed. */
  noteFlags(inode: Inode): void {
    const { operation, ino } = inode;
    if (isSynchronous(inode)) operation.step.onSuccess(() => this.synchronous.add(ino));
    else operation.step.onSuccess(() => this.synchronous.delete(ino));
  }

  isSynchronous(ino: number): boolean {
    return this.synchronous.has(ino) && protections.isOn('sync-flags');
  }

  release(ino: number, count: number): void {
    const left = (this.holds.get(ino) ?? 0) - count;
    if (left > 0) {
      this.holds.set(ino, left);
      return;
    }
    if (ino !== ROOT_INODE) this.synchronous.delete(ino);
    if (this.holds.delete(ino)) this.reconsider(ino);
  }

  /** A deletion that fails leaves the inode on the orphan list, for the next mount. */
  reconsider(ino: number): void {
    if (!this.isDue(ino)) return;
    this.batch.push(ino);
    if (this.batch.length > 1) return;
    const slowOnes = sleep(this.core.environment.clock, BATCH_MS).then(() => this.beginBatch());
    void this.firstSteps.track(slowOnes.then((left) => Promise.allSettled(left.map(({ begun }) => begun))));
    void this.deletions.track(slowOnes.then((left) => Promise.allSettled(left.map(({ ended }) => ended))));
  }

  /** For mount and unmount, when nobody holds anything. */
  async finishOrphans(): Promise<void> {
    await this.deletions.settled();
    this.holds.clear();
    for (const ino of this.core.orphans.members) await this.finish(ino);
  }

  private isDue(ino: number): boolean {
    return this.core.orphans.has(ino) && !this.holds.has(ino);
  }

  private async finish(ino: number): Promise<void> {
    try {
      while (this.isDue(ino)) await this.takeStep(ino);
    } finally {
      this.blocksLeft.delete(ino);
    }
  }

  /** Returns the deletions that take more than one step, or have to wait. */
  private beginBatch(): { begun: Promise<void>; ended: Promise<void> }[] {
    const slowOnes = this.batch.splice(0).filter((ino) => !this.tryToFinish(ino));
    return slowOnes.map((ino) => {
      const begun = this.takeStep(ino);
      return { begun, ended: begun.then(() => this.finish(ino)) };
    });
  }

  /** Whatever stands in the way is left for `takeStep` to meet again. */
  private tryToFinish(ino: number): boolean {
    if (this.core.fileLocks.isHeld(ino)) return false;
    try {
      this.core.tryRun((operation) => this.step(operation, ino));
    } catch {
      return false;
    }
    return !this.isDue(ino);
  }

  private takeStep(ino: number): Promise<void> {
    const { core } = this;
    return core.fileLocks.exclusive(ino, () => core.run((operation) => this.step(operation, ino)));
  }

  private step(operation: Operation, ino: number): void {
    if (!this.isDue(ino)) return;
    const inode = operation.inode(ino);
    finishSome(inode);
    const blocks = inode.raw.links === 0 ? inode.raw.sectors / SECTORS_PER_BLOCK : 0;
    operation.step.onSuccess(() => (blocks > 0 ? this.blocksLeft.set(ino, blocks) : this.blocksLeft.delete(ino)));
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
  inode.operation.step.onSuccess(() => inode.operation.core.held.drop(inode.ino));
  if (hasBlocks(inode.raw) && !tree.release(0, Infinity)) return;
  new XattrBlock(inode).release();
  orphans.remove(inode);
  inodes.free(inode);
}
