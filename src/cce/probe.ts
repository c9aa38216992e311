/** The experiment behind a fingerprint. It sees a drive only through reads, writes and a clock, and writes only in the zone. */
import { BLOCKS_PER_MIB, newBlocks, quantile, type Run, range } from '../base/blocks.js';
import type { Environment } from '../base/environment.js';
import type { BlockDevice } from '../device/block-device.js';
import { Places, writeNoise } from './flushzone.js';
import { type Workload, zoneBlocksFor } from './workload.js';

export type Pattern = 'sequential' | 'random';

export interface Measurement extends Workload {
  pattern: Pattern;
  trials: number;
  evicted: number;
  medianMs: number;
}

export interface Calibration {
  cacheMs: number;
  mediumMs: number;
  isClear: boolean;
}

const CALIBRATION_READS = 21;
/** No head moves faster than this. A smaller difference is noise, or flash. */
const MIN_MEDIUM_MS = 1;

export class Probe {
  private cursor = 0;
  private thresholdMs = 0;

  constructor(
    private readonly drive: BlockDevice,
    private readonly zone: Run,
    private readonly environment: Environment,
  ) {}

  fits(workload: Workload): boolean {
    return zoneBlocksFor(workload) + 4 <= this.zone.count;
  }

  /** Times reads of blocks that were just written against reads of blocks, all over the drive, that were not. */
  async calibrate(): Promise<Calibration> {
    const [cached, stored]: number[][] = [[], []];
    const anywhere = new Places({ start: 0, count: this.drive.blockCount }, 1, this.environment);
    for (const _ of range(CALIBRATION_READS)) {
      stored.push(await this.timeRead(anywhere.next()));
      const { start } = this.take(2);
      await writeNoise(this.drive, { start, count: 1 }, this.environment);
      cached.push(await this.timeRead(start));
    }
    const [slowCacheMs, quickMediumMs] = [quantile(cached, 0.8), quantile(stored, 0.2)];
    // A target lies close to the head, so reading it from the medium is quicker than these far reads were.
    this.thresholdMs = Math.min((slowCacheMs + quickMediumMs) / 2, 2 * slowCacheMs + MIN_MEDIUM_MS);
    const isClear = quickMediumMs >= MIN_MEDIUM_MS && quickMediumMs >= 3 * slowCacheMs;
    return { cacheMs: quantile(cached, 0.5), mediumMs: quantile(stored, 0.5), isClear };
  }

  /** Whether the end of a long sequential write goes past the cache. */
  async streamsPassBy(): Promise<boolean> {
    let slowReads = 0;
    for (const _ of range(3)) {
      const run = this.take(Math.min(64 * BLOCKS_PER_MIB, this.zone.count));
      await writeNoise(this.drive, run, this.environment);
      if ((await this.timeRead(run.start + run.count - 2)) > this.thresholdMs) slowReads++;
    }
    return slowReads >= 2;
  }

  /** `mayStop` is asked after each trial. */
  async measure(
    pattern: Pattern,
    workload: Workload,
    trials: number,
    mayStop: (soFar: Measurement) => boolean = () => false,
  ): Promise<Measurement> {
    const times: number[] = [];
    const result = { pattern, ...workload, trials: 0, evicted: 0, medianMs: 0 };
    do {
      const { isEvicted, tookMs } = await this.trial(pattern, workload);
      times.push(tookMs);
      Object.assign(result, {
        trials: times.length,
        evicted: result.evicted + Number(isEvicted),
        medianMs: quantile(times, 0.5),
      });
    } while (result.trials < trials && !mayStop(result));
    return result;
  }

  /** No flush is sent. An honest drive would obey it, and hide what the workload does alone. */
  private async trial(
    pattern: Pattern,
    { count, blocksEach }: Workload,
  ): Promise<{ isEvicted: boolean; tookMs: number }> {
    const { drive, environment } = this;
    const region = this.take(2 + count * (blocksEach + 1));
    const target = region.start;
    const places = new Places({ start: target + 2, count: region.count - 2 }, blocksEach, environment);
    await writeNoise(drive, { start: target, count: 1 }, environment);
    const startMs = environment.clock.nowMs();
    let start = 0;
    for (const index of range(count)) {
      start = pattern === 'random' ? places.next() : target + 2 + index * blocksEach;
      await writeNoise(drive, { start, count: blocksEach }, environment);
    }
    const tookMs = environment.clock.nowMs() - startMs;
    // A drive that is still busy would make even a cached target look slow. This read waits for it.
    await this.timeRead(start + blocksEach - 1);
    return { isEvicted: (await this.timeRead(target)) > this.thresholdMs, tookMs };
  }

  /** Goes round the zone, so that a trial does not rewrite what the last one left in the cache. */
  private take(count: number): Run {
    if (this.cursor + count > this.zone.count) this.cursor = 0;
    this.cursor += count;
    return { start: this.zone.start + this.cursor - count, count };
  }

  private async timeRead(block: number): Promise<number> {
    const { clock } = this.environment;
    const into = newBlocks();
    const startMs = clock.nowMs();
    await this.drive.read(block, into);
    return clock.nowMs() - startMs;
  }
}
