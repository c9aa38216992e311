/**
 * Wins log space back without a seek. The few blocks that are still current in a segment are appended again, as if
 * they had been rewritten, and go home later. A segment takes at most half its space with it, so compaction always gains.
 */
import { range, runsOf } from '../base/blocks.js';
import { protections } from '../base/protections.js';
import type { Log } from './log.js';

/** Blocks that were read from the log, by home block. */
export type Batch = Map<number, Logged>;
export type Logged = { slot: number; data: Buffer };

/** A run of this length is worth its seek. */
const LONG_RUN_BLOCKS = 32;

/** Appends the scattered blocks of sparse segments while there is room, and takes them out of the batch. */
export async function compact(log: Log, batch: Batch): Promise<void> {
  const { map } = log;
  // The last segment is left to the writers.
  const mayAppend = (): boolean => log.freeSegments > 1 && !log.failure;
  for (const [block, { slot, data }] of worthKeeping(log, batch)) {
    while (mayAppend() && !log.hasRoom) await log.changed.wait();
    if (!mayAppend()) return;
    const isCurrent = map.slotOf.get(block) === slot;
    if (isCurrent || !protections.isOn('compact-only-current')) log.append(block, data);
    batch.delete(block);
  }
}

function worthKeeping({ map, geometry }: Log, batch: Batch): Batch {
  const shortRuns = runsOf(batch.keys()).filter(({ count }) => count < LONG_RUN_BLOCKS);
  const scattered = new Set(shortRuns.flatMap(({ start, count }) => range(count).map((index) => start + index)));
  const isSparse = (slot: number): boolean => map.pendingIn[map.segmentOf(slot)] <= geometry.segmentBlocks / 2;
  return new Map([...batch].filter(([block, { slot }]) => scattered.has(block) && isSparse(slot)));
}
