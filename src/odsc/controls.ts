/** What `dcdfs odsc` can ask of the cache. */
import { BLOCK_BYTES } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { CopyState, type Sequence } from './copies.js';
import { blocksOf, Trace } from './learner.js';
import type { Odsc } from './odsc.js';
import { MAX_NAME_BYTES } from './saved-map.js';

export interface SequenceInfo {
  name: string;
  pinned: boolean;
  sizeBytes: number;
  /** The part that is copied and up to date. */
  validBytes: number;
  savedMs: number;
}

export function checkSequenceName(name: string): void {
  if (name === '' || name.includes('\0') || Buffer.byteLength(name) > MAX_NAME_BYTES) {
    throw new Refusal(`a sequence's name must have 1 to ${MAX_NAME_BYTES} bytes`);
  }
}

export class OdscControls {
  private traced: number[] = [];

  constructor(private readonly odsc: Odsc) {}

  start(): void {
    this.odsc.userTrace = new Trace();
  }

  /** Returns the bytes that the trace covers. */
  stop(): number {
    const { userTrace, copies } = this.odsc;
    if (!userTrace) throw new Refusal('no trace is running; start one with dcdfs odsc start');
    this.traced = blocksOf(userTrace.take()).slice(0, copies.slotCount);
    this.odsc.userTrace = undefined;
    return this.traced.length * BLOCK_BYTES;
  }

  /** Copies the last trace now, in place of any sequence of that name. */
  async add(name: string): Promise<SequenceInfo> {
    const { copies } = this.odsc;
    checkSequenceName(name);
    if (this.odsc.userTrace) this.stop();
    if (this.traced.length === 0) {
      throw new Refusal('the trace is empty: only reads that reach the drive count, so remount first and trace again');
    }
    const namesake = copies.sequences.find((sequence) => sequence.name === name);
    if (namesake) copies.remove(namesake);
    const sequence = copies.admit({ name, isPinned: true, savedMs: 0 }, this.traced);
    if (!sequence) throw new Refusal('named sequences fill the ODSC area; make room with dcdfs odsc remove');
    await this.odsc.copyNow();
    return this.describe(sequence);
  }

  list(): SequenceInfo[] {
    return this.odsc.copies.sequences.map((sequence) => this.describe(sequence));
  }

  remove(name: string): void {
    const { copies } = this.odsc;
    const sequence = copies.sequences.find((other) => other.name === name);
    if (!sequence) throw new Refusal(`there is no sequence '${name}'; dcdfs odsc list shows them`);
    copies.remove(sequence);
  }

  clear(): void {
    const { copies, learner } = this.odsc;
    for (const sequence of [...copies.sequences]) copies.remove(sequence);
    learner.history.clear();
    copies.hasChanged = true;
  }

  save(): Promise<void> {
    return this.odsc.saveNow();
  }

  /** The copies of a block of the filesystem, each with its place in the area. */
  translate(block: number): { sequence: string; slot: number; valid: boolean }[] {
    const { copies } = this.odsc;
    return copies.slotsOf(block).map((slot) => ({
      sequence: (copies.sequenceAt(slot) as Sequence).name,
      slot,
      valid: copies.isValid(slot, block),
    }));
  }

  private describe({ name, isPinned, start, count, savedMs }: Sequence): SequenceInfo {
    const valid = this.odsc.copies.state.subarray(start, start + count).filter((state) => state === CopyState.Valid);
    return {
      name,
      pinned: isPinned,
      sizeBytes: count * BLOCK_BYTES,
      validBytes: valid.length * BLOCK_BYTES,
      savedMs: Math.round(savedMs),
    };
  }
}
