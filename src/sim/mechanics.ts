import { BLOCK_BYTES } from '../base/blocks.js';

const ROTATION_MS = 4.17;
const BLOCK_MS = BLOCK_BYTES / 150_000;

/** The reference disk: 7200 rpm, 150 MB/s, and 1 + 14·√(distance / size) ms for a seek. */
export class Mechanics {
  private head = 0;
  private missedSector = true;
  private owedMs = 0;

  constructor(
    private readonly blockCount: number,
    private readonly sought: (distanceBlocks: number) => void,
  ) {}

  pass(block: number): void {
    const distance = Math.abs(block - this.head);
    if (distance > 0) {
      this.owedMs += 1 + 14 * Math.sqrt(distance / this.blockCount);
      this.sought(distance);
    }
    if (distance > 0 || this.missedSector) this.owedMs += ROTATION_MS;
    this.owedMs += BLOCK_MS;
    this.head = block + 1;
    this.missedSector = false;
  }

  /** The host was told that the write is done, and by its next request the sector after it has gone by. */
  stall(): void {
    this.missedSector = true;
  }

  /** The time spent since the last call. */
  takeMs(): number {
    const spentMs = this.owedMs;
    this.owedMs = 0;
    return spentMs;
  }
}
