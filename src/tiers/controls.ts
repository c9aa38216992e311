import { BLOCK_BYTES, isZero } from '../base/blocks.js';
import type { Clock } from '../base/environment.js';
import { Refusal } from '../base/errors.js';
import { isLostBlock } from '../device/salvage.js';
import { type StripeEntry, StripeState } from './format.js';
import type { AccessRecord, StripeInfo, TierControls, TierName, TierSummary } from './policy.js';
import type { Stripes } from './stripes.js';

const TIER_NAMES = [undefined, 'raid1', 'raid5', 'compressed'] as const;
/** Bounds the memory of a compression, and the pages that its remap changes. */
const PACK_BATCH = 32;

/** Runs work on stripes while it holds their locks. */
export type WithStripes = <T>(stripes: readonly number[], work: () => Promise<T>) => Promise<T>;

export class Controls implements TierControls {
  constructor(
    private readonly stripes: Stripes,
    private readonly withStripes: WithStripes,
    private readonly clock: Clock,
  ) {}

  summaryNow(): TierSummary {
    const { geometry, header } = this.stripes.map;
    const stripeBytes = geometry.stripeBlocks * BLOCK_BYTES;
    const packs = header.usedPhysical - header.raid5Stripes - header.raid1Stripes * (geometry.kind === 'raid1' ? 1 : 2);
    return {
      raid: geometry.kind,
      stripeBytes,
      logicalStripes: geometry.logicalStripes,
      physicalStripes: geometry.physicalStripes,
      freePhysicalStripes: geometry.physicalStripes - header.usedPhysical,
      stripes: { raid1: header.raid1Stripes, raid5: header.raid5Stripes, compressed: header.compressedStripes },
      compressionSavedBytes: (header.compressedStripes - packs) * stripeBytes,
      migrations: { ...this.stripes.stats },
    };
  }

  async summary(): Promise<TierSummary> {
    return this.summaryNow();
  }

  async map(first: number, count: number): Promise<StripeInfo[]> {
    const { map, accesses } = this.stripes;
    this.checkNumbers([first]);
    const infos: StripeInfo[] = [];
    for await (const [stripe, entry] of map.entries(first, first + count)) {
      if (entry.state === StripeState.Invalid) continue;
      const isPacked = entry.state === StripeState.Compressed;
      infos.push({
        stripe,
        tier: TIER_NAMES[entry.state] as TierName,
        physical: map.geometry.claimsOf(entry).map(({ physical }) => physical),
        accesses: accesses.countOf(stripe),
        age: (map.header.age - entry.writtenInAge) & 0xffff,
        fill: isPacked ? (await map.usageOf(entry.physical)) / map.geometry.stripeBlocks : 1,
        incompressible: entry.isIncompressible,
      });
    }
    return infos;
  }

  async accesses(since = 0): Promise<AccessRecord> {
    // JSON turns an argument that was left undefined into null.
    const from = since ?? 0;
    if (!Number.isInteger(from) || from < 0)
      throw new Refusal(`accesses are numbered from 0, and '${from}' is no number of one`);
    return this.stripes.accesses.since(from);
  }

  migrate(stripes: number[], to: 'raid1' | 'raid5'): Promise<number[]> {
    if (to !== 'raid1' && to !== 'raid5') throw new Refusal(`a stripe migrates to raid1 or raid5, not to '${to}'`);
    return this.each(this.tiered(stripes), async (stripe, entry) => {
      if (TIER_NAMES[entry.state] === to) return false;
      return this.rewrite(stripe, entry, to);
    });
  }

  async compress(stripes: number[]): Promise<number[]> {
    const sorted = this.checkNumbers(this.tiered(stripes));
    const done: number[] = [];
    for (let at = 0; at < sorted.length; at += PACK_BATCH) {
      const batch = sorted.slice(at, at + PACK_BATCH);
      done.push(...(await this.withStripes(batch, () => this.compressLocked(batch))));
    }
    return done;
  }

  async move(stripes: number[]): Promise<number[]> {
    const packed: number[] = [];
    const moved = await this.each(this.tiered(stripes), async (stripe, entry) => {
      if (entry.state === StripeState.Raid1) return this.rewrite(stripe, entry, 'raid1');
      if (entry.state === StripeState.Raid5) return this.rewrite(stripe, entry, 'raid5');
      packed.push(stripe);
      return false;
    });
    return [...moved, ...(await this.compress(packed))];
  }

  punch(stripes: number[]): Promise<number[]> {
    const { io, map } = this.stripes;
    return this.each(stripes, async (stripe, entry) => {
      const { data, lost } = await io.readWhole(entry);
      const isEmpty = lost.length === 0 && isZero(data);
      if (isEmpty) await map.put([stripe, map.geometry.newEntry()]);
      return isEmpty;
    });
  }

  async age(): Promise<void> {
    const { map } = this.stripes;
    this.stripes.accesses.halveCounts();
    await map.changeHeader({ age: (map.header.age + 1) & 0xffff, agedAtSec: this.clock.wall().sec });
  }

  sync(): Promise<void> {
    return this.stripes.map.commit();
  }

  /** A stripe with a lost block stays where it is, since a drive may yet give the block on another try. */
  private async rewrite(stripe: number, entry: StripeEntry, as: 'raid1' | 'raid5'): Promise<boolean> {
    const { migrations } = this.stripes;
    try {
      if (as === 'raid1') await migrations.promote(stripe, entry, { refusesLoss: true });
      else await migrations.demote(stripe, entry, { refusesLoss: true });
      return true;
    } catch (error) {
      if (isLostBlock(error)) return false;
      throw error;
    }
  }

  private async compressLocked(stripes: number[]): Promise<number[]> {
    const entries: [number, StripeEntry][] = [];
    for (const stripe of stripes) entries.push([stripe, await this.stripes.settled(stripe)]);
    return this.stripes.migrations.compress(entries.filter(([, { state }]) => state !== StripeState.Invalid));
  }

  private async each(
    stripes: number[],
    act: (stripe: number, entry: StripeEntry) => Promise<boolean>,
  ): Promise<number[]> {
    const done: number[] = [];
    for (const stripe of this.checkNumbers(stripes)) {
      await this.withStripes([stripe], async () => {
        const entry = await this.stripes.settled(stripe);
        if (entry.state !== StripeState.Invalid && (await act(stripe, entry))) done.push(stripe);
      });
    }
    return done;
  }

  private tiered(stripes: number[]): number[] {
    if (this.stripes.map.geometry.kind === 'raid1')
      throw new Refusal('a raid1 volume has one tier, so its stripes do not migrate');
    return stripes;
  }

  /** Returns them in ascending order, which is the order for taking locks. */
  private checkNumbers(stripes: number[]): number[] {
    const { logicalStripes } = this.stripes.map.geometry;
    const bad = stripes.find((stripe) => !Number.isInteger(stripe) || stripe < 0 || stripe >= logicalStripes);
    if (bad !== undefined) throw new Refusal(`there is no stripe ${bad}; they run from 0 to ${logicalStripes - 1}`);
    return [...new Set(stripes)].sort((a, b) => a - b);
  }
}
