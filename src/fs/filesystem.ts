/**
 * An ext4 filesystem that speaks of inode numbers, names as bytes, and errno values. Permissions are the caller's
 * to check. Every call that returns the attributes of a name also holds the inode, until `release`: a held inode
 * outlives its last name.
 */

import type { ReadAhead } from '../ahead/read-ahead.js';
import { blocksFor, MIB, range, splitRun } from '../base/blocks.js';
import { Damage, Errno, ignore, isBug } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { ROOT_INODE } from '../ext4/inode.js';
import { Acceptance } from './accept.js';
import { changeAttributes, getXattr, isAtimeDue, listXattrs, setXattr } from './attributes.js';
import type { Core } from './core.js';
import { Directory } from './directory.js';
import { FileData } from './file-data.js';
import { changeSpace, truncate } from './file-space.js';
import { checkOpen, type Opening, setFlags, shownFlags } from './flags.js';
import type { Inode, Operation } from './inode.js';
import { Lifetimes } from './lifetimes.js';
import * as namespace from './namespace.js';
import { Placer } from './placer.js';
import { type Gate, ProgramOrder } from './program-order.js';
import { ANY_USER } from './reserved-blocks.js';
import { Rewrites } from './rewrites.js';
import { seek } from './seek.js';
import type {
  AtimePolicy,
  AttributeChanges,
  Attributes,
  Caller,
  DirectoryEntry,
  NewInode,
  ReadOptions,
  SpaceRequest,
  Usage,
  WriteOptions,
  XattrFlags,
} from './types.js';
import { Walks } from './walks/walks.js';

export interface FilesystemOptions {
  atime?: AtimePolicy;
  noDirectoryAtime?: boolean;
  /** Refuse changes once the orphans are finished. The device below must keep those changes off the drive. */
  readOnly?: boolean;
  /** The layer below that is told what will be read next. */
  readAhead?: ReadAhead;
  /** The most file data to hold in memory. */
  heldBlocks?: number;
  /** Keep all changes in the order in which they were made, and let each pass this gate first. */
  inOrderThrough?: Gate;
}

/** A longer write is accepted in parts, so that it can be slowed on the way. */
const ACCEPT_BYTES = MIB;

export class Filesystem {
  static readonly ROOT = ROOT_INODE;
  private readonly lifetimes: Lifetimes;
  private readonly walks: Walks | undefined;
  private readonly placer: Placer;
  private readonly rewrites: Rewrites;
  private readonly order: ProgramOrder | undefined;

  private constructor(
    private readonly core: Core,
    private readonly options: FilesystemOptions,
    private readonly overheadBlocks: number,
  ) {
    this.lifetimes = new Lifetimes(core);
    this.walks = options.readAhead && new Walks(core, options.readAhead);
    this.placer = new Placer(core, options.heldBlocks);
    this.rewrites = new Rewrites(core.held, this.placer);
    this.order = options.inOrderThrough && new ProgramOrder(core.held, this.placer, options.inOrderThrough);
    core.journal.setBacklog({
      isEmpty: () => core.held.files.size === 0,
      flush: () => {
        this.rewrites.expire();
        return this.placer.placeAll();
      },
    });
  }

  static async open(core: Core, overheadBlocks: number, options: FilesystemOptions): Promise<Filesystem> {
    const filesystem = new Filesystem(core, options, overheadBlocks);
    await core.run((operation) => {
      const root = operation.inode(ROOT_INODE);
      if (!root.isDirectory) throw root.damage('is the root, but not a directory');
      filesystem.lifetimes.noteFlags(root);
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
    return { ...this.core.journal.stats, heldInodes: this.lifetimes.heldInodes, heldBlocks: this.core.held.blockCount };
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
    await this.changeFile(ino, async (file) => {
      const empties = sizeBytes === 0 && (await file.size()) > 0;
      await this.placer.placeLocked(file, { end: blocksFor(sizeBytes) });
      await truncate(file, sizeBytes, (inode) => changeAttributes(inode, changes));
      if (empties) this.rewrites.noteEmptied(ino);
    });
    return this.attributes(ino);
  }

  /** Those of chattr(1). */
  flags(ino: number): Promise<number> {
    return this.core.run((operation) => shownFlags(operation.inode(ino)));
  }

  setFlags(ino: number, flags: number): Promise<void> {
    return this.change((operation) => {
      const inode = operation.inode(ino);
      setFlags(inode, flags);
      this.lifetimes.noteFlags(inode);
    });
  }

  checkOpen(ino: number, opening: Opening): Promise<void> {
    return this.core.run((operation) => checkOpen(operation.inode(ino), opening));
  }

  /** Whether the flags of a held inode ask the caller to `sync` it after each change. */
  isSynchronous(ino: number): boolean {
    return this.lifetimes.isSynchronous(ino);
  }

  async readLink(ino: number): Promise<Buffer> {
    return this.access(undefined, (visit) =>
      this.core.run((operation) => {
        const inode = operation.inode(ino);
        visit(inode);
        return namespace.readLink(inode);
      }),
    );
  }

  async create(parent: number, name: Buffer, spec: NewInode, caller?: Caller): Promise<Attributes> {
    const made = await this.change(
      (operation) => this.hold(namespace.create(operation, { parent, name }, spec)),
      caller,
    );
    this.placer.noteCreated(made.ino, parent);
    return made;
  }

  createUnnamed(parent: number, spec: NewInode): Promise<Attributes> {
    return this.change((operation) => this.hold(namespace.createUnnamed(operation, parent, spec)));
  }

  link(ino: number, parent: number, name: Buffer, caller?: Caller): Promise<Attributes> {
    return this.change((operation) => this.hold(namespace.link(operation, ino, { parent, name })), caller);
  }

  async remove(parent: number, name: Buffer, asDirectory: boolean): Promise<void> {
    const progress = {};
    const ino = await this.change(
      (operation) => namespace.remove(operation, { parent, name }, asDirectory, progress).ino,
    );
    this.lifetimes.reconsider(ino);
  }

  /** Returns the directories whose ".." has changed. */
  async rename(request: namespace.Rename, caller?: Caller): Promise<number[]> {
    const progress = {};
    if (this.core.held.files.size > 0 && protections.isOn('rename-places-data')) await this.placeReplacement(request);
    const { replaced, reparented } = await this.change(
      (operation) => namespace.rename(operation, request, progress),
      caller,
    );
    if (replaced !== undefined) this.lifetimes.reconsider(replaced);
    return reparented;
  }

  /** Entries from an offset on: about `wanted` of them, and none only at the end. */
  list(ino: number, offset: number, wanted: number, options?: ReadOptions): Promise<DirectoryEntry[]> {
    return this.access(options, async (visit) => {
      for (let from: number | undefined = offset; from !== undefined; ) {
        const start: number = from;
        const { entries, resumeAt } = await this.core.run((operation) => {
          const directory = new Directory(operation.inode(ino));
          if (directory.inode.raw.links === 0) throw new Errno('ENOENT');
          if (!this.options.noDirectoryAtime) visit(directory.inode);
          return directory.list(start, wanted);
        });
        this.walks?.noteListing(ino, start, entries);
        if (entries.length > 0) return entries;
        from = resumeAt;
      }
      return [];
    });
  }

  /** Returns the number of bytes read. */
  read(ino: number, offsetBytes: number, into: Buffer, options?: ReadOptions): Promise<number> {
    this.walks?.noteRead(ino, offsetBytes, into.length);
    return this.access(options, (visit) =>
      this.core.fileLocks.shared(ino, () => new FileData(this.core, ino).read(offsetBytes, into, visit)),
    );
  }

  /** Returns the number of bytes accepted. It is short when the rest would fail, as on a volume that has filled up. */
  async write(ino: number, offsetBytes: number, data: Buffer, options: WriteOptions = {}): Promise<number> {
    if (this.order) await this.order.beforeChange(ino);
    let doneBytes = 0;
    const acceptSome = (): Promise<number> => {
      const part = data.subarray(doneBytes, doneBytes + ACCEPT_BYTES);
      const acceptance = new Acceptance(
        new FileData(this.core, ino, options.caller),
        offsetBytes + doneBytes,
        part,
        options,
      );
      return this.placer.admit(ino, blocksFor(part.length), () =>
        this.core.fileLocks.exclusive(ino, () => acceptance.run()),
      );
    };
    try {
      while (doneBytes < data.length) {
        const acceptedBytes = await acceptSome().catch((error) => this.retryWithSpace(error, acceptSome));
        doneBytes += acceptedBytes;
        this.rewrites.noteWritten(ino);
      }
    } catch (error) {
      if (doneBytes === 0 || isBug(error)) throw error;
    }
    return doneBytes;
  }

  changeSpace(ino: number, request: SpaceRequest, caller?: Caller): Promise<void> {
    return this.changeFile(ino, async (file) => {
      await this.placer.placeLocked(file);
      await changeSpace(new FileData(this.core, ino, caller), request);
    });
  }

  seek(ino: number, offsetBytes: number, what: 'data' | 'hole'): Promise<number> {
    return this.core.fileLocks.shared(ino, () => seek(new FileData(this.core, ino), offsetBytes, what));
  }

  /** Undefined when the inode has no such attribute. */
  getXattr(ino: number, name: Buffer): Promise<Buffer | undefined> {
    return this.core.run((operation) => getXattr(operation.inode(ino), name));
  }

  listXattrs(ino: number): Promise<Buffer[]> {
    return this.core.run((operation) => listXattrs(operation.inode(ino)));
  }

  /** Removes the attribute when `value` is undefined. */
  setXattr(
    ino: number,
    name: Buffer,
    value: Buffer | undefined,
    flags: XattrFlags = {},
    caller?: Caller,
  ): Promise<void> {
    return this.change((operation) => setXattr(operation.inode(ino), name, value, flags), caller);
  }

  async usage(): Promise<Usage> {
    await this.lifetimes.deletionsBegun();
    const count = (operation: Operation): Usage => ({
      totalBlocks: operation.superblock.blockCount - this.overheadBlocks,
      freeBlocks: operation.superblock.freeBlocks + this.lifetimes.returningBlocks - this.core.held.promisedBlocks,
      availableBlocks: this.core.blocks.available(operation, this.lifetimes.returningBlocks),
      totalInodes: operation.superblock.inodeCount,
      freeInodes: operation.superblock.freeInodes,
    });
    return this.core.run(count, ANY_USER);
  }

  /** Makes every finished call durable. With an inode, the data that is held for other files may stay held. */
  async sync(ino?: number): Promise<void> {
    if (ino === undefined) await this.placer.placeAll();
    else if (protections.isOn('fsync-places-data')) await this.placer.placeFile(ino);
    // Another file's failure is reported to whoever syncs that file.
    if (this.rewrites.isDue) await this.rewrites.place().catch(ignore);
    await this.core.journal.sync();
  }

  /** The caller then syncs the device. */
  async close(): Promise<void> {
    await this.lifetimes.deletions.settled();
    if (this.isWritable) await this.lifetimes.finishOrphans().catch(ignore);
    try {
      await this.placer.placeAll();
    } finally {
      await this.core.journal.close();
    }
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
  private async access<T>(
    options: ReadOptions | undefined,
    read: (visit: (inode: Inode) => void) => Promise<T>,
  ): Promise<T> {
    let due: number | undefined;
    const result = await read((inode) => {
      const policy = options?.keepsAtime ? 'noatime' : (this.options.atime ?? 'relatime');
      if (this.isWritable && isAtimeDue(inode, policy)) due = inode.ino;
    });
    if (due !== undefined) {
      const touch = (operation: Operation): void => {
        operation.inode(due as number).edit().atime = operation.now;
      };
      await this.core.run(touch).catch(ignore);
    }
    return result;
  }

  /** A file that takes another's name must not be left empty by a crash, when the other is gone. */
  private async placeReplacement({ from, to, mode }: namespace.Rename): Promise<void> {
    const [moved, replaced] = await this.core.run((operation) =>
      [from, to].map((place) => namespace.lookUp(operation, place)?.ino),
    );
    if (moved === undefined || replaced === undefined) return;
    await this.placer.placeFile(moved);
    if (mode === 'exchange') await this.placer.placeFile(replaced);
  }

  private async change<T>(work: (operation: Operation) => T, caller?: Caller): Promise<T> {
    if (this.order) await this.order.beforeChange();
    if (this.rewrites.isDue) await this.rewrites.place();
    try {
      return await this.core.run(work, caller);
    } catch (error) {
      return this.retryWithSpace(error, () => this.core.run(work, caller));
    }
  }

  private async changeFile(ino: number, work: (file: FileData) => Promise<void>): Promise<void> {
    if (this.order) await this.order.beforeChange();
    if (this.rewrites.isDue) await this.rewrites.place();
    const attempt = (): Promise<void> => this.core.fileLocks.exclusive(ino, () => work(new FileData(this.core, ino)));
    return attempt().catch((error) => this.retryWithSpace(error, attempt));
  }

  /** Space may be on its way back: from a deletion, an uncommitted transaction, or index blocks that prove needless. */
  private async retryWithSpace<T>(error: unknown, attempt: () => Promise<T>, triesLeft = 3): Promise<T> {
    const { deletions } = this.lifetimes;
    const { blocks, held, journal } = this.core;
    if (isNoSpace(error)) await this.lifetimes.lateReleases();
    const mayComeBack = deletions.size > 0 || blocks.awaitsCommit || held.promisedIndexBlocks > 0;
    if (!isNoSpace(error) || triesLeft === 0 || !mayComeBack) throw error;
    await deletions.settled();
    if (held.promisedIndexBlocks > 0) await this.placer.placeAll();
    if (blocks.awaitsCommit) await journal.commit();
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
