/**
 * Runs every change in the right order with the data that is held, and tries it again when space is on its way back.
 *
 * A write has two halves. `Acceptance` promises its space and holds its bytes before it returns. `Placement` gives
 * them blocks later, when `Placer` says so, and by then the file's size is known, or the file is gone.
 */
import { blocksFor, MIB } from '../base/blocks.js';
import { Errno, ignore, isBug } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Soon } from '../base/soon.js';
import { MUST_WAIT } from '../journal/journal.js';
import { Acceptance } from './accept.js';
import { changeAttributes } from './attributes.js';
import type { Core } from './core.js';
import { FileData } from './file-data.js';
import { changeSpace, truncate } from './file-space.js';
import type { Operation } from './inode.js';
import type { Lifetimes } from './lifetimes.js';
import { lookUp, type Rename } from './namespace.js';
import type { Placer } from './placer.js';
import { type Holdup, ProgramOrder } from './program-order.js';
import { Rewrites } from './rewrites.js';
import type { AttributeChanges, Caller, SpaceRequest, WriteOptions } from './types.js';

/** A longer write is accepted in parts, so that it can be slowed on the way. */
const ACCEPT_BYTES = MIB;
const TRIES_FOR_SPACE = 3;

const isNoSpace = (error: unknown): boolean => error instanceof Errno && error.code === 'ENOSPC';

export class Changes {
  private readonly rewrites: Rewrites;
  private readonly order: ProgramOrder | undefined;

  constructor(
    private readonly core: Core,
    private readonly placer: Placer,
    private readonly lifetimes: Lifetimes,
    inOrderThrough: Holdup | undefined,
  ) {
    this.order = inOrderThrough && new ProgramOrder(core.held, placer, inOrderThrough);
    this.rewrites = new Rewrites(core.held, placer);
    core.journal.setBacklog({
      isEmpty: () => core.held.files.size === 0,
      flush: () => {
        this.rewrites.expire();
        return placer.placeAll();
      },
    });
  }

  /** For a change that is one step. */
  async run<T>(work: (operation: Operation) => T, caller?: Caller): Promise<T> {
    if (this.order) await this.order.beforeChange();
    if (this.rewrites.isDue) await this.rewrites.place();
    try {
      return await this.core.run(work, caller);
    } catch (error) {
      return this.retryWithSpace(error, () => this.core.run(work, caller));
    }
  }

  runSoon<T>(work: (operation: Operation) => T, caller?: Caller): Soon<T> {
    if (this.order?.mustWait() || this.rewrites.isDue) return this.run(work, caller);
    try {
      const result = this.core.tryRun(work, caller);
      if (result !== MUST_WAIT) return result;
    } catch (error) {
      if (!isNoSpace(error)) throw error;
    }
    return this.run(work, caller);
  }

  async write(ino: number, offsetBytes: number, data: Buffer, options: WriteOptions): Promise<number> {
    if (this.order) await this.order.beforeWrite(ino, offsetBytes, data.length);
    let doneBytes = 0;
    while (doneBytes < data.length) {
      const part =
        data.length <= ACCEPT_BYTES && doneBytes === 0 ? data : data.subarray(doneBytes, doneBytes + ACCEPT_BYTES);
      const attempt = (): Promise<number> => this.accept(ino, offsetBytes + doneBytes, part, options);
      try {
        doneBytes += await attempt().catch((error) => this.retryWithSpace(error, attempt));
      } catch (error) {
        if (doneBytes === 0 || isBug(error)) throw error;
        break;
      }
    }
    return doneBytes;
  }

  tryWrite(ino: number, offsetBytes: number, data: Buffer, options: WriteOptions, onAccepted: () => void): boolean {
    if (data.length === 0 || this.order?.mustWaitToWrite(ino, offsetBytes)) return false;
    if (this.core.fileLocks.isHeld(ino) || !this.placer.hasRoomFor(ino)) return false;
    const acceptance = new Acceptance(new FileData(this.core, ino, options.caller), offsetBytes, data, options);
    if (!acceptance.tryWhole(onAccepted)) return false;
    this.order?.noteWrite(ino, offsetBytes + data.length);
    this.rewrites.noteWritten(ino);
    this.placer.checkPressure(ino);
    return true;
  }

  truncate(ino: number, sizeBytes: number, changes: AttributeChanges): Promise<void> {
    return this.changeFile(ino, async (file) => {
      const empties = sizeBytes === 0 && (await file.size()) > 0;
      await this.placer.placeLocked(file, { end: blocksFor(sizeBytes) });
      await truncate(file, sizeBytes, (inode) => changeAttributes(inode, changes));
      if (empties) this.rewrites.noteEmptied(ino);
    });
  }

  changeSpace(ino: number, request: SpaceRequest, caller?: Caller): Promise<void> {
    return this.changeFile(ino, async (file) => {
      await this.placer.placeLocked(file);
      // The edges of the range are zeroed in place.
      if (this.order && request.action !== 'allocate' && this.core.journal.isBehindData)
        await this.core.journal.commit();
      await changeSpace(new FileData(this.core, ino, caller), request);
    });
  }

  /** A file that takes another's name must not be left empty by a crash, when the other is gone. */
  async prepareRename({ from, to, mode }: Rename): Promise<void> {
    if (this.core.held.files.size === 0 || !protections.isOn('rename-places-data')) return;
    const [moved, replaced] = await this.core.run((operation) =>
      [from, to].map((place) => lookUp(operation, place)?.ino),
    );
    if (moved === undefined || replaced === undefined) return;
    await this.placer.placeFile(moved);
    if (mode === 'exchange') await this.placer.placeFile(replaced);
  }

  async sync(ino: number | undefined): Promise<void> {
    if (ino === undefined) await this.placer.placeAll();
    else if (protections.isOn('fsync-places-data')) await this.placer.placeFile(ino);
    // Another file's failure is reported to whoever syncs that file.
    if (this.rewrites.isDue) await this.rewrites.place().catch(ignore);
    await this.core.journal.sync();
  }

  private async accept(ino: number, offsetBytes: number, data: Buffer, options: WriteOptions): Promise<number> {
    const blockCount = blocksFor(data.length);
    const acceptance = new Acceptance(new FileData(this.core, ino, options.caller), offsetBytes, data, options);
    const admission = this.placer.admit(ino, blockCount);
    if (admission) await admission;
    try {
      const acceptedBytes = await this.core.fileLocks.exclusive(ino, () => acceptance.run());
      this.rewrites.noteWritten(ino);
      return acceptedBytes;
    } finally {
      this.placer.settle(ino, blockCount);
    }
  }

  private async changeFile(ino: number, work: (file: FileData) => Promise<void>): Promise<void> {
    if (this.order) await this.order.beforeChange();
    if (this.rewrites.isDue) await this.rewrites.place();
    const attempt = (): Promise<void> => this.core.fileLocks.exclusive(ino, () => work(new FileData(this.core, ino)));
    return attempt().catch((error) => this.retryWithSpace(error, attempt));
  }

  /** Space may come back from a deletion, an uncommitted transaction, or promised index blocks that prove needless. */
  private async retryWithSpace<T>(error: unknown, attempt: () => Promise<T>, triesLeft = TRIES_FOR_SPACE): Promise<T> {
    const { deletions } = this.lifetimes;
    const { blocks, held, journal } = this.core;
    if (!isNoSpace(error)) throw error;
    await this.lifetimes.lateReleases();
    const mayComeBack = deletions.size > 0 || blocks.awaitsCommit || held.promisedIndexBlocks > 0;
    if (!mayComeBack || triesLeft === 0) throw error;
    await deletions.settled();
    if (held.promisedIndexBlocks > 0) await this.placer.placeAll();
    if (blocks.awaitsCommit) await journal.commit();
    return attempt().catch((again) => this.retryWithSpace(again, attempt, triesLeft - 1));
  }
}
