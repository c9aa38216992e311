/**
 * Looks at folders and files that nobody has asked for yet. What it finds is only a guess, so whatever goes wrong
 * with one of them, it passes over that one, and the volume never hears of it.
 */
import type { ReadAhead } from '../../ahead/read-ahead.js';
import type { Run } from '../../base/blocks.js';
import { publishIfBug } from '../../base/errors.js';
import { protections } from '../../base/protections.js';
import { endOf, partOf } from '../../ext4/extent.js';
import { FileType } from '../../ext4/inode.js';
import { CacheMiss, type Step } from '../../journal/step.js';
import { blockMapOf } from '../block-map.js';
import type { Core } from '../core.js';
import { Directory } from '../directory.js';
import { type Inode, Operation } from '../inode.js';
import type { DirectoryEntry } from '../types.js';

/** Of a larger folder, the rest is learned when the caller lists it. */
const MAX_ENTRIES = 512;
const MAX_ROUNDS = 24;
const MAX_LOADS = 64;
const AROUND_BLOCKS = 32;

export function entriesOf(inode: Inode): DirectoryEntry[] {
  return new Directory(inode).list(0, MAX_ENTRIES).entries;
}

/** Where a range of a regular file lies. */
export function runsOfFile(inode: Inode, firstBlock: number, endBlock: number): Run[] {
  const runs: Run[] = [];
  if (inode.type !== FileType.Regular) return runs;
  const map = blockMapOf(inode);
  for (let next = firstBlock; next < endBlock; ) {
    const extent = map.from(next);
    if (!extent || extent.logical >= endBlock) break;
    const { physical, count } = partOf(extent, next, endBlock);
    if (!extent.unwritten) runs.push({ start: physical, count });
    next = endOf(extent);
  }
  return runs;
}

interface Miss {
  block: number;
  window: Run;
  /** Those that need the block. */
  inos: number[];
}

export class Scout {
  constructor(
    private readonly core: Core,
    private readonly ahead: ReadAhead,
  ) {}

  /**
   * Calls `look` on each inode, which may be tried several times. The blocks that this takes are read in rounds,
   * each in disk order. Returns what was found, by inode number.
   */
  async survey<T>(inos: readonly number[], look: (inode: Inode) => T): Promise<Map<number, T>> {
    const found = new Map<number, T>();
    let left = inos;
    for (let round = 0; round < MAX_ROUNDS && left.length > 0 && this.ahead.isActive; round++) {
      const wanted = left;
      left = await this.core.journal.step((step) => this.load(this.lookAtAll(step, wanted, look, found)));
    }
    return found;
  }

  private lookAtAll<T>(step: Step, inos: readonly number[], look: (inode: Inode) => T, found: Map<number, T>): Miss[] {
    const misses = new Map<number, Miss>();
    for (const ino of inos) {
      try {
        found.set(ino, look(new Operation(step, this.core).inode(ino)));
      } catch (error) {
        if (error instanceof CacheMiss) noteMiss(misses, error, ino);
        else if (protections.isOn('scout-passes-over-damage')) publishIfBug(error);
        else throw error;
      }
    }
    return [...misses.values()];
  }

  /**
   * Returns the inodes to look at again. It starts inside the step that missed the blocks, because a moment later
   * they might belong to something else.
   */
  private async load(misses: Miss[]): Promise<number[]> {
    if (misses.length === 0) return [];
    const now = misses.slice(0, MAX_LOADS).sort((a, b) => a.block - b.block);
    const later = misses.slice(MAX_LOADS).flatMap(({ inos }) => inos);
    const loadOne = ({ block, window, inos }: Miss): Promise<number[]> =>
      this.core.journal.preload(block, window).then(
        () => inos,
        () => [],
      );
    const runs = now.map((miss) => this.around(miss));
    const loaded = await this.ahead.explore(runs, () => Promise.all(now.map(loadOne)));
    return [...loaded.flat(), ...later];
  }

  /** Folders that were made together have their blocks together, and these come for a fraction of a seek. */
  private around({ block, window }: Miss): Run {
    const isAtHand = this.ahead.hasFetched(block);
    if (isAtHand || window.count >= AROUND_BLOCKS) return window;
    const start = Math.min(window.start, block - (block % AROUND_BLOCKS));
    const end = Math.max(window.start + window.count, block - (block % AROUND_BLOCKS) + AROUND_BLOCKS);
    return { start, count: Math.min(end, this.ahead.blockCount) - start };
  }
}

function noteMiss(misses: Map<number, Miss>, { block, window }: CacheMiss, ino: number): void {
  const miss = misses.get(block) ?? { block, window, inos: [] };
  miss.inos.push(ino);
  misses.set(block, miss);
}
