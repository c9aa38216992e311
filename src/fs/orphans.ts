/**
 * The orphan list: inodes whose deletion or truncation the next mount must finish after a crash.
 * On disk it is chained from the superblock through each inode's deletion time. Here it is also chained backwards.
 */

import { Damage, invariant } from '../base/errors.js';
import { ROOT_INODE } from '../ext4/inode.js';
import type { Inode, Operation } from './inode.js';

export class OrphanList {
  /** For each orphan, the one that points to it, or 0 for the superblock. */
  private readonly before = new Map<number, number>();

  get members(): number[] {
    return [...this.before.keys()];
  }

  has(ino: number): boolean {
    return this.before.has(ino);
  }

  some(isWanted: (ino: number) => boolean): boolean {
    for (const ino of this.before.keys()) if (isWanted(ino)) return true;
    return false;
  }

  async load(core: { run<T>(work: (operation: Operation) => T): Promise<T> }): Promise<void> {
    let previous = 0;
    let ino = await core.run(({ superblock }) => superblock.lastOrphan);
    while (ino !== 0) {
      if (this.before.has(ino)) throw new Damage(`the orphan list loops at inode ${ino}`);
      if (ino === ROOT_INODE) throw new Damage('the root is on the orphan list');
      this.before.set(ino, previous);
      previous = ino;
      ino = await core.run((operation) => operation.inode(previous).raw.dtime);
    }
  }

  /** A step adds or removes at most one orphan. */
  add(inode: Inode): void {
    const { operation, ino } = inode;
    if (this.before.has(ino)) return;
    const superblock = operation.editSuperblock();
    const next = superblock.lastOrphan;
    invariant(next === 0 || this.before.get(next) === 0, 'the orphan list starts where the superblock says');
    inode.edit().dtime = next;
    superblock.lastOrphan = ino;
    operation.step.onSuccess(() => {
      this.before.set(ino, 0);
      if (next !== 0) this.before.set(next, ino);
    });
  }

  remove(inode: Inode): void {
    const { operation, ino } = inode;
    const previous = this.before.get(ino);
    if (previous === undefined) return;
    const next = inode.raw.dtime;
    const pointedAt = previous === 0 ? operation.superblock.lastOrphan : operation.inode(previous).raw.dtime;
    invariant(pointedAt === ino, 'an orphan follows the one before it');
    if (previous === 0) operation.editSuperblock().lastOrphan = next;
    else operation.inode(previous).edit().dtime = next;
    inode.edit().dtime = 0;
    operation.step.onSuccess(() => {
      this.before.delete(ino);
      if (next !== 0) this.before.set(next, previous);
    });
  }
}
