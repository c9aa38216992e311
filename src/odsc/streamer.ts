/** Streams a sequence from the area into memory, just ahead of its reader. What has been handed over is dropped. */
import { BLOCK_BYTES, blockAt, blocksIn } from '../base/blocks.js';
import { ignore } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { BlockDevice } from '../device/block-device.js';
import { alignedBuffer } from '../os/memory.js';
import type { Sequence } from './copies.js';

const WINDOW_BLOCKS = 64;
const MAX_AHEAD_WINDOWS = 8;
const MAX_WINDOWS = 48;

const windowOf = (slot: number): number => Math.floor(slot / WINDOW_BLOCKS);

export class Streamer {
  /** The slot after the last one that was asked of the drive. */
  headSlot = 0;
  private readonly windows = new Map<number, { data: Promise<Buffer>; unread: number }>();
  /** Windows are read one at a time, so that the drive sees them in order. */
  private lastRead: Promise<unknown> = Promise.resolve();

  constructor(private readonly slots: BlockDevice) {}

  get isEmpty(): boolean {
    return this.windows.size === 0;
  }

  holds(slot: number): boolean {
    return this.windows.has(windowOf(slot));
  }

  /** Reaches further ahead the more of the sequence has been read. */
  async read(slot: number, sequence: Sequence, hitsSoFar: number): Promise<Buffer> {
    const index = windowOf(slot);
    const window = this.open(index);
    const ahead = Math.min(MAX_AHEAD_WINDOWS, slot === sequence.start ? MAX_AHEAD_WINDOWS : hitsSoFar);
    const last = Math.min(index + ahead, windowOf(sequence.start + sequence.count - 1));
    for (let next = index + 1; next <= last; next++) this.open(next);
    window.unread--;
    if (window.unread === 0) this.windows.delete(index);
    return blockAt(await window.data, slot % WINDOW_BLOCKS);
  }

  /** Drops what it holds of these slots. */
  async write(slot: number, data: Buffer): Promise<void> {
    await this.slots.write(slot, data);
    if (!protections.isOn('odsc-window-refresh')) return;
    for (let index = windowOf(slot); index <= windowOf(slot + blocksIn(data) - 1); index++) this.windows.delete(index);
  }

  async clear(): Promise<void> {
    this.windows.clear();
    await this.lastRead;
  }

  private open(index: number): { data: Promise<Buffer>; unread: number } {
    const known = this.windows.get(index);
    if (known) return known;
    const start = index * WINDOW_BLOCKS;
    const count = Math.min(WINDOW_BLOCKS, this.slots.blockCount - start);
    const data = this.lastRead.then(async () => {
      const buffer = alignedBuffer(count * BLOCK_BYTES);
      await this.slots.read(start, buffer);
      return buffer;
    });
    const window = { data, unread: count };
    this.lastRead = data.catch(ignore);
    this.headSlot = start + count;
    this.windows.set(index, window);
    const [oldest] = this.windows.keys();
    if (this.windows.size > MAX_WINDOWS) this.windows.delete(oldest);
    return window;
  }
}
