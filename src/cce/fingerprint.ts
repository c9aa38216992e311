/** Maps which workloads empty a drive's cache and what they cost, and recommends one. */
import { BLOCKS_PER_MIB, type Run } from '../base/blocks.js';
import type { Environment } from '../base/environment.js';
import type { Progress } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { type Calibration, type Measurement, type Pattern, Probe } from './probe.js';
import type { Workload } from './workload.js';

export const COUNTS = [1, 4, 16, 64, 256, 1024, 2560];
export const TOTALS_BLOCKS = [1 / 16, 1 / 4, 1, 2, 4, 8, 16, 32, 64, 128].map((mib) => mib * BLOCKS_PER_MIB);

const GRID_TRIALS = 5;
const CONFIRM_TRIALS = 40;
const MIN_CONFIRM_TRIALS = 8;
const MARGIN = 1.25;
/** For a cache that picks its victims at random: the chance aimed for that one block outstays a CCE. */
const WANTED_MISS = 1e-6;

export interface Cell extends Measurement {
  totalBlocks: number;
}

export interface Fingerprint {
  calibration: Calibration;
  /** The two heat maps. A quick run holds only the cells that its search visited. */
  cells: Cell[];
  streamsPassBy: boolean;
  verdict: 'found' | 'timing-unclear' | 'zone-too-small';
  /** The recommended workload, margin included, with the trials that confirmed it. */
  recommended?: Measurement;
  /** For a cache that replaces at random: the estimated chance that one block outstays the recommended workload. */
  missProbability?: number;
}

const always = ({ evicted, trials }: Measurement): boolean => evicted === trials;
const shape = (count: number, totalBlocks: number): Workload => ({ count, blocksEach: Math.ceil(totalBlocks / count) });
const totalOf = ({ count, blocksEach }: Workload): number => count * blocksEach;

/** More writes of the same size, which suits every kind of cache. A single write gets longer. */
function scaled({ count, blocksEach }: Workload, factor: number): Workload {
  return count === 1
    ? { count, blocksEach: Math.ceil(blocksEach * factor) }
    : { count: Math.ceil(count * factor), blocksEach };
}

class Search {
  readonly cells: Cell[] = [];

  constructor(
    private readonly probe: Probe,
    private readonly environment: Environment,
    /** The longest that one series of trials may take. */
    private readonly patienceMs: number,
  ) {}

  async mapAll(progress: Progress): Promise<void> {
    const grid = (['sequential', 'random'] as const).flatMap((pattern) =>
      COUNTS.flatMap((count) => this.totalsFor(count).map((totalBlocks) => ({ pattern, count, totalBlocks }))),
    );
    for (const [index, { pattern, count, totalBlocks }] of grid.entries()) {
      await this.cell(pattern, count, totalBlocks, GRID_TRIALS);
      progress(index + 1, grid.length + 1);
    }
  }

  /** For each number of writes, the least data that always evicts. It gives up where the cost has passed the best. */
  async cheapest(counts: number[], progress: Progress): Promise<Measurement | undefined> {
    let best: Measurement | undefined;
    for (const [index, count] of counts.entries()) {
      let failedBlocks = 0;
      let isTooCostly = false;
      // Pieces of a larger write may reach the drive merged or apart, and a drive that spots streams tells those apart.
      for (const totalBlocks of this.totalsFor(count).filter(
        (total) => count === 1 || total <= count * BLOCKS_PER_MIB,
      )) {
        const cell = await this.cell('random', count, totalBlocks, 3, (soFar) => !always(soFar));
        if (always(cell)) {
          const refined = await this.bisect(cell, failedBlocks);
          if (!best || refined.medianMs < best.medianMs) best = refined;
          break;
        }
        isTooCostly = best !== undefined && cell.medianMs > best.medianMs;
        if (isTooCostly) break;
        failedBlocks = totalBlocks;
      }
      progress(index + 1, counts.length + 1);
      if (best && count >= 64 && count > best.count) break;
    }
    return best;
  }

  /** Enlarges the workload until it evicts in every trial of a long series, or the zone is full. */
  async confirm(first: Workload): Promise<Measurement> {
    for (let workload = first; ; workload = scaled(workload, 1.5)) {
      const isLast = !this.probe.fits(scaled(workload, 1.5));
      const result = await this.series(workload, (soFar) => !isLast && !always(soFar));
      if (always(result) || isLast) return result;
    }
  }

  series(workload: Workload, mayStop: (soFar: Measurement) => boolean = () => false): Promise<Measurement> {
    const { clock } = this.environment;
    const endMs = clock.nowMs() + this.patienceMs;
    return this.probe.measure(
      'random',
      workload,
      CONFIRM_TRIALS,
      (soFar) => mayStop(soFar) || (soFar.trials >= MIN_CONFIRM_TRIALS && clock.nowMs() > endMs),
    );
  }

  private totalsFor(count: number): number[] {
    return TOTALS_BLOCKS.filter((total) => total >= count && this.probe.fits(shape(count, total)));
  }

  private async cell(
    pattern: Pattern,
    count: number,
    totalBlocks: number,
    trials: number,
    mayStop?: (soFar: Measurement) => boolean,
  ): Promise<Cell> {
    const known = this.cells.find(
      (cell) => cell.pattern === pattern && cell.count === count && cell.totalBlocks === totalBlocks,
    );
    if (known) return known;
    const cell = { ...(await this.probe.measure(pattern, shape(count, totalBlocks), trials, mayStop)), totalBlocks };
    this.cells.push(cell);
    return cell;
  }

  private async bisect(working: Measurement, failedBlocks: number): Promise<Measurement> {
    let best = working;
    for (let step = 0, low = failedBlocks; step < 3; step++) {
      const workload = shape(best.count, (low + totalOf(best)) / 2);
      if (totalOf(workload) >= totalOf(best)) break;
      const result = await this.probe.measure('random', workload, 3, (soFar) => !always(soFar));
      if (always(result)) best = result;
      else low = totalOf(workload);
    }
    return best;
  }
}

export async function fingerprint(
  drive: BlockDevice,
  zone: Run,
  environment: Environment,
  options: { quick: boolean; progress: Progress },
): Promise<Fingerprint> {
  const probe = new Probe(drive, zone, environment);
  const search = new Search(probe, environment, options.quick ? 10_000 : 120_000);
  const calibration = await probe.calibrate();
  if (!calibration.isClear) return { calibration, cells: [], streamsPassBy: false, verdict: 'timing-unclear' };
  const streamsPassBy = await probe.streamsPassBy();
  const found = { calibration, cells: search.cells, streamsPassBy };
  if (!options.quick) await search.mapAll(options.progress);

  // With a single write, a CCE counts the volume's own appends toward it, and on such a drive those evict nothing.
  const cheapest = await search.cheapest(
    COUNTS.slice(Number(streamsPassBy)),
    options.quick ? options.progress : () => {},
  );
  if (!cheapest) return { ...found, verdict: 'zone-too-small' };
  const least = await search.confirm(cheapest);

  // A cache with a fixed order keeps the target through a third of that every time. A random one often does not.
  const third =
    least.count > 3 ? { ...least, count: Math.floor(least.count / 3) } : shape(least.count, totalOf(least) / 3);
  const partial = await search.series(third);
  const isRandom = partial.evicted >= Math.max(2, partial.trials / 5) && totalOf(third) < totalOf(least) / 2;
  const logMissPerBlock = Math.log(1 - partial.evicted / (partial.trials + 1)) / totalOf(third);
  let factor = isRandom ? Math.max(MARGIN, Math.log(WANTED_MISS) / logMissPerBlock / totalOf(least)) : MARGIN;
  while (factor > MARGIN && !probe.fits(scaled(least, factor))) factor = Math.max(MARGIN, factor * 0.9);
  if (!always(least) || !probe.fits(scaled(least, factor))) return { ...found, verdict: 'zone-too-small' };

  const recommended = await search.confirm(scaled(least, factor));
  if (!always(recommended)) return { ...found, verdict: 'zone-too-small' };
  const missProbability = isRandom ? Math.exp(logMissPerBlock * totalOf(recommended)) : undefined;
  return { ...found, verdict: 'found', recommended, missProbability };
}
