/**
 * An ext4 filesystem that speaks of inode numbers, names as bytes, and errno values. Permissions are the caller's
 * to check. Every call that returns the attributes of a name also holds the inode, until `release`: a held inode
 * outlives its last name. The commonest calls have a second form, which makes no promise on a cache hit.
 */

import type { ReadAhead } from '../ahead/read-ahead.js';
import { Damage, Errno, ignore } from '../base/errors.js';
import { andThen, type Soon } from '../base/soon.js';
import { ROOT_INODE } from '../ext4/inode.js';
import { AccessTimes } from './access-times.js';
import { changeAttributes, getXattr, listXattrs, setXattr } from './attributes.js';
import { Changes } from './changes.js';
import type { Core } from './core.js';
import { Directory } from './directory.js';
import { FileData } from './file-data.js';
import { checkOpen, type Opening, setFlags, shownFlags } from './flags.js';
import { recountFree } from './free-counts.js';
import type { Inode, Operation } from './inode.js';
import { Lifetimes } from './lifetimes.js';
import * as namespace from './namespace.js';
import { Placer } from './placer.js';
import type { Holdup } from './program-order.js';
import { ANY_USER } from './reserved-blocks.js';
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
  inOrderThrough?: Holdup;
}

export class Filesystem {
  static readonly ROOT = ROOT_INODE;
  private readonly lifetimes: Lifetimes;
  private readonly accessTimes: AccessTimes;
  private readonly walks: Walks | undefined;
  private readonly placer: Placer;
  private readonly changes: Changes;

  private constructor(
    private readonly core: Core,
    private readonly options: FilesystemOptions,
    private readonly overheadBlocks: number,
  ) {
    this.lifetimes = new Lifetimes(core);
    this.accessTimes = new AccessTimes(core, options);
    this.walks = options.readAhead && new Walks(core, options.readAhead);
    const inProgramOrder = options.inOrderThrough !== undefined;
    this.placer = new Placer(core, { heldBlocks: options.heldBlocks, inProgramOrder });
    this.changes = new Changes(core, this.placer, this.lifetimes, options.inOrderThrough);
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

  async lookUp(parent: number, name: Buffer): Promise<Attributes | undefined> {
    return this.lookUpSoon(parent, name);
  }

  lookUpSoon(parent: number, name: Buffer): Soon<Attributes | undefined> {
    return this.core.runSoon((operation) => {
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

  async attributes(ino: number): Promise<Attributes> {
    return this.attributesSoon(ino);
  }

  attributesSoon(ino: number): Soon<Attributes> {
    return this.core.runSoon((operation) => operation.inode(ino).attributes());
  }

  async setAttributes(ino: number, changes: AttributeChanges): Promise<Attributes> {
    return this.setAttributesSoon(ino, changes);
  }

  setAttributesSoon(ino: number, changes: AttributeChanges): Soon<Attributes> {
    const { sizeBytes } = changes;
    if (sizeBytes !== undefined) return this.changes.truncate(ino, sizeBytes, changes).then(() => this.attributes(ino));
    return this.changes.runSoon((operation) => {
      const inode = operation.inode(ino);
      changeAttributes(inode, changes);
      return inode.attributes();
    });
  }

  /** Those of chattr(1). */
  flags(ino: number): Promise<number> {
    return this.core.run((operation) => shownFlags(operation.inode(ino)));
  }

  setFlags(ino: number, flags: number): Promise<void> {
    return this.changes.run((operation) => {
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
    return this.accessTimes.after(undefined, (visit) =>
      this.core.run((operation) => {
        const inode = operation.inode(ino);
        visit(inode);
        return namespace.readLink(inode);
      }),
    );
  }

  async create(parent: number, name: Buffer, spec: NewInode, caller?: Caller): Promise<Attributes> {
    return this.createSoon(parent, name, spec, caller);
  }

  createSoon(parent: number, name: Buffer, spec: NewInode, caller?: Caller): Soon<Attributes> {
    const making = this.changes.runSoon(
      (operation) => this.hold(namespace.create(operation, { parent, name }, spec)),
      caller,
    );
    return andThen(making, (made) => {
      this.placer.noteCreated(made.ino, parent);
      return made;
    });
  }

  createUnnamed(parent: number, spec: NewInode): Promise<Attributes> {
    return this.changes.run((operation) => this.hold(namespace.createUnnamed(operation, parent, spec)));
  }

  link(ino: number, parent: number, name: Buffer, caller?: Caller): Promise<Attributes> {
    return this.changes.run((operation) => this.hold(namespace.link(operation, ino, { parent, name })), caller);
  }

  async remove(parent: number, name: Buffer, asDirectory: boolean): Promise<void> {
    return this.removeSoon(parent, name, asDirectory);
  }

  removeSoon(parent: number, name: Buffer, asDirectory: boolean): Soon<void> {
    const progress = {};
    const removing = this.changes.runSoon(
      (operation) => namespace.remove(operation, { parent, name }, asDirectory, progress).ino,
    );
    return andThen(removing, (ino) => this.lifetimes.reconsider(ino));
  }

  /** Returns the directories whose ".." has changed. */
  async rename(request: namespace.Rename, caller?: Caller): Promise<number[]> {
    const progress = {};
    await this.changes.prepareRename(request);
    const { replaced, reparented } = await this.changes.run(
      (operation) => namespace.rename(operation, request, progress),
      caller,
    );
    if (replaced !== undefined) this.lifetimes.reconsider(replaced);
    return reparented;
  }

  /** Entries from an offset on: about `wanted` of them, and none only at the end. */
  list(ino: number, offset: number, wanted: number, options?: ReadOptions): Promise<DirectoryEntry[]> {
    return this.accessTimes.after(options, async (visit) => {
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
    return this.accessTimes.after(options, (visit) =>
      this.core.fileLocks.shared(ino, () => new FileData(this.core, ino).read(offsetBytes, into, visit, options)),
    );
  }

  /** Reads what was written lately, if nothing has to be waited for. Otherwise it returns undefined. */
  tryRead(ino: number, offsetBytes: number, into: Buffer, options?: ReadOptions): number | undefined {
    if (!this.core.held.files.has(ino) || this.core.fileLocks.isHeld(ino)) return undefined;
    const file = new FileData(this.core, ino);
    const readBytes = file.tryRun((inode) => {
      const lengthBytes = file.readHeld(inode, offsetBytes, into);
      if (lengthBytes !== undefined) this.accessTimes.noteRead(inode, options);
      return lengthBytes;
    });
    if (typeof readBytes !== 'number') return undefined;
    this.walks?.noteRead(ino, offsetBytes, into.length);
    return readBytes;
  }

  /** Returns the number of bytes accepted. It is short when the rest would fail, as on a volume that has filled up. */
  write(ino: number, offsetBytes: number, data: Buffer, options: WriteOptions = {}): Promise<number> {
    return this.changes.write(ino, offsetBytes, data, options);
  }

  /**
   * Accepts a whole write if nothing has to be waited for, and says whether it did. `onAccepted` comes before the bytes
   * are copied, so that the writer can go on meanwhile.
   */
  tryWrite(ino: number, offsetBytes: number, data: Buffer, options: WriteOptions, onAccepted: () => void): boolean {
    return this.changes.tryWrite(ino, offsetBytes, data, options, onAccepted);
  }

  changeSpace(ino: number, request: SpaceRequest, caller?: Caller): Promise<void> {
    return this.changes.changeSpace(ino, request, caller);
  }

  seek(ino: number, offsetBytes: number, what: 'data' | 'hole'): Promise<number> {
    return this.core.fileLocks.shared(ino, () => seek(new FileData(this.core, ino), offsetBytes, what));
  }

  /** Undefined when the inode has no such attribute. */
  async getXattr(ino: number, name: Buffer): Promise<Buffer | undefined> {
    return this.getXattrSoon(ino, name);
  }

  getXattrSoon(ino: number, name: Buffer): Soon<Buffer | undefined> {
    return this.core.runSoon((operation) => getXattr(operation.inode(ino), name));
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
    return this.changes.run((operation) => setXattr(operation.inode(ino), name, value, flags), caller);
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
  sync(ino?: number): Promise<void> {
    return this.changes.sync(ino);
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

  takeOverHolds(other: Filesystem): void {
    this.lifetimes.takeOver(other.lifetimes);
  }

  changeAtime(changes: Pick<FilesystemOptions, 'atime' | 'noDirectoryAtime'>): void {
    Object.assign(this.options, changes);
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
}
