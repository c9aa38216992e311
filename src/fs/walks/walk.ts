/**
 * One program's way through a tree, and the guess at what it wants next: the rest of the file that it is reading, the
 * other files of that folder, the subfolders, and then what is left of the folders above. Two windows say how far to
 * look. They widen while the guesses hold, and narrow when they miss.
 */
import { BLOCKS_PER_MIB, clamp } from '../../base/blocks.js';
import type { Folder } from './folder.js';

const MAX_FOLDERS = 256;
const FOLDERS_PER_VISIT = 2;
const FOLDERS_PER_SKIP = 12;
const MIN_BLOCKS = 2 * BLOCKS_PER_MIB;
const BLOCKS_PER_HIT = BLOCKS_PER_MIB / 2;
/** Of a file that may only be glanced at. */
const MIN_REACH_BLOCKS = 16;
/** One file that is read shows nothing. */
const MIN_FILES = 2;
const REMEMBERED_FILES = 8;

/** A file that is being read. */
export interface Reading {
  ino: number;
  /** Where the next read will start, if it follows on. */
  nextBlock: number;
  /** How much has been read in a row. */
  rowBlocks: number;
}

export class Walk {
  /** How many folders to explore ahead. Below zero, wrong guesses have to be made up for first. */
  folderWindow = 0;
  /** The files of the last plan. */
  planned = new Set<number>();
  /** How much the caller may read before the next plan is due. */
  blocksUntilPlan = 0;
  /** The last plan ran out of files, so one more is due once more are known. */
  isShortOfFiles = false;
  foldersUntilExploring = 0;
  /** The last files read, the newest first. */
  readonly readings: Reading[] = [];
  private blockWindow = MIN_BLOCKS;
  private fileCount = 0;
  private missCount = 0;
  private hasDescended = false;

  /** `place` is the folder that the caller was last seen in. A file that is read on its own has none. */
  constructor(public place?: Folder) {}

  get readsFiles(): boolean {
    return this.fileCount >= MIN_FILES;
  }

  /** How much of the next files to fetch: somewhat more than was read of the last ones. */
  get reachBlocks(): number {
    return Math.max(MIN_REACH_BLOCKS, ...this.readings.map(({ rowBlocks }) => 2 * rowBlocks));
  }

  /** How much to fetch in all, if there is room for `limitBlocks`. */
  windowBlocks(limitBlocks: number): number {
    this.blockWindow = Math.min(this.blockWindow, limitBlocks);
    return Math.min(limitBlocks, Math.max(this.blockWindow, this.reachBlocks));
  }

  /** The caller lists a subfolder of one that it has listed. */
  descendTo(folder: Folder): void {
    const skipped = this.leaveFor(folder);
    const forgiven = folder.isSkipped ? FOLDERS_PER_SKIP : 0;
    const change = FOLDERS_PER_VISIT + forgiven - FOLDERS_PER_SKIP * skipped;
    this.folderWindow = clamp(this.folderWindow + change, -MAX_FOLDERS, MAX_FOLDERS);
    this.foldersUntilExploring = folder.isExplored ? this.foldersUntilExploring - 1 - skipped : 0;
    this.hasDescended = true;
    this.place = folder;
  }

  startFile(reading: Reading, folder: Folder | undefined): void {
    const wasPlanned = this.planned.has(reading.ino);
    this.blockWindow = wasPlanned ? this.blockWindow + BLOCKS_PER_HIT : Math.max(MIN_BLOCKS, this.blockWindow >> 1);
    this.missCount = wasPlanned ? this.missCount >> 1 : this.missCount + 1;
    // A caller that cannot be foreseen gets a new plan ever more rarely.
    const isPowerOfTwo = (this.missCount & (this.missCount - 1)) === 0;
    if (!wasPlanned && (isPowerOfTwo || folder !== this.place)) this.blocksUntilPlan = 0;
    this.readings.unshift(reading);
    this.readings.splice(REMEMBERED_FILES);
    this.fileCount++;
    this.place = folder;
    folder?.noteRead(reading.ino);
  }

  *nextFolders(): Generator<Folder> {
    for (let folder = this.place; folder; folder = folder.parent) yield* folder.unvisited();
  }

  *nextFiles(): Generator<number> {
    for (let folder = this.place; folder; folder = folder.parent) {
      yield* folder.unreadFiles();
      if (!this.hasDescended) return;
      for (const later of folder.unvisited()) {
        if (!later.isExplored && !later.hasFiles) return;
        yield* later.unreadFiles();
      }
    }
  }

  /** Counts the explored folders that a depth-first walk would have come to before this one. */
  private leaveFor(next: Folder): number {
    const above = new Set<Folder>();
    for (let folder: Folder | undefined = next; folder; folder = folder.parent) above.add(folder);
    let skipped = 0;
    for (let left = this.place; left && !above.has(left); left = left.parent) {
      for (const folder of left.unvisited()) {
        if (folder.isExplored && !folder.isSkipped) skipped++;
        folder.isSkipped = folder.isExplored;
      }
    }
    return skipped;
  }
}
