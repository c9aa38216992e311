/**
 * Keeps guessing from costing much more than it saves. A read that was foreseen earns a little more than it would
 * have cost, and each read of the drive that a guess leads to is paid for. Amounts are in blocks, as in `Costs`.
 */
import { BLOCKS_PER_MIB } from '../base/blocks.js';

const FIRST_BLOCKS = 8 * BLOCKS_PER_MIB;
/** The most that can be wasted when a walk ends: a fifth of a second of a hard disk. */
const MAX_BLOCKS = 32 * BLOCKS_PER_MIB;
const FORESEEN_GAIN = 1.1;
/** So that guessing starts again after it has failed. */
const UNFORESEEN_GAIN = 0.03;

export class Budget {
  private blocks = FIRST_BLOCKS;

  get isSpent(): boolean {
    return this.blocks <= 0;
  }

  earn(costBlocks: number, { wasForeseen }: { wasForeseen: boolean }): void {
    const gain = wasForeseen ? FORESEEN_GAIN : UNFORESEEN_GAIN;
    this.blocks = Math.min(MAX_BLOCKS, this.blocks + gain * costBlocks);
  }

  spend(costBlocks: number): void {
    this.blocks -= costBlocks;
  }
}
