/**
 * Decides when held data is placed: for an fsync, for the commit timer, and when memory runs short. It slows a writer
 * that is faster than the drive, by letting in as much as has gone out.
 */
import { type Deferred, deferred } from '../base/async.js';
import { sum } from '../base/blocks.js';
import { ignore } from '../base/errors.js';
import type { Core } from './core.js';
import { FileData } from './file-data.js';
import { type HeldFile, MAX_HELD_BLOCKS } from './held-data.js';
import { Placement, type PlacementOptions, type PlacementRules } from './placement.js';

/** Less than this is cheaper to append to the log than to take home. */
const BULK_BLOCKS = 128;
const MAX_NOTED_FOLDERS = 8192;

interface PlacerOptions extends PlacementRules {
  heldBlocks?: number;
}

export class Placer {
  /** Writers wait at these marks. A file has a limit of its own, so that one copy does not hold up every other writer. */
  private readonly limit: { blocks: number; fileBlocks: number };
  /** Placing starts at these, well before anyone has to wait. */
  private readonly pressure: { blocks: number; fileBlocks: number };
  /** Let in, and not held yet. */
  private admittedBlocks = 0;
  /** In the order that they came. */
  private readonly waiting = new Set<{ ino: number; blockCount: number; admitted: Deferred }>();
  private isRelieving = false;
  /** The files that have passed their mark. */
  private readonly streams = new Set<number>();
  /** The folder of each file that was made lately. */
  private readonly folders = new Map<number, number>();

  constructor(
    private readonly core: Core,
    private readonly options: PlacerOptions,
  ) {
    const { heldBlocks = MAX_HELD_BLOCKS } = options;
    this.limit = { blocks: heldBlocks, fileBlocks: heldBlocks / 3 };
    this.pressure = { blocks: (heldBlocks * 3) / 4, fileBlocks: heldBlocks / 6 };
    core.held.onShrunk = () => this.letIn();
  }

  noteCreated(ino: number, folder: number): void {
    this.folders.set(ino, folder);
    if (this.folders.size < 2 * MAX_NOTED_FOLDERS) return;
    for (const oldest of this.folders.keys()) if (this.folders.size > MAX_NOTED_FOLDERS) this.folders.delete(oldest);
  }

  hasRoomFor(ino: number): boolean {
    return !this.isFull && !this.isFileFull(ino);
  }

  /** Resolves once there is memory for the blocks, or is undefined if there is. The caller must not hold the file's lock. */
  admit(ino: number, blockCount: number): Promise<void> | undefined {
    if (!this.hasRoomFor(ino)) {
      const admitted = deferred();
      this.waiting.add({ ino, blockCount, admitted });
      this.checkPressure(ino);
      this.letIn();
      return admitted.promise;
    }
    this.admittedBlocks += blockCount;
    return undefined;
  }

  /** Ends what `admit` began, whether the blocks are held now or not. */
  settle(ino: number, blockCount: number): void {
    this.admittedBlocks -= blockCount;
    this.checkPressure(ino);
    this.letIn();
  }

  /** Places all that is held of one file now. */
  async placeFile(ino: number, options: PlacementOptions = {}): Promise<void> {
    const held = this.core.held.files.get(ino);
    if (!held) return;
    const placement = new Placement(new FileData(this.core, ino), held, options, this.options);
    // The lock is taken for each piece, so that the file can be read and written in between.
    while (!placement.isDone) await this.core.fileLocks.exclusive(ino, () => this.placePiece(placement));
  }

  /** The same, for a caller that holds the file's lock. */
  async placeLocked(file: FileData, options: PlacementOptions = {}): Promise<void> {
    if (!file.held) return;
    const placement = new Placement(file, file.held, options, this.options);
    while (!placement.isDone) await this.placePiece(placement);
  }

  /** Places all that is held now. */
  placeAll(): Promise<void> {
    return this.sweep([...this.core.held.files.values()]);
  }

  /** Data that was accepted and cannot be stored is a failed write. It stays in memory, where it can be read. */
  private async placePiece(placement: Placement): Promise<void> {
    try {
      await placement.placePiece();
    } catch (error) {
      if (this.core.journal.isWritable) this.core.journal.turnReadOnly(error);
      this.letIn();
      throw error;
    }
  }

  /** A folder's files get neighbouring blocks. One that fails does not keep the others from the drive. */
  private async sweep(files: HeldFile[]): Promise<void> {
    const isBulk = sum(files.map(({ blocks }) => blocks.size)) >= BULK_BLOCKS;
    const folderOf = (ino: number): number => this.folders.get(ino) ?? 0;
    const inos = files.map(({ ino }) => ino).sort((a, b) => folderOf(a) - folderOf(b) || a - b);
    const failures: unknown[] = [];
    for (const ino of inos) await this.placeFile(ino, { isBulk }).catch((error) => failures.push(error));
    if (failures.length > 0) throw failures[0];
  }

  private get isFull(): boolean {
    return this.core.held.blockCount + this.admittedBlocks >= this.limit.blocks;
  }

  private isFileFull(ino: number): boolean {
    return (this.core.held.files.get(ino)?.blocks.size ?? 0) >= this.limit.fileBlocks;
  }

  /** On a volume that has turned read-only, everyone goes on, to be refused. */
  private letIn(): void {
    if (this.waiting.size === 0) return;
    const { isWritable } = this.core.journal;
    for (const writer of this.waiting) {
      if (isWritable && this.isFull) return;
      if (isWritable && this.isFileFull(writer.ino)) continue;
      this.waiting.delete(writer);
      this.admittedBlocks += writer.blockCount;
      writer.admitted.resolve();
    }
  }

  /** Starts to place in the background, if the file or all of them have passed their mark. */
  checkPressure(ino: number): void {
    const { held } = this.core;
    if ((held.files.get(ino)?.blocks.size ?? 0) >= this.pressure.fileBlocks) this.streams.add(ino);
    if (this.isRelieving || !this.isPressed) return;
    this.isRelieving = true;
    this.relieve().catch(ignore);
  }

  private get isPressed(): boolean {
    const isShort = this.streams.size > 0 || this.core.held.blockCount >= this.pressure.blocks;
    return isShort && this.core.journal.isWritable;
  }

  private async relieve(): Promise<void> {
    try {
      while (this.isPressed) {
        const [stream] = this.streams;
        if (this.core.held.blockCount >= this.pressure.blocks) await this.sweep(this.oldestFiles());
        else await this.placeStream(stream);
      }
    } finally {
      this.isRelieving = false;
      this.letIn();
    }
  }

  /**
   * Takes the file a little below its mark. A fast drive thus gets a piece for each that is written, while the writer
   * prepares the next, and a slow one gets long runs.
   */
  private async placeStream(ino: number): Promise<void> {
    const held = this.core.held.files.get(ino);
    if (held && held.blocks.size >= this.pressure.fileBlocks) {
      const mostBlocks = held.blocks.size - Math.floor((this.pressure.fileBlocks * 6) / 7);
      await this.placeFile(ino, { mostBlocks, isBulk: held.blocks.size >= BULK_BLOCKS });
    }
    // One that is still over its mark goes to the back of the queue.
    this.streams.delete(ino);
    this.checkPressure(ino);
  }

  /** A third of what is held. The younger files may yet be deleted, and then cost nothing. */
  private oldestFiles(): HeldFile[] {
    const files: HeldFile[] = [];
    let leftBlocks = this.core.held.blockCount / 3;
    for (const file of this.core.held.files.values()) {
      if (leftBlocks <= 0) break;
      files.push(file);
      leftBlocks -= file.blocks.size;
    }
    return files;
  }
}
