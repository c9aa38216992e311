/** The sequences in the ODSC area, and the copies of blocks in their slots. */
import { keysWithin, overlaps, type Run } from '../base/blocks.js';
import { invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';

export enum CopyState {
  /** Unused, or its block was discarded. */
  Empty,
  /** Waiting to be copied. */
  Stale,
  /** Being copied. A write in the meantime makes it stale again. */
  Filling,
  Valid,
}

/** A run of slots, which holds blocks in the order that they were read. */
export interface Sequence extends Run {
  name: string;
  /** Added by a user, and never replaced. */
  isPinned: boolean;
  /** The seek time that it has saved, which fades as other sequences compete for its place. */
  savedMs: number;
}

const FADE = 0.8;
export const MAX_SEQUENCES = 1024;

export class Copies {
  /** In the order of their slots. */
  readonly sequences: Sequence[] = [];
  readonly homeBlock: Float64Array;
  readonly hash: Uint32Array;
  readonly state: Uint8Array;
  staleCount = 0;
  /** Whether it differs from what is saved in the area. */
  hasChanged = false;
  /** The copies of one block are chained: this holds the first, and `nextCopy` the rest. */
  private readonly firstCopy = new Map<number, number>();
  private readonly nextCopy: Int32Array;

  constructor(readonly slotCount: number) {
    this.homeBlock = new Float64Array(slotCount);
    this.hash = new Uint32Array(slotCount);
    this.state = new Uint8Array(slotCount);
    this.nextCopy = new Int32Array(slotCount);
  }

  has(block: number): boolean {
    return this.firstCopy.has(block);
  }

  slotsOf(block: number): number[] {
    const slots: number[] = [];
    for (let slot = this.firstCopy.get(block) ?? -1; slot >= 0; slot = this.nextCopy[slot]) slots.push(slot);
    return slots;
  }

  isValid(slot: number, block: number): boolean {
    return this.state[slot] === CopyState.Valid && this.homeBlock[slot] === block;
  }

  sequenceAt(slot: number): Sequence | undefined {
    return this.sequences.find(({ start, count }) => slot >= start && slot < start + count);
  }

  setState(slot: number, state: CopyState): void {
    if (this.state[slot] === state) return;
    this.staleCount += Number(state === CopyState.Stale) - Number(this.state[slot] === CopyState.Stale);
    this.state[slot] = state;
    this.hasChanged = true;
  }

  invalidate(run: Run): void {
    if (!protections.isOn('odsc-invalidation')) return;
    for (const block of keysWithin(this.firstCopy, run))
      for (const slot of this.slotsOf(block)) this.setState(slot, CopyState.Stale);
  }

  forget(run: Run): void {
    for (const block of keysWithin(this.firstCopy, run)) for (const slot of this.slotsOf(block)) this.empty(slot);
  }

  /** Puts a sequence in slots that are free. Its copies start out stale, and a block of -1 leaves its slot empty. */
  place(sequence: Sequence, blocks: ArrayLike<number>): void {
    const isTaken = this.sequences.some((other) => overlaps(other, sequence.start, sequence.count));
    invariant(!isTaken, 'a sequence takes only free slots');
    this.sequences.push(sequence);
    this.sequences.sort((a, b) => a.start - b.start);
    for (let index = 0; index < sequence.count; index++) {
      const slot = sequence.start + index;
      if (blocks[index] < 0) continue;
      this.homeBlock[slot] = blocks[index];
      this.nextCopy[slot] = this.firstCopy.get(blocks[index]) ?? -1;
      this.firstCopy.set(blocks[index], slot);
      this.setState(slot, CopyState.Stale);
    }
  }

  remove(sequence: Sequence): void {
    this.sequences.splice(this.sequences.indexOf(sequence), 1);
    for (let slot = sequence.start; slot < sequence.start + sequence.count; slot++) this.empty(slot);
    this.hasChanged = true;
  }

  /** Makes room by replacing sequences that save less seek time for each block. Undefined if there is none to be had. */
  admit(wanted: Omit<Sequence, keyof Run>, blocks: readonly number[]): Sequence | undefined {
    const worth = ({ savedMs, count }: Pick<Sequence, 'savedMs' | 'count'>): number => savedMs / count;
    const limit = wanted.isPinned ? Infinity : worth({ ...wanted, count: blocks.length });
    const weaker = this.sequences
      .filter((other) => !other.isPinned && worth(other) < limit)
      .sort((a, b) => worth(a) - worth(b));
    const leaving = new Set<Sequence>();
    let start = this.findGap(blocks.length, leaving);
    if (start === undefined) for (const other of this.sequences) other.savedMs *= FADE;
    while (start === undefined && leaving.size < weaker.length) {
      leaving.add(weaker[leaving.size]);
      start = this.findGap(blocks.length, leaving);
    }
    if (start === undefined) return undefined;

    const sequence = { ...wanted, start, count: blocks.length };
    for (const other of leaving) {
      const isInTheWay = overlaps(other, start, blocks.length);
      if (isInTheWay || this.sequences.length >= MAX_SEQUENCES) this.remove(other);
    }
    this.place(sequence, blocks);
    return sequence;
  }

  private findGap(count: number, without: Set<Sequence>): number | undefined {
    if (this.sequences.length - without.size >= MAX_SEQUENCES) return undefined;
    let start = 0;
    for (const other of this.sequences) {
      if (without.has(other)) continue;
      if (other.start - start >= count) break;
      start = other.start + other.count;
    }
    return start + count <= this.slotCount ? start : undefined;
  }

  private empty(slot: number): void {
    if (this.state[slot] === CopyState.Empty) return;
    const block = this.homeBlock[slot];
    const chain = this.slotsOf(block);
    const before = chain[chain.indexOf(slot) - 1];
    if (before !== undefined) this.nextCopy[before] = this.nextCopy[slot];
    else if (chain.length > 1) this.firstCopy.set(block, chain[1]);
    else this.firstCopy.delete(block);
    this.setState(slot, CopyState.Empty);
  }
}
