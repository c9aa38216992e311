import { Mutex } from 'async-mutex';
import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, runsOf } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { isExpected } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { withScratch } from '../os/memory.js';
import { type Copies, CopyState } from './copies.js';

const BATCH_SLOTS = 4 * BLOCKS_PER_MIB;

/** Fills stale slots: reads their blocks in the drive's order, and writes them in the sequence's. */
export class Copier {
  copiedBlocks = 0;
  private readonly turn = new Mutex();

  constructor(
    private readonly copies: Copies,
    private readonly home: BlockDevice,
    private readonly slots: Pick<BlockDevice, 'write'>,
  ) {}

  /** Copies one batch. Once `mustYield` says so, it gives up after the read under way. */
  copySome(mustYield: () => boolean): Promise<void> {
    return this.turn.runExclusive(async () => {
      const { copies } = this;
      const first = copies.state.indexOf(CopyState.Stale);
      if (first < 0) return;
      const end = Math.min(copies.slotCount, first + BATCH_SLOTS);
      const batch = [...copies.state.subarray(first, end).keys()]
        .map((index) => first + index)
        .filter((slot) => copies.state[slot] === CopyState.Stale);
      const isFilling = (slot: number): boolean => copies.state[slot] === CopyState.Filling;
      for (const slot of batch) copies.setState(slot, CopyState.Filling);
      try {
        await withScratch((end - first) * BLOCK_BYTES, async (data) => {
          const gathered = await this.gather(batch, (slot) => blockAt(data, slot - first), mustYield);
          // Writing a part of the batch would take a seek for each gap, just when the foreground wants the drive.
          if (mustYield()) return;
          for (const { start, count } of runsOf(gathered))
            await this.slots.write(start, blockAt(data, start - first, count));
          for (const slot of gathered.filter(isFilling)) {
            copies.hash[slot] = blockHash(blockAt(data, slot - first));
            copies.setState(slot, CopyState.Valid);
            this.copiedBlocks++;
          }
        });
      } finally {
        for (const slot of batch.filter(isFilling)) copies.setState(slot, CopyState.Stale);
      }
    });
  }

  private async gather(
    batch: number[],
    placeOf: (slot: number) => Buffer,
    mustYield: () => boolean,
  ): Promise<number[]> {
    const { copies } = this;
    const slotsByBlock = new Map<number, number[]>();
    for (const slot of batch)
      slotsByBlock.set(copies.homeBlock[slot], [...(slotsByBlock.get(copies.homeBlock[slot]) ?? []), slot]);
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
