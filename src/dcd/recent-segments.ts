import { BLOCK_BYTES, blockAt, type Run } from '../base/blocks.js';
import { alignedBuffer } from '../os/memory.js';
import type { LogGeometry } from './format.js';

const KEPT_SEGMENTS = 12;

interface Image {
  memory: Buffer;
  /** The slots before this one were written by an earlier mount. */
  firstSlot: number;
  /** Its records that the drive does not have yet. */
  unwritten: number;
}

/** The newest segments of the log, as the drive has them or will. Records are built here, and read back from here. */
export class RecentSegments {
  /** Oldest first. */
  private readonly images = new Map<number, Image>();

  constructor(private readonly geometry: LogGeometry) {}

  /** The memory from `slot` to the end of its segment. It is kept at least until `noteWritten`. */
  startRecord(slot: number): Buffer {
    const segment = this.segmentOf(slot);
    const offset = slot % this.geometry.segmentBlocks;
    const image = (offset > 0 && this.images.get(segment)) || this.add(segment, slot);
    image.unwritten++;
    return image.memory.subarray(offset * BLOCK_BYTES);
  }

  noteWritten(slot: number): void {
    (this.images.get(this.segmentOf(slot)) as Image).unwritten--;
  }

  /** A view of slots in use of one segment, if they are still here. It is good until the next record starts. */
  find(slots: Run): Buffer | undefined {
    const image = this.images.get(this.segmentOf(slots.start));
    if (!image || slots.start < image.firstSlot) return undefined;
    return blockAt(image.memory, slots.start % this.geometry.segmentBlocks, slots.count);
  }

  private add(segment: number, firstSlot: number): Image {
    const image = { memory: this.takeMemory(segment), firstSlot, unwritten: 0 };
    this.images.set(segment, image);
    return image;
  }

  /** That of the segment's last use, or of the oldest segment when enough are kept. */
  private takeMemory(wanting: number): Buffer {
    const mustRecycle = this.images.size >= KEPT_SEGMENTS && !this.images.has(wanting);
    for (const [segment, { memory, unwritten }] of this.images) {
      if (segment !== wanting && !(mustRecycle && unwritten === 0)) continue;
      this.images.delete(segment);
      return memory;
    }
    return alignedBuffer(this.geometry.segmentBlocks * BLOCK_BYTES);
  }

  private segmentOf(slot: number): number {
    return Math.floor(slot / this.geometry.segmentBlocks);
  }
}
