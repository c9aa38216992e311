/** What the tiers do while nobody uses them: refill the pool, save checksums, age the stripes, and cool them. */
import { type Activity, IdleWorker } from '../base/idle.js';
import type { Controls, WithStripes } from './controls.js';
import { COMPRESS_AGE, coolDown } from './policy.js';
import type { Stripes } from './stripes.js';

const AGE_SEC = 6 * 3600;
const SWEEP_STRIPES = 64;

interface Job {
  idleNeededMs: number;
  isDue(): boolean;
  step(): Promise<void>;
}

export class IdleWork {
  private readonly worker: IdleWorker;
  /** The most urgent comes first. */
  private readonly jobs: Job[] = [
    { idleNeededMs: 20, isDue: () => !this.cannotRefill && this.stripes.pool.isLow, step: () => this.refillPool() },
    { idleNeededMs: 1000, isDue: () => this.stripes.map.hasUnsavedHashes, step: () => this.saveHashes() },
    { idleNeededMs: 5000, isDue: () => this.sweptTo !== undefined, step: () => this.sweep() },
    { idleNeededMs: 5000, isDue: () => this.secondsToAgeing <= 0, step: () => this.age() },
  ];
  private sweptTo: number | undefined;
  private cannotRefill = false;
  private ageingsSinceWrite = 0;
  private cancelAlarm: (() => void) | undefined;

  constructor(
    private readonly stripes: Stripes,
    private readonly controls: Controls,
    private readonly withStripes: WithStripes,
    private readonly activity: Activity,
    failed: (error: unknown) => void,
  ) {
    this.worker = new IdleWorker(activity, {
      idleNeededMs: () => this.nextJob?.idleNeededMs,
      work: async () => this.nextJob?.step(),
      failed,
    });
  }

  noteWrite(): void {
    this.cannotRefill = false;
    this.ageingsSinceWrite = 0;
  }

  /** Call when there may be new work. */
  poke(): void {
    this.worker.poke();
    this.setAlarm();
  }

  stop(): Promise<void> {
    this.cancelAlarm?.();
    return this.worker.stop();
  }

  private get nextJob(): Job | undefined {
    return this.jobs.find((job) => job.isDue());
  }

  private get secondsToAgeing(): number {
    const passedSec = this.activity.clock.wall().sec - this.stripes.map.header.agedAtSec;
    return AGE_SEC - Math.max(0, passedSec);
  }

  /** No request may come to start the next ageing. Once all is cold there is no alarm, and the drives can sleep. */
  private setAlarm(): void {
    const isCold = this.stripes.accesses.isEmpty && this.ageingsSinceWrite > COMPRESS_AGE;
    if (this.cancelAlarm || this.worker.isStopped || isCold) return;
    const { secondsToAgeing } = this;
    if (secondsToAgeing <= 0) return;
    this.cancelAlarm = this.activity.clock.after(1000 * secondsToAgeing, () => {
      this.cancelAlarm = undefined;
      this.poke();
    });
  }

  private async refillPool(): Promise<void> {
    const hasFreed = await this.withStripes([], () => this.stripes.pool.relieve());
    this.cannotRefill = !hasFreed;
  }

  /** The second sync spares the next fsync from flushing the map's pages. */
  private async saveHashes(): Promise<void> {
    await this.stripes.map.commit();
    await this.stripes.io.set.sync();
  }

  private async age(): Promise<void> {
    await this.controls.age();
    this.ageingsSinceWrite++;
    this.sweptTo = 0;
    this.setAlarm();
  }

  /** Goes over the next few stripes that are in use. */
  private async sweep(): Promise<void> {
    const { map } = this.stripes;
    const { value: found } = await map.entries(this.sweptTo).next();
    if (!found) {
      this.sweptTo = undefined;
      return map.commit();
    }
    const [first] = found;
    if (map.geometry.kind === 'tiered') await coolDown(this.controls, first, SWEEP_STRIPES);
    await this.closeUnusedMirrors(first);
    this.sweptTo = first + SWEEP_STRIPES;
  }

  /** Closing a mirror that is no longer written lets its checksums be trusted after a crash. */
  private async closeUnusedMirrors(first: number): Promise<void> {
    const { stripes } = this;
    for await (const [stripe, { isOpen }] of stripes.map.entries(first, first + SWEEP_STRIPES)) {
      if (!isOpen || stripes.accesses.countOf(stripe) > 0) continue;
      await this.withStripes([stripe], async () => {
        const entry = await stripes.settled(stripe);
        await stripes.map.put([stripe, { ...entry, isOpen: false }]);
      });
    }
  }
}
