/**
 * One device over several drives, whose stripes move between RAID1, RAID5 and compressed RAID5. It survives the loss
 * of one drive, also together with a crash. From each drive it needs a `sync()` that is real.
 */
import { Semaphore } from 'async-mutex';
import { inParallel } from '../base/async.js';
import { blockAt, blocksIn, type Run } from '../base/blocks.js';
import { type Activity, IdleWorker } from '../base/idle.js';
import type { BlockDevice } from '../device/block-device.js';
import { Controls, type WithStripes } from './controls.js';
import type { DriveSet } from './drive-set.js';
import { HEADER_PAGE, MapHeader, type TierGeometry } from './format.js';
import { Mirror } from './mirror.js';
import { PageStore } from './page-store.js';
import { coolDown } from './policy.js';
import { StripeIo } from './stripe-io.js';
import { StripeMap } from './stripe-map.js';
import { Stripes } from './stripes.js';

export interface TierLayout {
  geometry: TierGeometry;
  seed: number;
  log: Run;
  map: Run;
}

export interface TierOptions {
  activity: Activity;
  /** Do no background work. The drives below must keep recovery's writes in memory. */
  readOnly?: boolean;
  onFailure?: (error: unknown) => void;
}

/** Bounds the memory of the stripes being worked on. */
const MAX_OPERATIONS = 16;
const AGE_SEC = 6 * 3600;
const SWEEP_STRIPES = 64;

export class Tiers implements BlockDevice {
  readonly blockCount: number;
  readonly geometry: TierGeometry;
  readonly controls: Controls;
  private readonly operations = new Semaphore(MAX_OPERATIONS);
  private readonly worker: IdleWorker;
  private sweptTo: number | undefined;
  private cannotRefill = false;

  private constructor(
    readonly set: DriveSet,
    readonly stripes: Stripes,
    readonly logMirror: Mirror,
    readonly mapMirror: Mirror,
    private readonly options: TierOptions,
  ) {
    this.geometry = stripes.map.geometry;
    this.blockCount = this.geometry.blockCount;
    this.controls = new Controls(stripes, this.withStripes, options.activity.clock);
    this.worker = new IdleWorker(options.activity, {
      idleNeededMs: () => this.idleNeededMs(),
      work: () => this.upkeep(),
      failed: (error) => options.onFailure?.(error),
    });
  }

  static format(set: DriveSet, { geometry, seed, map }: TierLayout): Promise<void> {
    return PageStore.format(new Mirror(set, geometry.mapDrives, map), geometry, seed);
  }

  static async open(
    set: DriveSet,
    { geometry, seed, log, map: mapRegion }: TierLayout,
    options: TierOptions,
  ): Promise<Tiers> {
    const mapMirror = new Mirror(set, geometry.mapDrives, mapRegion);
    const map = new StripeMap(await PageStore.open(mapMirror, geometry, seed), geometry, set);
    const { isInUse, era, agedAtSec } = map.header;
    const nowSec = options.activity.clock.wall().sec;
    await map.changeHeader({
      isInUse: true,
      era: (era + Number(isInUse)) & 0xffff,
      agedAtSec: Math.min(nowSec, agedAtSec || nowSec),
    });
    await map.commit();
    const stripes = new Stripes(map, new StripeIo(set, geometry));
    return new Tiers(set, stripes, new Mirror(set, geometry.logDrives, log), mapMirror, options);
  }

  /** Locks are taken in ascending order. */
  readonly withStripes: WithStripes = (stripes, work) => {
    const lockFrom = (index: number): ReturnType<typeof work> =>
      index === stripes.length ? work() : this.stripes.locks.exclusive(stripes[index], () => lockFrom(index + 1));
    return this.operations.runExclusive(() => lockFrom(0));
  };

  /** Runs `work` while nothing else changes the map. */
  frozen<T>(work: () => Promise<T>): Promise<T> {
    return this.operations.runExclusive(work, MAX_OPERATIONS);
  }

  read(block: number, into: Buffer): Promise<void> {
    const { stripes } = this;
    return this.eachStripe(block, blocksIn(into), async (stripe, from, done, count) => {
      const part = blockAt(into, done, count);
      stripes.noteAccess(stripe);
      const isRead = await stripes.locks.shared(stripe, async () => {
        const entry = await stripes.map.get(stripe);
        if (stripes.isUnsettled(entry)) return false;
        await stripes.io.read(entry, from, part);
        return true;
      });
      if (!isRead)
        await this.withStripes([stripe], async () => stripes.io.read(await stripes.settled(stripe), from, part));
    });
  }

  write(block: number, data: Buffer): Promise<void> {
    this.cannotRefill = false;
    return this.eachStripe(block, blocksIn(data), (stripe, from, done, count) => {
      this.stripes.noteAccess(stripe);
      return this.withStripes([stripe], () => this.stripes.write(stripe, from, blockAt(data, done, count)));
    });
  }

  discard(block: number, total: number): Promise<void> {
    return this.eachStripe(block, total, (stripe, from, _, count) =>
      this.withStripes([stripe], () => this.stripes.discard(stripe, from, count)),
    );
  }

  order(): Promise<void> {
    return this.sync();
  }

  sync(): Promise<void> {
    return this.stripes.map.commit();
  }

  /** The parts of the device that hold anything. */
  async *usedRuns(): AsyncGenerator<Run> {
    const { stripeBlocks } = this.geometry;
    for await (const [stripe] of this.stripes.map.entries())
      yield { start: stripe * stripeBlocks, count: stripeBlocks };
  }

  /** Writes the map as it would be on larger drives, to a new region. The volume must be at rest. */
  async copyMapTo({ geometry: grown, seed, map: region }: TierLayout): Promise<void> {
    const { geometry } = this;
    const { pages } = this.stripes.map;
    async function* moved(): AsyncGenerator<[number, Buffer]> {
      for (const page of pages.writtenPages()) {
        const data = await pages.view([page], (get) => Buffer.from(get(page)));
        if (page === HEADER_PAGE) {
          MapHeader.at(data).isInUse = false;
          yield [page, data];
        } else if (page >= geometry.firstEntryPage) yield [page - geometry.firstEntryPage + grown.firstEntryPage, data];
        else if (page >= geometry.firstUsagePage) yield [page - geometry.firstUsagePage + grown.firstUsagePage, data];
      }
    }
    await PageStore.format(new Mirror(this.set, grown.mapDrives, region), grown, seed, moved());
    await this.set.sync();
  }

  async close(): Promise<void> {
    await this.worker.stop();
    await this.stripes.map.changeHeader({ isInUse: false });
    await this.sync();
  }

  /** Stops background work and writes nothing more. */
  abandon(): Promise<void> {
    return this.worker.stop();
  }

  private async eachStripe(
    block: number,
    total: number,
    work: (stripe: number, from: number, done: number, count: number) => Promise<void>,
  ): Promise<void> {
    const { stripeBlocks } = this.geometry;
    function* pieces(): Generator<Parameters<typeof work>> {
      for (let done = 0, count = 0; done < total; done += count) {
        const from = (block + done) % stripeBlocks;
        count = Math.min(total - done, stripeBlocks - from);
        yield [Math.floor((block + done) / stripeBlocks), from, done, count];
      }
    }
    await inParallel(pieces(), Math.min(MAX_OPERATIONS, 1 + Math.ceil(total / stripeBlocks)), (piece) =>
      work(...piece),
    );
    this.worker.poke();
  }

  private get isPoolLow(): boolean {
    return !this.cannotRefill && this.stripes.map.availableStripes < this.geometry.poolStripes;
  }

  private idleNeededMs(): number | undefined {
    if (this.options.readOnly) return undefined;
    if (this.isPoolLow) return 20;
    const isDue = this.options.activity.clock.wall().sec - this.stripes.map.header.agedAtSec >= AGE_SEC;
    return isDue || this.sweptTo !== undefined ? 5000 : undefined;
  }

  private async upkeep(): Promise<void> {
    if (this.isPoolLow) {
      this.cannotRefill = !(await this.operations.runExclusive(() => this.stripes.relieve()));
    } else if (this.sweptTo === undefined) {
      await this.controls.age();
      this.sweptTo = 0;
    } else {
      const { value } = await this.stripes.map.entries(this.sweptTo).next();
      if (value) await this.sweep(value[0]);
      else await this.sync();
      this.sweptTo = value && value[0] + SWEEP_STRIPES;
    }
  }

  /** Closing a mirror that is no longer written lets its checksums be trusted after a crash. */
  private async sweep(first: number): Promise<void> {
    const { stripes } = this;
    if (this.geometry.kind === 'tiered') await coolDown(this.controls, first, SWEEP_STRIPES);
    for await (const [stripe, { isOpen }] of stripes.map.entries(first, first + SWEEP_STRIPES)) {
      if (!isOpen || stripes.accesses.has(stripe)) continue;
      await this.withStripes([stripe], async () =>
        stripes.map.put([stripe, { ...(await stripes.settled(stripe)), isOpen: false }]),
      );
    }
  }
}
