/**
 * Watches listings and reads for the signs of a walk or a stream, and tells the read-ahead which blocks come next.
 * Nothing waits for it, and nothing depends on its being right.
 */
import { CAPACITY_BLOCKS, type ReadAhead } from '../../ahead/read-ahead.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, blocksFor, type Run, sum } from '../../base/blocks.js';
import { publishIfBug } from '../../base/errors.js';
import type { Core } from '../core.js';
import type { DirectoryEntry } from '../types.js';
import { Atlas } from './atlas.js';
import { Folder } from './folder.js';
import { entriesOf, runsOfFile, Scout } from './scout.js';
import { type Reading, Walk } from './walk.js';

/** The rest of the cache is for metadata, and for what a change of plan leaves behind. */
const SHARED_BLOCKS = CAPACITY_BLOCKS * 0.75;
const MAX_PLANNED_FILES = 2048;
/** Exploring further would push out the files that it has read on the way. */
const MAX_FOLDERS_WITH_FILES = 96;
const FIRST_SURVEY_FILES = 16;
const MAX_READINGS = 32;
/** A file that has been read this far in a row is a stream. */
const STREAM_BLOCKS = 48;
/** The kernel's own read-ahead has several requests out, which need not arrive in order. */
const SLACK_BLOCKS = 2 * BLOCKS_PER_MIB;
const MIN_KERNEL_AHEAD_BLOCKS = 32;
/** A walk that has made no plan for this long has given up its share of the cache. */
const ACTIVE_MS = 2000;

function take<T>(items: Iterator<T>, count: number): T[] {
  const taken: T[] = [];
  while (taken.length < count) {
    const next = items.next();
    if (next.done) break;
    taken.push(next.value);
  }
  return taken;
}

const blocksOf = (runs: readonly Run[]): number => sum(runs.map(({ count }) => count));

export class Walks {
  private atlas = new Atlas();
  private readonly scout: Scout;
  private readonly readings = new Map<number, { reading: Reading; walk: Walk }>();
  private readonly plannedAtMs = new Map<Walk, number>();
  private readonly busy = new Set<Walk>();

  constructor(
    private readonly core: Core,
    private readonly ahead: ReadAhead,
  ) {
    this.scout = new Scout(core, ahead);
  }

  /** The caller was given these entries of a folder, from an offset on. */
  noteListing(ino: number, offset: number, entries: readonly DirectoryEntry[]): void {
    if (!this.ahead.isActive) return;
    if (offset === 0 && this.atlas.isFull) this.atlas = new Atlas();
    let place = this.atlas.placeOfFolder(ino);
    if (!place || (offset === 0 && place.folder.isVisited)) {
      const root = new Folder(ino, undefined);
      place = this.atlas.addFolder(root, new Walk(root));
    }
    const { folder, walk } = place;
    if (folder.parent?.subfolders.delete(ino)) walk.descendTo(folder);
    folder.isVisited = true;
    this.atlas.addEntries(place, entries);
    this.keepAhead(walk);
  }

  noteRead(ino: number, offsetBytes: number, lengthBytes: number): void {
    if (!this.ahead.isActive) return;
    const first = Math.floor(offsetBytes / BLOCK_BYTES);
    const count = blocksFor(lengthBytes);
    const { reading, walk } = this.readings.get(ino) ?? this.startFile(ino);
    const distance = Math.abs(first - reading.nextBlock);
    const followsOn = distance === 0 || (distance <= SLACK_BLOCKS && count >= MIN_KERNEL_AHEAD_BLOCKS);
    const wasStream = reading.rowBlocks >= STREAM_BLOCKS;
    reading.rowBlocks = followsOn ? reading.rowBlocks + count : 0;
    reading.nextBlock = followsOn ? Math.max(reading.nextBlock, first + count) : first + count;
    walk.blocksUntilPlan -= count;
    if (!wasStream && reading.rowBlocks >= STREAM_BLOCKS && !walk.planned.has(ino)) walk.blocksUntilPlan = 0;
    if (followsOn) this.keepAhead(walk);
  }

  private startFile(ino: number): { reading: Reading; walk: Walk } {
    const place = this.atlas.placeOfFile(ino);
    const started = { reading: { ino, nextBlock: 0, rowBlocks: 0 }, walk: place?.walk ?? new Walk() };
    started.walk.startFile(started.reading, place?.folder);
    this.readings.set(ino, started);
    const [oldest] = this.readings.keys();
    if (this.readings.size > MAX_READINGS) this.readings.delete(oldest);
    return started;
  }

  private keepAhead(walk: Walk): void {
    if (this.busy.has(walk) || !(this.mustExplore(walk) || this.mustPlan(walk))) return;
    this.busy.add(walk);
    this.catchUp(walk)
      .catch(publishIfBug)
      .finally(() => this.busy.delete(walk));
  }

  private mustExplore(walk: Walk): boolean {
    return walk.folderWindow > 0 && walk.foldersUntilExploring <= 0;
  }

  private mustPlan(walk: Walk): boolean {
    const isStream = walk.readings.length > 0 && walk.readings[0].rowBlocks >= STREAM_BLOCKS;
    return walk.blocksUntilPlan <= 0 && (walk.readsFiles || isStream);
  }

  /** Files come first, because the caller is nearer to them. */
  private async catchUp(walk: Walk): Promise<void> {
    while (this.ahead.isActive) {
      if (this.mustPlan(walk)) await this.plan(walk);
      else if (this.mustExplore(walk)) await this.explore(walk);
      else break;
    }
  }

  /** Fetches one more level of the next folders: their entries, and then the inodes that those name. */
  private async explore(walk: Walk): Promise<void> {
    const next = take(
      walk.nextFolders(),
      Math.min(walk.folderWindow, walk.readsFiles ? MAX_FOLDERS_WITH_FILES : Infinity),
    );
    const folders = next.filter(({ isExplored }) => !isExplored);
    if (folders.length === 0 || this.atlas.isFull) {
      walk.foldersUntilExploring = Math.max(1, next.length >> 1);
      return;
    }
    const listings = await this.scout.survey(
      folders.map(({ ino }) => ino),
      entriesOf,
    );
    for (const folder of folders) {
      folder.isExplored = true;
      if (!folder.isVisited) this.atlas.addEntries({ folder, walk }, listings.get(folder.ino) ?? []);
    }
    await this.scout.survey(oneInEachBlock(listings.values()), () => true);
    if (walk.isShortOfFiles) walk.blocksUntilPlan = 0;
  }

  /** Expects as much of the next files as the window holds. The next plan is due when half of that is read. */
  private async plan(walk: Walk): Promise<void> {
    const windowBlocks = walk.windowBlocks(this.shareOf(walk));
    walk.blocksUntilPlan = windowBlocks / 2;
    const [reading] = walk.readings;
    const runs = await this.restOf(reading, windowBlocks);
    const planned = new Set([reading.ino]);
    const files = walk.nextFiles();
    let leftBlocks = walk.readsFiles ? windowBlocks - blocksOf(runs) : 0;
    for (let count = FIRST_SURVEY_FILES; leftBlocks > 0 && planned.size < MAX_PLANNED_FILES; count *= 2) {
      const inos = take(files, count);
      if (inos.length === 0) break;
      const reachBlocks = Math.min(walk.reachBlocks, leftBlocks);
      const found = await this.scout.survey(inos, (inode) => runsOfFile(inode, 0, reachBlocks));
      for (const ino of inos) {
        if (leftBlocks <= 0) break;
        // The caller may have got there in the meantime.
        const ofFile = this.readings.has(ino) ? [] : (found.get(ino) ?? []);
        runs.push(...ofFile);
        leftBlocks -= blocksOf(ofFile);
        planned.add(ino);
      }
    }
    walk.planned = planned;
    walk.isShortOfFiles = leftBlocks > windowBlocks / 2;
    this.ahead.expect(walk, runs);
  }

  private async restOf({ ino, nextBlock, rowBlocks }: Reading, windowBlocks: number): Promise<Run[]> {
    const endBlock = nextBlock + Math.min(windowBlocks, 4 * rowBlocks);
    const found = await this.scout.survey([ino], (inode) => runsOfFile(inode, nextBlock, endBlock));
    return found.get(ino) ?? [];
  }

  /** Walks that run at the same time divide the cache among them. */
  private shareOf(walk: Walk): number {
    const nowMs = this.core.environment.clock.nowMs();
    this.plannedAtMs.set(walk, nowMs);
    for (const [other, atMs] of this.plannedAtMs) if (nowMs - atMs > ACTIVE_MS) this.plannedAtMs.delete(other);
    return Math.ceil(SHARED_BLOCKS / this.plannedAtMs.size);
  }
}

/** Sixteen neighbouring inodes share a block of the table. */
function oneInEachBlock(listings: Iterable<DirectoryEntry[]>): number[] {
  const chosen = new Map<number, number>();
  for (const entries of listings) for (const { ino } of entries) chosen.set((ino - 1) >>> 4, ino);
  return [...chosen.values()];
}
