import { BLOCK_BYTES, blockAt } from '../base/blocks.js';
import { withScratch } from '../os/memory.js';
import type { JournalArea } from './area.js';

const WINDOW_BLOCKS = 128;

/** Reads a journal's ring in large requests, for a reader who goes through it from `start` on. */
export class RingWindow {
  /** By distance. Most of what is read ahead is never needed, so a bad sector is only noted. */
  readonly unreadable = new Set<number>();
  private loadedDistance = -Infinity;

  private constructor(
    readonly area: JournalArea,
    private readonly start: number,
    private readonly buffer: Buffer,
  ) {}

  static with<T>(area: JournalArea, start: number, work: (window: RingWindow) => Promise<T>): Promise<T> {
    return withScratch(WINDOW_BLOCKS * BLOCK_BYTES, (buffer) => work(new RingWindow(area, start, buffer)));
  }

  get ringBlocks(): number {
    return this.area.blockCount - 1;
  }

  positionOf(distance: number): number {
    return this.area.advance(this.start, distance);
  }

  /** Valid until the next call. */
  async blockAt(distance: number): Promise<Buffer> {
    if (distance < this.loadedDistance || distance >= this.loadedDistance + WINDOW_BLOCKS) {
      this.loadedDistance = distance;
      for (const index of await this.area.readWhatIsLeft(this.positionOf(distance), this.buffer))
        this.unreadable.add(distance + index);
    }
    return blockAt(this.buffer, distance - this.loadedDistance);
  }
}
