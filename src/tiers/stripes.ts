/**
 * Changes the state of stripes. Every migration writes the stripe whole to a fresh place and then remaps it, and the
 * old place is reused only after the remap is durable, so there is no write hole. Only mirrors change in place.
 * The caller holds the lock of each stripe that it names.
 */
import { Mutex } from 'async-mutex';
import createDebug from 'debug';
import { compressSync } from 'lz4-napi';
import { all } from '../base/async.js';
import { setBits } from '../base/bitmap.js';
import { BLOCK_BYTES, blockAt, blocksFor, blocksIn, isZero, newBlocks } from '../base/blocks.js';
import { DeviceError } from '../base/errors.js';
import { KeyedLocks } from '../base/locks.js';
import { protections } from '../base/protections.js';
import { type StripeEntry, StripeState, type TierGeometry } from './format.js';
import { byUnit, hashesOf, type StripeIo } from './stripe-io.js';
import type { StripeMap } from './stripe-map.js';

const debug = createDebug('dcdfs:tiers');

/** Only demotion may take the last free stripes, because it is what makes more. */
const DEMOTION_RESERVE = 2;
const MAX_DEMOTIONS = 16;
const MAX_TRACKED_STRIPES = 65536;
/** Compression must save at least this share, or reading the whole stripe for each block is not worth it. */
const MAX_COMPRESSED_SHARE = 0.75;

export class Stripes {
  readonly stats = { promotions: 0, demotions: 0, compressions: 0, moves: 0 };
  readonly locks = new KeyedLocks();
  /** Recent accesses by stripe. Ageing halves them. */
  readonly accesses = new Map<number, number>();
  private readonly geometry: TierGeometry;
  private readonly relief = new Mutex();
  private victimCursor = 0;

  constructor(
    readonly map: StripeMap,
    readonly io: StripeIo,
  ) {
    this.geometry = map.geometry;
  }

  noteAccess(stripe: number): void {
    while (this.accesses.size >= MAX_TRACKED_STRIPES) this.halveAccesses();
    this.accesses.set(stripe, (this.accesses.get(stripe) ?? 0) + 1);
  }

  halveAccesses(): void {
    for (const [stripe, count] of this.accesses) {
      if (count > 1) this.accesses.set(stripe, count >> 1);
      else this.accesses.delete(stripe);
    }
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
    await all(
      this.io
        .presentRuns(entry)
        .flatMap(byUnit)
        .map((run) => this.io.reconcile(entry, run, { settles: true })),
    );
    entry.isOpen = false;
    await this.map.put([stripe, entry]);
    if (entry.hashes.join() !== before) await this.map.commit();
    return entry;
  }

  async write(stripe: number, from: number, data: Buffer): Promise<void> {
    const { geometry, map } = this;
    const entry = await this.settled(stripe);
    const isWhole = blocksIn(data) === geometry.stripeBlocks && geometry.kind === 'tiered';
    entry.writtenInAge = map.header.age;
    entry.isIncompressible = false;
    if (isWhole && !entry.isOpen) {
      setBits(entry.present, 0, geometry.stripeBlocks);
      return this.withFresh(1, ([physical]) => this.storeWithParity(stripe, entry, data, physical));
    }
    if (entry.state !== StripeState.Raid1) return this.promote(stripe, entry, { from, data });
    if (!entry.isOpen) {
      await map.put([stripe, Object.assign(entry, { isOpen: true, openedInEra: map.header.era })]);
      await map.commit();
    }
    await this.io.writeMirrored(entry, from, data);
    await map.put([stripe, entry]);
  }

  async discard(stripe: number, from: number, count: number): Promise<void> {
    const entry = await this.map.get(stripe);
    if (entry.state === StripeState.Invalid) return;
    setBits(entry.present, from, from + count, false);
    await this.map.put([stripe, isZero(entry.present) ? this.geometry.newEntry() : entry]);
  }

  /** Makes the stripe a mirror, with `change` laid over its contents. */
  async promote(stripe: number, entry: StripeEntry, change?: { from: number; data: Buffer }): Promise<void> {
    const { geometry, map, io } = this;
    const contents = await io.readWhole(entry);
    const { present, writtenInAge } = entry;
    const fresh = geometry.newEntry({
      state: StripeState.Raid1,
      isOpen: true,
      openedInEra: map.header.era,
      present,
      writtenInAge,
    });
    if (change) {
      contents.set(change.data, change.from * BLOCK_BYTES);
      setBits(fresh.present, change.from, change.from + blocksIn(change.data));
    }
    await this.withFresh(geometry.kind === 'raid1' ? 1 : 2, async ([physical, mirror = 0]) => {
      Object.assign(fresh, { physical, mirror });
      for (const { start, count } of io.presentRuns(fresh))
        await io.writeMirrored(fresh, start, blockAt(contents, start, count));
      await map.put([stripe, fresh]);
    });
    if (entry.state !== StripeState.Invalid) this.stats.promotions++;
  }

  /** Makes the stripe plain RAID5 in a new place. */
  async demote(stripe: number, entry: StripeEntry): Promise<void> {
    const contents = await this.io.readWhole(entry);
    await this.withFresh(1, ([physical]) => this.storeWithParity(stripe, entry, contents, physical));
    this.stats[entry.state === StripeState.Raid5 ? 'moves' : 'demotions']++;
  }

  /** Packs the stripes into as few physical ones as they fit in. Returns those that are now compressed. */
  async compress(stripes: readonly number[]): Promise<number[]> {
    const { geometry, map } = this;
    const packs: { data: Buffer; usedBlocks: number; updates: [number, StripeEntry][] }[] = [];
    for (const stripe of stripes) {
      const entry = await this.settled(stripe);
      if (entry.state === StripeState.Invalid) continue;
      const compressed = compressSync(await this.io.readWhole(entry));
      const count = blocksFor(compressed.length);
      if (count > geometry.stripeBlocks * MAX_COMPRESSED_SHARE) {
        await map.put([stripe, { ...entry, isIncompressible: true }]);
        continue;
      }
      let pack = packs.find(({ usedBlocks }) => usedBlocks + count <= geometry.stripeBlocks);
      if (!pack) {
        pack = { data: newBlocks(geometry.stripeBlocks), usedBlocks: 0, updates: [] };
        packs.push(pack);
      }
      const stored = blockAt(pack.data, pack.usedBlocks, count);
      stored.set(compressed);
      const { present, writtenInAge } = entry;
      const place = { offsetBlocks: pack.usedBlocks, compressedBytes: compressed.length, hashes: hashesOf(stored) };
      pack.updates.push([
        stripe,
        geometry.newEntry({ state: StripeState.Compressed, present, writtenInAge, ...place }),
      ]);
      pack.usedBlocks += count;
      this.stats[entry.state === StripeState.Compressed ? 'moves' : 'compressions']++;
    }
    for (const { data, updates } of packs) {
      await this.withFresh(1, async ([physical]) => {
        await this.io.writeWithParity(physical, data);
        for (const [, entry] of updates) entry.physical = physical;
        await map.put(...updates);
      });
    }
    return packs.flatMap(({ updates }) => updates.map(([stripe]) => stripe));
  }

  /** Frees physical stripes, by committing remaps or else by demoting the coldest mirrors. Returns whether it could. */
  relieve(): Promise<boolean> {
    return this.relief.runExclusive(async () => {
      const hasWork = this.map.retiredStripes > 0 || (await this.demoteColdest()) > 0;
      await this.map.commit();
      return hasWork;
    });
  }

  private async storeWithParity(stripe: number, entry: StripeEntry, contents: Buffer, physical: number): Promise<void> {
    const { present, writtenInAge, isIncompressible } = entry;
    await this.io.writeWithParity(physical, contents);
    const values = {
      state: StripeState.Raid5,
      physical,
      present,
      writtenInAge,
      isIncompressible,
      hashes: hashesOf(contents),
    };
    await this.map.put([stripe, this.geometry.newEntry(values)]);
  }

  /** Reserves one free stripe, or two that can mirror each other, while `work` runs. */
  private async withFresh(count: 1 | 2, work: (physicals: number[]) => Promise<void>): Promise<void> {
    const { map } = this;
    for (let idleTries = 0; idleTries < 3; ) {
      const first = await map.reserve(DEMOTION_RESERVE + count - 1);
      const second = count === 2 && first !== undefined ? await map.reserveMirror(DEMOTION_RESERVE, first) : undefined;
      const reserved = [first, second].filter((physical) => physical !== undefined);
      try {
        if (reserved.length === count) return await work(reserved);
      } finally {
        for (const physical of reserved) map.unreserve(physical);
      }
      if (await this.relieve()) idleTries = 0;
      else if (map.reservedStripes > 0) await map.spaceChanged.wait();
      else idleTries++;
    }
    throw new DeviceError('no physical stripe is free; run dcdfs device-check --repair');
  }

  private async demoteColdest(): Promise<number> {
    const { map } = this;
    const victims = (await this.findMirrors(4 * MAX_DEMOTIONS))
      .sort((a, b) => (this.accesses.get(a) ?? 0) - (this.accesses.get(b) ?? 0))
      .slice(0, MAX_DEMOTIONS);
    const before = this.stats.demotions;
    // A locked stripe is passed over: its holder may be the one who waits for the space.
    const demoteIfFree = async (stripe: number): Promise<void> => {
      if (this.locks.isHeld(stripe)) return;
      await this.locks.exclusive(stripe, async () => {
        const entry = await this.settled(stripe);
        const physical = entry.state === StripeState.Raid1 ? await map.reserve(0) : undefined;
        if (physical === undefined) return;
        try {
          await this.storeWithParity(stripe, entry, await this.io.readWhole(entry), physical);
          this.stats.demotions++;
        } finally {
          map.unreserve(physical);
        }
      });
    };
    await all(victims.map(demoteIfFree));
    debug('demoted %d stripes for space', this.stats.demotions - before);
    return this.stats.demotions - before;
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
        if (found.push(stripe) === wanted) return found;
      }
    }
    return found;
  }
}
