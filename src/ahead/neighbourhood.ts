/**
 * Notices small reads that keep falling near earlier ones, as when a program picks files that were written together.
 * That needs no listing, so it also helps where the filesystem sees no walk.
 */
import { BLOCKS_PER_MIB, type Run } from '../base/blocks.js';

/** It takes about as long to read as a seek, so it pays if it serves two reads. */
const WINDOW_BLOCKS = BLOCKS_PER_MIB;
const REMEMBERED_WINDOWS = 16;
/** The kernel asks for more than this at once when it sees a stream. */
const MAX_READ_BLOCKS = 16;
const MIN_NEAR_SHARE = 0.65;
const WEIGHT = 1 / 12;

export class Neighbourhood {
  /** The last windows that were read from, each with whether it has been fetched. */
  private readonly windows = new Map<number, boolean>();
  /** Of recent reads, those that fell into such a window. */
  private nearShare = 0;

  constructor(private readonly blockCount: number) {}

  /** For a read that did not follow on from the one before. Returns the window around it, if that is worth fetching. */
  noteJump({ start, count }: Run, { wasForeseen }: { wasForeseen: boolean }): Run | undefined {
    const index = Math.floor(start / WINDOW_BLOCKS);
    const isNear = this.windows.has(index);
    const wasFetched = this.windows.get(index) ?? false;
    if (count > MAX_READ_BLOCKS || (wasForeseen && !wasFetched)) return undefined;
    this.nearShare += WEIGHT * (Number(isNear) - this.nearShare);
    const isWorthFetching = !wasFetched && this.nearShare >= MIN_NEAR_SHARE;
    this.remember(index, { isFetched: wasFetched || isWorthFetching });
    if (!isWorthFetching) return undefined;
    const first = index * WINDOW_BLOCKS;
    return { start: first, count: Math.min(WINDOW_BLOCKS, this.blockCount - first) };
  }

  private remember(index: number, { isFetched }: { isFetched: boolean }): void {
    this.windows.delete(index);
    this.windows.set(index, isFetched);
    const [oldest] = this.windows.keys();
    if (this.windows.size > REMEMBERED_WINDOWS) this.windows.delete(oldest);
  }
}
