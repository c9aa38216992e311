/**
 * Moves stripes between the tiers. Every migration takes the same steps:
 *
 * 1. gather the stripe's contents;
 * 2. reserve fresh physical stripes;
 * 3. store the contents there, whole;
 * 4. remap the stripe.
 *
 * The map commits the remap after the data, and only then is the old place reused. So there is no write hole.
 * The caller holds the lock of each stripe that it names, and passes its settled entry.
 */
import { compressSync } from 'lz4-napi';
import { setBits } from '../base/bitmap.js';
import { BLOCK_BYTES, blockAt, blocksFor, blocksIn, newBlocks, overlaps } from '../base/blocks.js';
import { invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { lostBlock } from '../device/salvage.js';
import { LOST_HASH, type StripeEntry, StripeState, type TierGeometry } from './format.js';
import type { FreePool } from './free-pool.js';
import { hashesOf, type StripeIo } from './stripe-io.js';
import type { StripeMap } from './stripe-map.js';

/** Compression must save at least this share, or reading the whole stripe for each block is not worth it. */
const MAX_COMPRESSED_SHARE = 0.75;

interface Gathering {
  /** Is laid over the contents. */
  change?: { from: number; data: Buffer };
  /** Throw if a block is lost, where otherwise the loss moves with the stripe. */
  refusesLoss?: boolean;
}

interface Contents {
  data: Buffer;
  /** The blocks that no drive could give. They move as zeros, with a hash that keeps them from being read. */
  lost: number[];
  /** The fields of the entry that do not depend on the place. */
  kept: Pick<StripeEntry, 'present' | 'writtenInAge' | 'isIncompressible'>;
}

/** Compressed stripes that share one physical stripe. */
interface Pack {
  data: Buffer;
  usedBlocks: number;
  updates: [number, StripeEntry][];
}

export class Migrations {
  readonly stats = { promotions: 0, demotions: 0, compressions: 0, moves: 0 };
  private readonly geometry: TierGeometry;

  constructor(
    private readonly map: StripeMap,
    private readonly io: StripeIo,
    private readonly pool: FreePool,
  ) {
    this.geometry = map.geometry;
  }

  /** Makes the stripe a mirror. */
  async promote(stripe: number, entry: StripeEntry, how: Gathering): Promise<void> {
    const contents = await this.gather(entry, how);
    await this.pool.withFresh(this.geometry.kind === 'raid1' ? 1 : 2, async (physicals) => {
      const fresh = await this.storeMirrored(contents, physicals);
      await this.map.put([stripe, fresh]);
    });
    if (entry.state !== StripeState.Invalid) this.stats.promotions++;
  }

  /** Makes the stripe plain RAID5. */
  demote(stripe: number, entry: StripeEntry, how: Gathering = {}): Promise<void> {
    return this.pool.withFresh(1, ([physical]) => this.demoteInto(stripe, entry, physical, how));
  }

  /** The same, into a physical stripe that the caller has reserved. */
  async demoteInto(stripe: number, entry: StripeEntry, physical: number, how: Gathering = {}): Promise<void> {
    const contents = await this.gather(entry, how);
    const fresh = await this.storeWithParity(contents, physical);
    await this.map.put([stripe, fresh]);
    this.stats[entry.state === StripeState.Raid5 ? 'moves' : 'demotions']++;
  }

  /** Replaces all of the stripe, as RAID5. There is nothing to gather. */
  overwrite(stripe: number, entry: StripeEntry, data: Buffer): Promise<void> {
    const contents = { data, lost: [], kept: keptOf(entry) };
    setBits(contents.kept.present, 0, blocksIn(data));
    return this.pool.withFresh(1, async ([physical]) => {
      const fresh = await this.storeWithParity(contents, physical);
      await this.map.put([stripe, fresh]);
    });
  }

  /** Packs the stripes into as few physical ones as they fit in. Returns those that are now compressed. */
  async compress(stripes: readonly [number, StripeEntry][]): Promise<number[]> {
    const packs: Pack[] = [];
    for (const [stripe, entry] of stripes) {
      const { data, lost } = await this.io.readWhole(entry);
      // A compressed stripe has no hash for each of its blocks, so it could not say which are lost.
      if (lost.length > 0) continue;
      const compressed = compressSync(data);
      const isWorthIt = blocksFor(compressed.length) <= this.geometry.stripeBlocks * MAX_COMPRESSED_SHARE;
      if (isWorthIt) this.addToPack(packs, stripe, entry, compressed);
      else await this.map.put([stripe, { ...entry, isIncompressible: true }]);
    }
    for (const pack of packs) {
      await this.pool.withFresh(1, async ([physical]) => {
        await this.storePack(pack, physical);
        await this.map.put(...pack.updates);
      });
    }
    return packs.flatMap(({ updates }) => updates.map(([stripe]) => stripe));
  }

  private async gather(entry: StripeEntry, { change, refusesLoss }: Gathering): Promise<Contents> {
    const { data, lost: unread } = await this.io.readWhole(entry);
    const changed = { start: change?.from ?? 0, count: change ? blocksIn(change.data) : 0 };
    const lost = unread.filter((index) => !overlaps(changed, index, 1));
    if (lost.length > 0 && refusesLoss) throw lostBlock('a block of the stripe is lost');
    if (lost.length > 0) await this.io.expectDrivesToAnswer();
    for (const index of lost) blockAt(data, index).fill(0);
    if (change) data.set(change.data, change.from * BLOCK_BYTES);
    const kept = keptOf(entry);
    setBits(kept.present, changed.start, changed.start + changed.count);
    return { data, lost, kept };
  }

  private async storeMirrored({ data, lost, kept }: Contents, physicals: number[]): Promise<StripeEntry> {
    const { geometry, io, map } = this;
    const [physical, mirror = 0] = physicals;
    const areApart = geometry.kind === 'raid1' || geometry.drivesBetween(physical, mirror) > 0;
    invariant(areApart, 'the copies of a mirror lie on different drives');
    this.expectReserved(physicals);
    const place = { state: StripeState.Raid1, physical, mirror, openedInEra: map.header.era };
    const fresh = geometry.newEntry({ ...kept, ...place, isIncompressible: false });
    for (const { start, count } of io.presentRuns(fresh))
      await io.writeMirrored(fresh, start, blockAt(data, start, count));
    markLost(fresh, lost);
    fresh.isOpen = lost.length === 0;
    return fresh;
  }

  private async storeWithParity({ data, lost, kept }: Contents, physical: number): Promise<StripeEntry> {
    this.expectReserved([physical]);
    await this.io.writeWithParity(physical, data);
    const fresh = this.geometry.newEntry({ ...kept, state: StripeState.Raid5, physical, hashes: hashesOf(data) });
    markLost(fresh, lost);
    return fresh;
  }

  private async storePack({ data, updates }: Pack, physical: number): Promise<void> {
    this.expectReserved([physical]);
    await this.io.writeWithParity(physical, data);
    for (const [, entry] of updates) entry.physical = physical;
  }

  private addToPack(packs: Pack[], stripe: number, entry: StripeEntry, compressed: Buffer): void {
    const { geometry } = this;
    const count = blocksFor(compressed.length);
    let pack = packs.find(({ usedBlocks }) => usedBlocks + count <= geometry.stripeBlocks);
    if (!pack) {
      pack = { data: newBlocks(geometry.stripeBlocks), usedBlocks: 0, updates: [] };
      packs.push(pack);
    }
    const stored = blockAt(pack.data, pack.usedBlocks, count);
    stored.set(compressed);
    const place = { offsetBlocks: pack.usedBlocks, compressedBytes: compressed.length, hashes: hashesOf(stored) };
    const values = { ...keptOf(entry), ...place, state: StripeState.Compressed, isIncompressible: false };
    pack.updates.push([stripe, geometry.newEntry(values)]);
    pack.usedBlocks += count;
    this.stats[entry.state === StripeState.Compressed ? 'moves' : 'compressions']++;
  }

  private expectReserved(physicals: number[]): void {
    const areFresh = physicals.every((physical) => this.map.isReserved(physical));
    invariant(areFresh, 'a migration writes only to stripes that it has reserved');
  }
}

function keptOf({ present, writtenInAge, isIncompressible }: StripeEntry): Contents['kept'] {
  return { present: Buffer.from(present), writtenInAge, isIncompressible };
}

function markLost(entry: StripeEntry, lost: number[]): void {
  for (const index of lost) if (protections.isOn('loss-survives-migration')) entry.hashes[index] = LOST_HASH;
}
