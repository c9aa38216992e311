import { keysWithin, type Run } from '../base/blocks.js';
import { protections } from '../base/protections.js';
import { EntryKind, type LogGeometry } from './format.js';

export enum SlotState {
  Dead,
  /** The only current copy of its block. */
  Pending,
  /** Also written home. Recovery can still find it until the next anchor is durable, so it stays in the map. */
  Destaged,
}

export interface LoggedBlock {
  homeBlock: number;
  kind: EntryKind;
  value: number;
}

/** Home blocks that are pending in consecutive slots from `slot`, or are current at home if there is none. */
export interface Part extends Run {
  slot: number | undefined;
}

/** Where in the log the newest copy of each home block lies. */
export class LogMap {
  readonly slotOf = new Map<number, number>();
  /** Home blocks whose newest copy was in a slot that could not be read. */
  readonly lost = new Set<number>();
  readonly homeBlock: Float64Array;
  readonly hash: Uint32Array;
  readonly kind: Uint8Array;
  readonly state: Uint8Array;
  /** The record that holds each slot, or 0 if it is from before this mount. */
  readonly sequence: Float64Array;
  readonly pendingIn: Uint16Array;
  /** Grows with each write to the segment. */
  readonly recency: Float64Array;
  pendingBlocks = 0;
  private writes = 0;

  constructor(readonly geometry: LogGeometry) {
    const slotCount = geometry.segmentCount * geometry.segmentBlocks;
    this.homeBlock = new Float64Array(slotCount);
    this.hash = new Uint32Array(slotCount);
    this.kind = new Uint8Array(slotCount);
    this.state = new Uint8Array(slotCount);
    this.sequence = new Float64Array(slotCount);
    this.pendingIn = new Uint16Array(geometry.segmentCount);
    this.recency = new Float64Array(geometry.segmentCount);
  }

  segmentOf(slot: number): number {
    return Math.floor(slot / this.geometry.segmentBlocks);
  }

  put(slot: number, { homeBlock, kind, value }: LoggedBlock, sequence = 0): void {
    const superseded = this.slotOf.get(homeBlock);
    if (superseded !== undefined && protections.isOn('one-logged-copy')) this.setState(superseded, SlotState.Dead);
    this.slotOf.set(homeBlock, slot);
    this.lost.delete(homeBlock);
    this.homeBlock[slot] = homeBlock;
    this.hash[slot] = value;
    this.kind[slot] = kind;
    this.sequence[slot] = sequence;
    this.recency[this.segmentOf(slot)] = ++this.writes;
    this.setState(slot, SlotState.Pending);
  }

  holdsAny(run: Run): boolean {
    return keysWithin(this.slotOf, run).length > 0 || keysWithin(this.lost, run).length > 0;
  }

  drop(run: Run): void {
    for (const block of keysWithin(this.lost, run)) this.lost.delete(block);
    for (const block of keysWithin(this.slotOf, run)) this.forget(this.slotOf.get(block) as number);
  }

  forget(slot: number): void {
    if (this.state[slot] !== SlotState.Dead) this.slotOf.delete(this.homeBlock[slot]);
    this.setState(slot, SlotState.Dead);
  }

  setState(slot: number, state: SlotState): void {
    const change = Number(state === SlotState.Pending) - Number(this.state[slot] === SlotState.Pending);
    this.pendingIn[this.segmentOf(slot)] += change;
    this.pendingBlocks += change;
    this.state[slot] = state;
  }

  slotsIn(segment: number, state: SlotState): number[] {
    const slots: number[] = [];
    const { segmentBlocks } = this.geometry;
    for (let slot = segment * segmentBlocks; slot < (segment + 1) * segmentBlocks; slot++) {
      if (this.state[slot] === state) slots.push(slot);
    }
    return slots;
  }

  /** The segments that hold pending blocks, oldest first. */
  pendingSegments(): number[] {
    return [...this.pendingIn.keys()]
      .filter((segment) => this.pendingIn[segment] > 0)
      .sort((a, b) => this.recency[a] - this.recency[b]);
  }

  /** Splits a run of home blocks by where they are current. */
  locate(run: Run): Part[] {
    const parts: Part[] = [];
    for (let block = run.start; block < run.start + run.count; block++) {
      const known = this.slotOf.get(block);
      const slot = known !== undefined && this.state[known] === SlotState.Pending ? known : undefined;
      const last = parts.at(-1);
      const followingSlot = last?.slot === undefined ? undefined : last.slot + last.count;
      if (last && slot === followingSlot) last.count++;
      else parts.push({ start: block, count: 1, slot });
    }
    return parts;
  }

  isEscaped(slot: number): boolean {
    return this.kind[slot] === EntryKind.EscapedBlock;
  }
}
