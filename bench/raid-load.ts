/**
 * A synthetic stand-in for the HP "snake" traces that the three-tier RAID paper replays. The fill, the warm-up and the
 * hit rate are that paper's, and the share of writes is from Ruemmler and Wilkes' study of the traces, which also finds
 * them bursty and rarely sequential. The sizes of requests, bursts, pauses and the hot set are assumptions.
 */
import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, newBlocks, range } from '../src/base/blocks.js';
import { Random } from '../src/sim/random.js';

export const LOAD = {
  fill: 0.9,
  warmUpRequests: 50_000,
  measuredRequests: 20_000,
  requestBlocks: 2,
  writeShare: 0.57,
  /** The hot set is this share of the data, in extents that lie anywhere. Requests are uniform inside and outside it. */
  hotDataShare: 0.1,
  hotRequestShare: 0.99,
  extentBlocks: BLOCKS_PER_MIB,
  meanBurstRequests: 16,
  meanPauseMs: 2000,
} as const;

/** The share of each block that is random, by extent in turn. The rest is zeros. */
const RANDOM_SHARES = [0.25, 0.5, 1];
const NOISE = new Random('noise').bytes(1021 * BLOCK_BYTES);

export interface Request {
  block: number;
  isWrite: boolean;
  /** The idle time after it, which is 0 inside a burst. */
  pauseMs: number;
}

export function extentsToFill(volumeBlocks: number): number {
  return Math.round((volumeBlocks * LOAD.fill) / LOAD.extentBlocks);
}

export function* requests(extentCount: number, seed: number): Generator<Request, never> {
  const random = new Random(seed);
  const cold = random.shuffled(range(extentCount));
  const hot = cold.splice(0, Math.round(extentCount * LOAD.hotDataShare));
  for (;;) {
    const extent = random.pick(random.chance(LOAD.hotRequestShare) ? hot : cold);
    yield {
      block: extent * LOAD.extentBlocks + LOAD.requestBlocks * random.below(LOAD.extentBlocks / LOAD.requestBlocks),
      isWrite: random.chance(LOAD.writeShare),
      pauseMs: random.chance(1 / LOAD.meanBurstRequests) ? -LOAD.meanPauseMs * Math.log(1 - random.fraction()) : 0,
    };
  }
}

/** What the blocks hold once they have been rewritten `version` times. */
export function contentsOf(start: number, count: number, version: number): Buffer {
  const data = newBlocks(count);
  for (let block = start; block < start + count; block++) {
    const share = RANDOM_SHARES[Math.floor(block / LOAD.extentBlocks) % RANDOM_SHARES.length];
    const into = blockAt(data, block - start);
    blockAt(NOISE, block % (NOISE.length / BLOCK_BYTES)).copy(into, 0, 0, share * BLOCK_BYTES);
    into.writeUInt32LE(block, 0);
    into.writeUInt32LE(version, 4);
  }
  return data;
}
