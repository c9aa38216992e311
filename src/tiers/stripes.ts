/**
 * Decides what a write does to a stripe. Only an open mirror changes in place; anything else migrates.
 * The caller holds the lock of each stripe that it names.
 */
import createDebug from 'debug';
import { all } from '../base/async.js';
import { setBits, testBit } from '../base/bitmap.js';
import { blocksIn, isZero, newBlocks } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { invariant } from '../base/errors.js';
import { KeyedLocks } from '../base/locks.js';
import { protections } from '../base/protections.js';
import type { Accesses } from './accesses.js';
import { LOST_HASH, type StripeEntry, StripeState, type TierGeometry } from './format.js';
import { FreePool } from './free-pool.js';
import { Migrations } from './migrations.js';
import { byUnit, type StripeIo } from './stripe-io.js';
import type { StripeMap } from './stripe-map.js';

const debug = createDebug('dcdfs:tiers');

const MAX_DEMOTIONS = 16;
const HASH_OF_ZEROS = blockHash(newBlocks());

export class Stripes {
  readonly locks = new KeyedLocks();
  readonly pool: FreePool;
  readonly migrations: Migrations;
  private readonly geometry: TierGeometry;
  private victimCursor = 0;

  constructor(
    readonly map: StripeMap,
    readonly io: StripeIo,
    readonly accesses: Accesses,
  ) {
    this.geometry = map.geometry;
    this.pool = new FreePool(map, () => this.demoteColdest());
    this.migrations = new Migrations(map, io, this.pool);
  }

  get stats(): Migrations['stats'] {
    return this.migrations.stats;
  }

  /** Whether a crash may have come between an in-place write and its checksums. */
  isUnsettled(entry: StripeEntry): boolean {
    return entry.isOpen && entry.openedInEra !== this.map.header.era && protections.isOn('torn-mirror-tolerance');
  }

  /** The stripe's entry, with checksums that can be trusted. */
  async settled(stripe: number): Promise<StripeEntry> {
    const entry = await this.map.get(stripe);
    if (!this.isUnsettled(entry)) return entry;
    const before = entry.hashes.join();
    const runs = this.io.presentRuns(entry).flatMap(byUnit);
    await all(runs.map((run) => this.io.settle(entry, run)));
    entry.isOpen = false;
    await this.map.put([stripe, entry]);
    if (entry.hashes.join() !== before) await this.map.commit();
    return entry;
  }

  async write(stripe: number, from: number, data: Buffer): Promise<void> {
    const { geometry, migrations } = this;
    const entry = await this.settled(stripe);
    entry.writtenInAge = this.map.header.age;
    entry.isIncompressible = false;
    if (entry.isOpen) return this.writeInPlace(stripe, entry, from, data);
    const isWhole = blocksIn(data) === geometry.stripeBlocks && geometry.kind === 'tiered';
    if (isWhole) return migrations.overwrite(stripe, entry, data);
    if (!mayOpen(entry)) return migrations.promote(stripe, entry, { change: { from, data } });
    await this.open(stripe, entry);
    await this.writeInPlace(stripe, entry, from, data);
  }

  async discard(stripe: number, from: number, count: number): Promise<void> {
    const entry = await this.map.get(stripe);
    if (isZero(entry.present)) return;
    setBits(entry.present, from, from + count, false);
    // The zeros that stood in for a lost block are now all that its place must hold.
    for (let index = from; entry.state === StripeState.Raid5 && index < from + count; index++) {
      if (entry.hashes[index] === LOST_HASH) entry.hashes[index] = HASH_OF_ZEROS;
    }
    await this.map.put([stripe, isZero(entry.present) ? this.geometry.newEntry() : entry]);
  }

  /** The map must say that the checksums may fall behind before any does. */
  private async open(stripe: number, entry: StripeEntry): Promise<void> {
    entry.isOpen = true;
    entry.openedInEra = this.map.header.era;
    await this.map.put([stripe, entry]);
    await this.map.commit();
  }

  private async writeInPlace(stripe: number, entry: StripeEntry, from: number, data: Buffer): Promise<void> {
    invariant(entry.state === StripeState.Raid1 && entry.isOpen, 'only an open mirror is written in place');
    const presentBefore = Buffer.from(entry.present);
    await this.io.writeMirrored(entry, from, data);
    const addsBlocks = !entry.present.equals(presentBefore) && protections.isOn('new-blocks-reach-the-map');
    if (addsBlocks) await this.map.put([stripe, entry]);
    else await this.map.putHashes(stripe, entry);
  }

  private async demoteColdest(): Promise<number> {
    const { accesses, stats } = this;
    const mirrors = await this.findMirrors(4 * MAX_DEMOTIONS);
    mirrors.sort((a, b) => accesses.countOf(a) - accesses.countOf(b));
    const before = stats.demotions;
    await all(mirrors.slice(0, MAX_DEMOTIONS).map((stripe) => this.demoteIfUnlocked(stripe)));
    debug('demoted %d stripes for space', stats.demotions - before);
    return stats.demotions - before;
  }

  /** A locked stripe is passed over: its holder may be the one who waits for the space. */
  private async demoteIfUnlocked(stripe: number): Promise<void> {
    if (this.locks.isHeld(stripe)) return;
    await this.locks.exclusive(stripe, async () => {
      const entry = await this.settled(stripe);
      const physical = entry.state === StripeState.Raid1 ? await this.map.reserve(0) : undefined;
      if (physical === undefined) return;
      try {
        await this.migrations.demoteInto(stripe, entry, physical);
      } finally {
        this.map.unreserve(physical);
      }
    });
  }

  /** Sweeps the map like a clock hand. */
  private async findMirrors(wanted: number): Promise<number[]> {
    const found: number[] = [];
    if (this.geometry.kind === 'raid1' || this.map.header.raid1Stripes === 0) return found;
    for (const [from, to] of [
      [this.victimCursor, Infinity],
      [0, this.victimCursor],
    ]) {
      for await (const [stripe, entry] of this.map.entries(from, to)) {
        if (entry.state !== StripeState.Raid1 || this.locks.isHeld(stripe)) continue;
        this.victimCursor = stripe + 1;
        found.push(stripe);
        if (found.length === wanted) return found;
      }
    }
    return found;
  }
}

/** After a crash an open mirror's blocks stand as they are found, and so would the zeros in a lost block's place. */
function mayOpen({ state, hashes, present }: StripeEntry): boolean {
  return state === StripeState.Raid1 && !hashes.some((hash, index) => hash === LOST_HASH && testBit(present, index));
}
