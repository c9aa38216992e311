import { Mutex } from 'async-mutex';
import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, range, runsOf } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { isExpected } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { withScratch } from '../os/memory.js';
import { type Copies, CopyState } from './copies.js';

const BATCH_SLOTS = 4 * BLOCKS_PER_MIB;

/** Fills stale slots: reads their blocks in the drive's order, and writes them in the sequence's. */
export class Copier {
  copiedBlocks = 0;
  private readonly oneAtATime = new Mutex();

  constructor(
    private readonly copies: Copies,
    private readonly home: BlockDevice,
    private readonly slots: Pick<BlockDevice, 'write'>,
  ) {}

  /** Copies one batch. Once `mustYield` says so, it gives up after the read under way. */
  copySome(mustYield: () => boolean): Promise<void> {
    return this.oneAtATime.runExclusive(async () => {
      const batch = this.nextBatch();
      if (batch.length === 0) return;
      for (const slot of batch) this.copies.setState(slot, CopyState.Filling);
      try {
        const spanBlocks = (batch.at(-1) as number) + 1 - batch[0];
        await withScratch(spanBlocks * BLOCK_BYTES, (data) => this.fill(batch, data, mustYield));
      } finally {
        for (const slot of this.stillFilling(batch)) this.copies.setState(slot, CopyState.Stale);
      }
    });
  }

  private nextBatch(): number[] {
    const { state } = this.copies;
    const first = state.indexOf(CopyState.Stale);
    if (first < 0) return [];
    const candidates = range(BATCH_SLOTS).map((index) => first + index);
    return candidates.filter((slot) => state[slot] === CopyState.Stale);
  }

  /** Those that no write has made stale in the meantime. */
  private stillFilling(slots: number[]): number[] {
    return slots.filter((slot) => this.copies.state[slot] === CopyState.Filling);
  }

  private async fill(batch: number[], data: Buffer, mustYield: () => boolean): Promise<void> {
    const placeOf = (slot: number, count = 1): Buffer => blockAt(data, slot - batch[0], count);
    const gathered = await this.gather(batch, placeOf, mustYield);
    // Writing a part of the batch would take a seek for each gap, just when the foreground wants the drive.
    if (mustYield()) return;
    for (const { start, count } of runsOf(gathered)) await this.slots.write(start, placeOf(start, count));
    for (const slot of this.stillFilling(gathered)) {
      this.copies.hash[slot] = blockHash(placeOf(slot));
      this.copies.setState(slot, CopyState.Valid);
      this.copiedBlocks++;
    }
  }

  private async gather(
    batch: number[],
    placeOf: (slot: number) => Buffer,
    mustYield: () => boolean,
  ): Promise<number[]> {
    const { copies } = this;
    const slotsByBlock = new Map<number, number[]>();
    for (const slot of batch) {
      const block = copies.homeBlock[slot];
      const others = slotsByBlock.get(block) ?? [];
      slotsByBlock.set(block, [...others, slot]);
    }
    const gathered: number[] = [];
    for (const run of runsOf(slotsByBlock.keys(), BLOCKS_PER_MIB)) {
      if (mustYield()) break;
      await withScratch(run.count * BLOCK_BYTES, async (data) => {
        await this.home.read(run.start, data);
        for (let index = 0; index < run.count; index++) {
          for (const slot of slotsByBlock.get(run.start + index) as number[]) {
            placeOf(slot).set(blockAt(data, index));
            gathered.push(slot);
          }
        }
      }).catch((error) => {
        if (!isExpected(error)) throw error;
        // Whoever wants these blocks will meet the fault, and report it.
        copies.forget(run);
      });
    }
    return gathered;
  }
}
