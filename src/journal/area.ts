import { blockAt, blocksIn, type Run, sum } from '../base/blocks.js';
import type { BlockDevice } from '../device/block-device.js';
import { readWhatIsLeft } from '../device/salvage.js';

/** The journal file's place on the device. Block 0 is its superblock, and the rest is a ring. */
export class JournalArea {
  readonly blockCount: number;

  constructor(
    readonly device: BlockDevice,
    readonly runs: readonly Run[],
    blockCount?: number,
  ) {
    this.blockCount = blockCount ?? sum(runs.map(({ count }) => count));
  }

  get superblockAt(): number {
    return this.runs[0].start;
  }

  advance(position: number, count: number): number {
    return 1 + ((position - 1 + count) % (this.blockCount - 1));
  }

  async read(position: number, into: Buffer): Promise<void> {
    let done = 0;
    for (const { start, count } of this.locate(position, blocksIn(into))) {
      await this.device.read(start, blockAt(into, done, count));
      done += count;
    }
  }

  /** Returns the blocks of `into` that cannot be read. */
  async readWhatIsLeft(position: number, into: Buffer): Promise<number[]> {
    const unreadable: number[] = [];
    let done = 0;
    for (const { start, count } of this.locate(position, blocksIn(into))) {
      for (const block of await readWhatIsLeft(this.device, start, blockAt(into, done, count)))
        unreadable.push(done + block - start);
      done += count;
    }
    return unreadable;
  }

  async write(position: number, data: Buffer): Promise<void> {
    let done = 0;
    for (const { start, count } of this.locate(position, blocksIn(data))) {
      await this.device.write(start, blockAt(data, done, count));
      done += count;
    }
  }

  /** The device blocks of a stretch of the ring. */
  locate(position: number, total: number): Run[] {
    const found: Run[] = [];
    for (let done = 0; done < total; ) {
      const at = this.advance(position, done);
      let offset = at;
      let index = 0;
      for (; offset >= this.runs[index].count; index++) offset -= this.runs[index].count;
      const count = Math.min(total - done, this.runs[index].count - offset, this.blockCount - at);
      found.push({ start: this.runs[index].start + offset, count });
      done += count;
    }
    return found;
  }
}
