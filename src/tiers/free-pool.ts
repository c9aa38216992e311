/** Hands out free physical stripes for a migration, and makes more when they run short. */
import { Mutex } from 'async-mutex';
import { DeviceError } from '../base/errors.js';
import { recount } from './recount.js';
import type { StripeMap } from './stripe-map.js';

/** Only demotion may take the last free stripes, because it is what makes more. */
const DEMOTION_RESERVE = 2;
const FRUITLESS_TRIES = 3;

export class FreePool {
  private readonly relief = new Mutex();

  /** `demoteColdest` returns how many mirrors it has demoted. */
  constructor(
    private readonly map: StripeMap,
    private readonly demoteColdest: () => Promise<number>,
  ) {}

  get isLow(): boolean {
    return this.map.availableStripes < this.map.geometry.poolStripes;
  }

  /** Reserves one free stripe, or two that can mirror each other, while `work` runs. */
  async withFresh(count: 1 | 2, work: (physicals: number[]) => Promise<void>): Promise<void> {
    const { map } = this;
    for (let fruitless = 0; fruitless < FRUITLESS_TRIES; ) {
      const reserved = await this.reserve(count);
      try {
        if (reserved.length === count) return await work(reserved);
      } finally {
        for (const physical of reserved) map.unreserve(physical);
      }
      if (await this.relieve()) fruitless = 0;
      else if (map.reservedStripes > 0) await map.spaceChanged.wait();
      else if (await this.reclaimLeaked()) fruitless = 0;
      else fruitless++;
    }
    throw new DeviceError('no physical stripe is free; run dcdfs device-check --repair');
  }

  /** Frees physical stripes, by committing remaps or else by demoting the coldest mirrors. Returns whether it could. */
  relieve(): Promise<boolean> {
    return this.relief.runExclusive(async () => {
      const hasWork = this.map.retiredStripes > 0 || (await this.demoteColdest()) > 0;
      await this.map.commit();
      return hasWork;
    });
  }

  /** May return fewer. */
  private async reserve(count: 1 | 2): Promise<number[]> {
    const first = await this.map.reserve(DEMOTION_RESERVE + count - 1);
    if (first === undefined) return [];
    const second = count === 2 ? await this.map.reserveMirror(DEMOTION_RESERVE, first) : undefined;
    return second === undefined ? [first] : [first, second];
  }

  /** A page of entries that is lost leaves its physical stripes allocated to nothing. */
  private async reclaimLeaked(): Promise<boolean> {
    const { leaked } = await recount(this.map, { repairs: true });
    return leaked > 0;
  }
}
