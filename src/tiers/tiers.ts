/**
 * One device over several drives, whose stripes move between RAID1, RAID5 and compressed RAID5. It survives the loss
 * of one drive, also together with a crash. From each drive it needs a `sync()` that is real.
 */
import { Semaphore } from 'async-mutex';
import { all, inParallel } from '../base/async.js';
import { blockAt, blocksIn, type Run } from '../base/blocks.js';
import type { Activity } from '../base/idle.js';
import type { BlockDevice } from '../device/block-device.js';
import { Accesses } from './accesses.js';
import { Controls, type WithStripes } from './controls.js';
import type { DriveSet } from './drive-set.js';
import type { TierGeometry } from './format.js';
import { IdleWork } from './idle-work.js';
import { Mirror } from './mirror.js';
import { PageStore } from './page-store.js';
import { inferClocks, recount } from './recount.js';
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
  /** No log stands above, so a user waits for each `sync()`. It then leaves the checksums of open mirrors for later. */
  defersHashes?: boolean;
  onFailure?: (error: unknown) => void;
}

/** The part of a request that lies in one stripe. `done` blocks of the request come before it. */
interface Piece {
  stripe: number;
  from: number;
  done: number;
  count: number;
}

/** Bounds the memory of the stripes being worked on. */
const MAX_OPERATIONS = 16;
const MAX_HASH_DELAY_MS = 5000;

export class Tiers implements BlockDevice {
  readonly blockCount: number;
  readonly geometry: TierGeometry;
  readonly controls: Controls;
  private readonly operations = new Semaphore(MAX_OPERATIONS);
  private readonly idleWork: IdleWork | undefined;
  private hashesDueMs = 0;

  private constructor(
    readonly set: DriveSet,
    readonly stripes: Stripes,
    readonly logMirror: Mirror,
    readonly mapMirror: Mirror,
    private readonly options: TierOptions,
  ) {
    const { activity, readOnly, onFailure } = options;
    this.geometry = stripes.map.geometry;
    this.blockCount = this.geometry.blockCount;
    this.controls = new Controls(stripes, this.withStripes, activity.clock);
    if (readOnly) return;
    this.idleWork = new IdleWork(stripes, this.controls, this.withStripes, activity, (error) => onFailure?.(error));
    this.idleWork.poke();
  }

  static format(set: DriveSet, { geometry, seed, map }: TierLayout): Promise<void> {
    return PageStore.format(new Mirror(set, geometry.mapDrives, map), geometry, seed);
  }

  static async open(set: DriveSet, layout: TierLayout, options: TierOptions): Promise<Tiers> {
    const { geometry, seed } = layout;
    const { clock } = options.activity;
    const io = new StripeIo(set, geometry);
    const mapMirror = new Mirror(set, geometry.mapDrives, layout.map);
    const pages = await PageStore.open(mapMirror, geometry, seed, () => io.expectDrivesToAnswer(geometry.mapDrives));
    const map = new StripeMap(pages, geometry, set);
    await mendHeader(map);
    await markInUse(map, clock.wall().sec);
    const stripes = new Stripes(map, io, new Accesses(clock));
    return new Tiers(set, stripes, new Mirror(set, geometry.logDrives, layout.log), mapMirror, options);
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
    return this.eachPiece(block, blocksIn(into), ({ stripe, from, done, count }) => {
      this.stripes.accesses.note('read', stripe, from, count);
      return this.readStripe(stripe, from, blockAt(into, done, count));
    });
  }

  write(block: number, data: Buffer): Promise<void> {
    this.idleWork?.noteWrite();
    if (!this.stripes.map.hasUnsavedHashes) this.hashesDueMs = this.options.activity.clock.nowMs() + MAX_HASH_DELAY_MS;
    return this.eachPiece(block, blocksIn(data), ({ stripe, from, done, count }) => {
      this.stripes.accesses.note('write', stripe, from, count);
      return this.withStripes([stripe], () => this.stripes.write(stripe, from, blockAt(data, done, count)));
    });
  }

  discard(block: number, total: number): Promise<void> {
    this.idleWork?.noteWrite();
    return this.eachPiece(block, total, ({ stripe, from, count }) =>
      this.withStripes([stripe], () => this.stripes.discard(stripe, from, count)),
    );
  }

  order(): Promise<void> {
    return this.sync();
  }

  /** After a crash an open mirror's blocks stand without their checksums, so a write in place needs only its flush. */
  async sync(): Promise<void> {
    const { map } = this.stripes;
    const { defersHashes, activity } = this.options;
    if (defersHashes && activity.clock.nowMs() < this.hashesDueMs) await all([this.set.sync(), map.commitPlaces()]);
    else await map.commit();
  }

  /** The parts of the device that hold anything, or did until it was lost. */
  async *usedRuns(): AsyncGenerator<Run> {
    const { map, io } = this.stripes;
    for await (const [stripe, entry] of map.entries()) {
      for (const { start, count } of io.presentRuns(entry))
        yield { start: stripe * this.geometry.stripeBlocks + start, count };
    }
  }

  /** Writes the map as it would be on larger drives, to a new region. The volume must be at rest. */
  async copyMapTo({ geometry: grown, seed, map: region }: TierLayout): Promise<void> {
    await PageStore.format(
      new Mirror(this.set, grown.mapDrives, region),
      grown,
      seed,
      this.stripes.map.pagesFor(grown),
    );
    await this.set.sync();
  }

  async close(): Promise<void> {
    const { map } = this.stripes;
    await this.idleWork?.stop();
    await map.pages.spareAsManyAsFit();
    await map.changeHeader({ isInUse: false });
    await map.commit();
  }

  /** Stops background work and writes nothing more. */
  async abandon(): Promise<void> {
    await this.idleWork?.stop();
  }

  /** Readers share a stripe, but settling it after a crash needs it alone. */
  private async readStripe(stripe: number, from: number, into: Buffer): Promise<void> {
    const { stripes } = this;
    const isRead = await stripes.locks.shared(stripe, async () => {
      const entry = await stripes.map.get(stripe);
      if (stripes.isUnsettled(entry)) return false;
      await stripes.io.read(stripe, entry, from, into);
      return true;
    });
    if (isRead) return;
    await this.withStripes([stripe], async () => stripes.io.read(stripe, await stripes.settled(stripe), from, into));
  }

  private async eachPiece(block: number, total: number, work: (piece: Piece) => Promise<void>): Promise<void> {
    const { stripeBlocks } = this.geometry;
    const width = Math.min(MAX_OPERATIONS, 1 + Math.ceil(total / stripeBlocks));
    await inParallel(piecesOf(block, total, stripeBlocks), width, work);
    this.idleWork?.poke();
  }
}

function* piecesOf(block: number, total: number, stripeBlocks: number): Generator<Piece> {
  for (let done = 0, count = 0; done < total; done += count) {
    const from = (block + done) % stripeBlocks;
    count = Math.min(total - done, stripeBlocks - from);
    yield { stripe: Math.floor((block + done) / stripeBlocks), from, done, count };
  }
}

/** Without its header, or the shadow of a commit that a crash may have cut short, the map's accounts are in doubt. */
async function mendHeader(map: StripeMap): Promise<void> {
  const { isHeaderLost, isShadowLost } = map.pages;
  if (isHeaderLost) await inferClocks(map);
  if (isHeaderLost || (isShadowLost && map.header.isInUse)) await recount(map, { repairs: true });
}

/** Finding the map in use means a crash, which starts a new era. */
async function markInUse(map: StripeMap, nowSec: number): Promise<void> {
  const { isInUse, era, agedAtSec, commits } = map.header;
  await map.changeHeader({
    isInUse: true,
    commits: commits || 1,
    era: (era + Number(isInUse)) & 0xffff,
    agedAtSec: Math.min(nowSec, agedAtSec || nowSec),
  });
  await map.commit();
}
