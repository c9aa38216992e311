import { protections } from '../base/protections.js';
import type { LogGeometry } from './format.js';

/**
 * Where the next record goes. The plan lists the segments to fill, in order, and an anchor records it. The writer and
 * recovery both move by `pass`, so recovery knows the one place where each record must be.
 */
export class Head {
  constructor(
    private readonly geometry: LogGeometry,
    public epoch: number,
    public sequence: number,
    readonly plan: number[],
    public offset: number,
  ) {}

  get isFull(): boolean {
    return this.plan.length === 0;
  }

  get slot(): number {
    return this.plan[0] * this.geometry.segmentBlocks + this.offset;
  }

  /** How many blocks can follow a header here. */
  get roomBlocks(): number {
    return this.geometry.segmentBlocks - this.offset - 1;
  }

  pass(blockCount: number): void {
    this.sequence++;
    this.offset += 1 + blockCount;
    if (!protections.isOn('records-apart') && blockCount > 0) this.offset--;
    if (this.roomBlocks < 1) {
      this.plan.shift();
      this.offset = 0;
    }
  }
}
