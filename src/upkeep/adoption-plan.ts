/** Chooses how large an adopted volume's regions are, and which free blocks they take. */
import { BLOCKS_PER_MIB, type Run, splitRun, sum } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { formatBlocks } from '../base/text.js';
import { type Workload, zoneBlocksFor } from '../cce/workload.js';
import { type Deed, MAX_RUN_BLOCKS, MAX_RUNS, tableBlocksFor } from '../volume/adoption-format.js';
import { MAX_VOLUME_BLOCKS, planRegions } from '../volume/layout.js';

export interface Wishes {
  logBlocks?: number;
  workload?: Workload;
}

export interface Sizes {
  log: number;
  flushzone: number;
  odsc: number;
}

export type Places = Pick<Deed, 'runs' | 'deedBlocks' | 'tableBlocks'>;

const MIN_LOG_BLOCKS = BLOCKS_PER_MIB;
/** The labels, the deeds and their tables take at most this many blocks, and cut at most this many runs in two. */
const BOOKKEEPING_BLOCKS = 40;
/** Left to the filesystem in any case. */
const SPARE_BLOCKS = BLOCKS_PER_MIB;

const blocksOf = (runs: readonly Run[]): number => sum(runs.map(({ count }) => count));

/** The longest free runs first, and among equals the one nearest the start, where the metadata and the fast tracks are. */
class Supply {
  private readonly runs: Run[];

  constructor(freeRuns: readonly Run[]) {
    const pieces = freeRuns.flatMap((run) => [...splitRun(run, MAX_RUN_BLOCKS)]);
    pieces.sort((a, b) => b.count - a.count || a.start - b.start);
    this.runs = pieces.slice(0, MAX_RUNS - BOOKKEEPING_BLOCKS);
  }

  get blockCount(): number {
    return blocksOf(this.runs);
  }

  runsFor(wantedBlocks: number): number {
    let runCount = 0;
    for (let left = wantedBlocks; left > 0; runCount++) left -= this.runs[runCount].count;
    return runCount;
  }

  take(wantedBlocks: number): Run[] {
    const taken: Run[] = [];
    for (let left = wantedBlocks; left > 0; ) {
      const [best] = this.runs;
      const count = Math.min(left, best.count);
      taken.push({ start: best.start, count });
      if (count < best.count) this.runs[0] = { start: best.start + count, count: best.count - count };
      else this.runs.shift();
      left -= count;
    }
    return taken.sort((a, b) => a.start - b.start);
  }

  takeBlocks(count: number): number[] {
    return Array.from({ length: count }, () => this.take(1)[0].start);
  }
}

function usualSizes(blockCount: number, { logBlocks }: Wishes): Sizes {
  const one = { raid: 0, driveCount: 1 };
  // This refuses a log that no volume can have.
  planRegions({ ...one, driveBlocks: MAX_VOLUME_BLOCKS, logBlocks });
  const { log, flushzone, odsc } = planRegions({ ...one, driveBlocks: Math.max(blockCount, 64 * BLOCKS_PER_MIB) });
  return { log: log.count, flushzone: flushzone.count, odsc: odsc.count };
}

/** Each region gets what it must have, and then the same share of the rest of its usual size. */
function fitted(least: Sizes, usual: Sizes, budgetBlocks: number): Sizes {
  const names = ['log', 'flushzone', 'odsc'] as const;
  const lack = (name: keyof Sizes): number => Math.max(0, usual[name] - least[name]);
  const share = Math.min(1, Math.max(0, budgetBlocks - sum(Object.values(least))) / Math.max(1, sum(names.map(lack))));
  const [log, flushzone, odsc] = names.map(
    (name) => least[name] + BLOCKS_PER_MIB * Math.floor((lack(name) * share) / BLOCKS_PER_MIB),
  );
  return { log, flushzone, odsc };
}

export function planAdoption(
  name: string,
  space: { blockCount: number; reservedBlocks: number; freeRuns: readonly Run[] },
  wishes: Wishes,
): { sizes: Sizes; places: Places; freeBlocks: number } {
  const { logBlocks, workload } = wishes;
  const usual = { ...usualSizes(space.blockCount, wishes), ...(logBlocks ? { log: logBlocks } : {}) };
  const least = { log: logBlocks ?? MIN_LOG_BLOCKS, flushzone: workload ? zoneBlocksFor(workload) : 0, odsc: 0 };
  const supply = new Supply(space.freeRuns);
  const freeBlocks = blocksOf(space.freeRuns);
  const roomBlocks = Math.min(freeBlocks - SPARE_BLOCKS, supply.blockCount) - BOOKKEEPING_BLOCKS;
  if (least.log + least.flushzone > roomBlocks) {
    const needs = `the volume needs ${formatBlocks(least.log + least.flushzone + BOOKKEEPING_BLOCKS + SPARE_BLOCKS)}`;
    const isScattered = supply.blockCount < freeBlocks - SPARE_BLOCKS;
    const has = `${formatBlocks(freeBlocks)} is free${isScattered ? ', but in pieces that are too small' : ''}`;
    const orAsk = logBlocks || workload ? ', or ask for a smaller --log-size or --flush' : '';
    throw new Refusal(`${name} is too full: ${needs}, and ${has}; mount it and delete some files${orAsk}`);
  }
  // Half of what ordinary users could still have filled stays theirs.
  const budgetBlocks = Math.min(roomBlocks, Math.max((freeBlocks - space.reservedBlocks) / 2, freeBlocks / 8));
  const sizes = fitted(least, usual, budgetBlocks);

  // The two copies of the label, the deed and its table lie as far apart as the regions are long.
  const mostRuns = supply.runsFor(sum(Object.values(sizes)) + BOOKKEEPING_BLOCKS) + BOOKKEEPING_BLOCKS;
  const [firstLabel, firstDeed, ...firstTable] = supply.takeBlocks(2 + tableBlocksFor(mostRuns));
  const [log, flushzone, odsc] = [sizes.log, sizes.flushzone, sizes.odsc].map((count) => supply.take(count));
  const [lastLabel, lastDeed, ...lastTable] = supply.takeBlocks(2 + tableBlocksFor(mostRuns));
  const runs = [{ start: firstLabel, count: 1 }, ...odsc, ...flushzone, ...log, { start: lastLabel, count: 1 }];
  const places = { runs, deedBlocks: [firstDeed, lastDeed], tableBlocks: [firstTable, lastTable] };
  return { sizes, places, freeBlocks };
}
