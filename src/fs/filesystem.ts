/**
 * An ext4 filesystem that speaks of inode numbers, names as bytes, and errno values. Permissions are the caller's
 * to check. Every call that returns the attributes of a name also holds the inode, until `release`: a held inode
 * outlives its last name.
 */

import { range, splitRun } from '../base/blocks.js';
import { Damage, Errno, ignore } from '../base/errors.js';
import { ROOT_INODE } from '../ext4/inode.js';
import { changeAttributes, getXattr, isAtimeDue, listXattrs, setXattr } from './attributes.js';
import type { Core } from './core.js';
import { Directory } from './directory.js';
import { FileData } from './file-data.js';
import { changeSpace, nextHole, truncate } from './file-space.js';
import { setFlags, shownFlags } from './flags.js';
import type { Inode, Operation } from './inode.js';
import { Lifetimes } from './lifetimes.js';
import * as namespace from './namespace.js';
import type {
  AtimePolicy,
  AttributeChanges,
  Attributes,
  DirectoryEntry,
  NewInode,
  SpaceRequest,
  Usage,
  XattrFlags,
} from './types.js';

export interface FilesystemOptions {
  atime?: AtimePolicy;
  noDirectoryAtime?: boolean;
  /** Refuse changes once the orphans are finished. The device below must keep those changes off the drive. */
  readOnly?: boolean;
}

export class Filesystem {
  static readonly ROOT = ROOT_INODE;
  private readonly lifetimes: Lifetimes;

  private constructor(
    private readonly core: Core,
    private readonly options: FilesystemOptions,
    private readonly overheadBlocks: number,
  ) {
    this.lifetimes = new Lifetimes(core);
  }

  static async open(core: Core, overheadBlocks: number, options: FilesystemOptions): Promise<Filesystem> {
    const filesystem = new Filesystem(core, options, overheadBlocks);
    await core.run((operation) => {
      const root = operation.inode(ROOT_INODE);
      if (!root.isDirectory) throw root.damage('is the root, but not a directory');
    });
    try {
      await recountFree(core);
      await core.orphans.load(core);
      await filesystem.lifetimes.finishOrphans();
    } catch (error) {
      // The files can still be read.
      if (!(error instanceof Damage)) throw error;
      core.journal.turnReadOnly(error);
    }
    if (options.readOnly) core.journal.turnReadOnly();
    return filesystem;
  }

  get stats() {
    return { ...this.core.journal.stats, heldInodes: this.lifetimes.heldInodes };
  }

  get isWritable(): boolean {
    return this.core.journal.isWritable;
  }

  lookUp(parent: number, name: Buffer): Promise<Attributes | undefined> {
    return this.core.run((operation) => {
      const inode = namespace.lookUp(operation, { parent, name });
      return inode && this.hold(inode);
    });
  }

  /** Like `lookUp`, for an inode that a listing has just named. */
  holdInode(ino: number): Promise<Attributes> {
    return this.core.run((operation) => {
      const inode = operation.inode(ino);
      if (inode.raw.links === 0) throw new Errno('ENOENT');
      return this.hold(inode);
    });
  }

  release(ino: number, count = 1): void {
    this.lifetimes.release(ino, count);
  }

  attributes(ino: number): Promise<Attributes> {
    return this.core.run((operation) => operation.inode(ino).attributes());
  }

  async setAttributes(ino: number, changes: AttributeChanges): Promise<Attributes> {
    const { sizeBytes } = changes;
    if (sizeBytes === undefined) {
      return this.change((operation) => {
        const inode = operation.inode(ino);
        changeAttributes(inode, changes);
        return inode.attributes();
      });
    }
    await this.changeFile(ino, (file) => truncate(file, sizeBytes, (inode) => changeAttributes(inode, changes)));
    return this.attributes(ino);
  }

  /** Those of chattr(1). */
  flags(ino: number): Promise<number> {
    return this.core.run((operation) => shownFlags(operation.inode(ino)));
  }

  setFlags(ino: number, flags: number): Promise<void> {
    return this.change((operation) => setFlags(operation.inode(ino), flags));
  }

  async readLink(ino: number): Promise<Buffer> {
    return this.access((visit) =>
      this.core.run((operation) => {
        const inode = operation.inode(ino);
        visit(inode);
        return namespace.readLink(inode);
      }),
    );
  }

  create(parent: number, name: Buffer, spec: NewInode): Promise<Attributes> {
    return this.change((operation) => this.hold(namespace.create(operation, { parent, name }, spec)));
  }

  createUnnamed(parent: number, spec: NewInode): Promise<Attributes> {
    return this.change((operation) => this.hold(namespace.createUnnamed(operation, parent, spec)));
  }

  link(ino: number, parent: number, name: Buffer): Promise<Attributes> {
    return this.change((operation) => this.hold(namespace.link(operation, ino, { parent, name })));
  }

  async remove(parent: number, name: Buffer, asDirectory: boolean): Promise<void> {
    const progress = {};
    const ino = await this.core.run(
      (operation) => namespace.remove(operation, { parent, name }, asDirectory, progress).ino,
    );
    this.lifetimes.reconsider(ino);
  }

  /** Returns the directories whose ".." has changed. */
  async rename(request: namespace.Rename): Promise<number[]> {
    const progress = {};
    const { replaced, reparented } = await this.change((operation) => namespace.rename(operation, request, progress));
    if (replaced !== undefined) this.lifetimes.reconsider(replaced);
    return reparented;
  }

  /** Entries from an offset on: about `wanted` of them, and none only at the end. */
  list(ino: number, offset: number, wanted: number): Promise<DirectoryEntry[]> {
    return this.access(async (visit) => {
      for (let from: number | undefined = offset; from !== undefined; ) {
        const start: number = from;
        const { entries, resumeAt } = await this.core.run((operation) => {
          const directory = new Directory(operation.inode(ino));
          if (directory.inode.raw.links === 0) throw new Errno('ENOENT');
          if (!this.options.noDirectoryAtime) visit(directory.inode);
          return directory.list(start, wanted);
        });
        if (entries.length > 0) return entries;
        from = resumeAt;
      }
      return [];
    });
  }

  /** Returns the number of bytes read. */
  read(ino: number, offsetBytes: number, into: Buffer): Promise<number> {
    return this.access((visit) =>
      this.core.fileLocks.shared(ino, () => new FileData(this.core, ino).read(offsetBytes, into, visit)),
    );
  }

  /**
   * Returns the number of bytes written, which is short only if the volume filled up on the way.
   * It leaves the times alone, because a kernel with a writeback cache keeps them itself: pass `changes` to set them.
   */
  async write(ino: number, offsetBytes: number, data: Buffer, changes?: AttributeChanges): Promise<number> {
    const progress = { bytes: 0 };
    const visit = changes && ((inode: Inode): void => changeAttributes(inode, changes));
    try {
      await this.changeFile(ino, (file) => file.write(offsetBytes, data, progress, visit));
    } catch (error) {
      if (!isNoSpace(error) || progress.bytes === 0) throw error;
    }
    return progress.bytes;
  }

  changeSpace(ino: number, request: SpaceRequest): Promise<void> {
    return this.changeFile(ino, (file) => changeSpace(file, request));
  }

  nextHole(ino: number, offsetBytes: number): ReturnType<typeof nextHole> {
    return this.core.fileLocks.shared(ino, () => nextHole(new FileData(this.core, ino), offsetBytes));
  }

  /** Undefined when the inode has no such attribute. */
  getXattr(ino: number, name: Buffer): Promise<Buffer | undefined> {
    return this.core.run((operation) => getXattr(operation.inode(ino), name));
  }

  listXattrs(ino: number): Promise<Buffer[]> {
    return this.core.run((operation) => listXattrs(operation.inode(ino)));
  }

  /** Removes the attribute when `value` is undefined. */
  setXattr(ino: number, name: Buffer, value: Buffer | undefined, flags: XattrFlags = {}): Promise<void> {
    return this.change((operation) => setXattr(operation.inode(ino), name, value, flags));
  }

  async usage(): Promise<Usage> {
    await this.lifetimes.deletionsBegun();
    return this.core.run(({ superblock }) => ({
      totalBlocks: superblock.blockCount - this.overheadBlocks,
      freeBlocks: superblock.freeBlocks + this.lifetimes.returningBlocks,
      availableBlocks: Math.max(
        0,
        superblock.freeBlocks + this.lifetimes.returningBlocks - this.core.blocks.reserveBlocks,
      ),
      totalInodes: superblock.inodeCount,
      freeInodes: superblock.freeInodes,
    }));
  }

  /** Makes every finished call durable. */
  sync(): Promise<void> {
    return this.core.journal.sync();
  }

  /** The caller then syncs the device. */
  async close(): Promise<void> {
    await this.lifetimes.deletions.settled();
    if (this.isWritable) await this.lifetimes.finishOrphans().catch(ignore);
    await this.core.journal.close();
  }

  turnReadOnly(): void {
    this.core.journal.turnReadOnly();
  }

  /** Writes nothing more. */
  abandon(): void {
    this.core.journal.abandon();
  }

  private hold(inode: Inode): Attributes {
    this.lifetimes.hold(inode);
    return inode.attributes();
  }

  /** Runs a read, and afterwards updates the access time of the inode that it showed to `visit`. */
  private async access<T>(read: (visit: (inode: Inode) => void) => Promise<T>): Promise<T> {
    let due: number | undefined;
    const result = await read((inode) => {
      if (this.isWritable && isAtimeDue(inode, this.options.atime ?? 'relatime')) due = inode.ino;
    });
    if (due !== undefined) {
      const touch = (operation: Operation): void => {
        operation.inode(due as number).edit().atime = operation.now;
      };
      await this.core.run(touch).catch(ignore);
    }
    return result;
  }

  private change<T>(work: (operation: Operation) => T): Promise<T> {
    return this.core.run(work).catch((error) => this.retryWithSpace(error, () => this.core.run(work)));
  }

  private changeFile(ino: number, work: (file: FileData) => Promise<void>): Promise<void> {
    const attempt = (): Promise<void> => this.core.fileLocks.exclusive(ino, () => work(new FileData(this.core, ino)));
    return attempt().catch((error) => this.retryWithSpace(error, attempt));
  }

  /** Space may be on its way back, from a deletion or from a transaction that has not committed. */
  private async retryWithSpace<T>(error: unknown, attempt: () => Promise<T>, triesLeft = 3): Promise<T> {
    const { deletions } = this.lifetimes;
    if (!isNoSpace(error) || triesLeft === 0 || (deletions.size === 0 && !this.core.blocks.awaitsCommit)) throw error;
    await deletions.settled();
    await this.core.journal.commit();
    return attempt().catch((again) => this.retryWithSpace(again, attempt, triesLeft - 1));
  }
}

/** The groups hold the true counts. The kernel, which may have written this filesystem, lets the totals lag. */
async function recountFree(core: Core): Promise<void> {
  const free = { freeBlocks: 0, freeInodes: 0 };
  for (const { start, count } of splitRun(
    { start: 0, count: core.geometry.groupCount },
    core.geometry.descriptorsPerBlock,
  )) {
    const counts = await core.run((operation) =>
      range(count)
        .map((index) => operation.descriptor(start + index))
        .map(({ freeBlocks, freeInodes }) => ({ freeBlocks, freeInodes })),
    );
    for (const { freeBlocks, freeInodes } of counts) {
      free.freeBlocks += freeBlocks;
      free.freeInodes += freeInodes;
    }
  }
  await core.run((operation) => {
    const { freeBlocks, freeInodes } = operation.superblock;
    if (freeBlocks !== free.freeBlocks || freeInodes !== free.freeInodes)
      Object.assign(operation.editSuperblock(), free);
  });
}

function isNoSpace(error: unknown): boolean {
  return error instanceof Errno && error.code === 'ENOSPC';
}
