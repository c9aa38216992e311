/** Checks the stripes of a volume of several drives: their accounting, and every copy and parity block. */
import { inParallel } from '../src/base/async.js';
import { blockAt, blocksFor, blocksIn, newBlocks, range } from '../src/base/blocks.js';
import { Damage } from '../src/base/errors.js';
import { type Progress, plural } from '../src/base/text.js';
import { MapHeader, StripeState, UNIT_BLOCKS, USAGES_PER_PAGE } from '../src/tiers/format.js';
import { byUnit } from '../src/tiers/stripe-io.js';
import { countStripe } from '../src/tiers/stripe-map.js';
import type { Tiers } from '../src/tiers/tiers.js';
import type { Findings } from './findings.js';

const COUNTERS = ['usedPhysical', 'raid1Stripes', 'raid5Stripes', 'compressedStripes'] as const;
/** Bounds the memory of the audit, which goes through the map once for each window. */
const WINDOW_STRIPES = 8192 * USAGES_PER_PAGE;

/** Compares what the map's entries use with what is marked as allocated. */
export function auditAllocation(tiers: Tiers, findings: Findings, repairs: boolean): Promise<void> {
  const { map } = tiers.stripes;
  const { geometry } = tiers;
  return tiers.frozen(async () => {
    const counted = MapHeader.decode(newBlocks());
    const wrong = { leaked: 0, unmarked: 0 };
    for (let first = 0; first < geometry.physicalStripes; first += WINDOW_STRIPES) {
      const used = new Uint16Array(Math.min(WINDOW_STRIPES, geometry.physicalStripes - first));
      for await (const [, entry] of map.entries()) {
        if (first === 0) countStripe(counted, entry.state, 1);
        for (const { physical, blocks } of geometry.claimsOf(entry)) used[physical - first] += blocks;
      }
      for (let page = 0; page < used.length; page += USAGES_PER_PAGE) {
        for (const [index, marked] of (await map.usagesFrom(first + page)).entries()) {
          const blocks = used[page + index];
          if (blocks > 0) counted.usedPhysical++;
          if (blocks === marked) continue;
          wrong[blocks < marked ? 'leaked' : 'unmarked']++;
          if (repairs) await map.setUsage(first + page + index, blocks);
        }
      }
    }
    if (wrong.leaked > 0)
      findings.add('safe', `${plural(wrong.leaked, 'physical stripe')} allocated, but not used`, 'reclaim them');
    if (wrong.unmarked > 0)
      findings.add('safe', `${plural(wrong.unmarked, 'physical stripe')} used, but not allocated`, 'allocate them');
    if (COUNTERS.every((name) => map.header[name] === counted[name])) return;
    findings.add('safe', "the stripe map's counters are wrong", 'correct them');
    if (repairs) await map.changeHeader(Object.fromEntries(COUNTERS.map((name) => [name, counted[name]])));
  });
}

async function scrubStripe({ stripes, set, geometry }: Tiers, stripe: number, heals: boolean): Promise<void> {
  const { io } = stripes;
  const entry = await stripes.settled(stripe);
  if (entry.state === StripeState.Invalid) return;
  if (entry.state === StripeState.Raid1) {
    await inParallel(
      io.presentRuns(entry).flatMap(byUnit),
      4,
      async (run) => void (await io.reconcile(entry, run, { heals })),
    );
    return;
  }
  const isPacked = entry.state === StripeState.Compressed;
  const stored = newBlocks(isPacked ? blocksFor(entry.compressedBytes) : geometry.stripeBlocks);
  const badBefore = set.stats.badBlocks;
  await io.readStored(entry, 0, stored, heals);
  if (set.outOfService.length > 0) return;

  const address = geometry.rowAt(entry.physical, geometry.parityDrive(entry.physical));
  const parity = newBlocks(UNIT_BLOCKS);
  const isRead = await set.read(address, parity);
  const expected = isPacked ? await io.reconstruct(address, UNIT_BLOCKS) : io.parityOf(stored);
  const ownRows = new Set(range(blocksIn(stored)).map((index) => (entry.offsetBlocks + index) % UNIT_BLOCKS));
  const bad = [...ownRows].filter(
    (row) => !isRead || !expected || !blockAt(parity, row).equals(blockAt(expected, row)),
  );
  if (!isPacked && expected) {
    for (const row of bad) await set.mend({ ...address, block: address.block + row }, blockAt(expected, row), heals);
  } else if (bad.length > 0) {
    // The bad block may be a neighbour's, which this parity can still make good. So the stripe moves out instead.
    set.stats.badBlocks = Math.max(set.stats.badBlocks, badBefore + 1);
    if (heals && (await stripes.compress([stripe])).length === 0) await stripes.demote(stripe, entry);
  }
}

/** Returns the number of stripes that the drives cannot make good. */
export async function scrubStripes(
  tiers: Tiers,
  findings: Findings,
  heals: boolean,
  progress: Progress,
): Promise<number> {
  const { map } = tiers.stripes;
  let lost = 0;
  const scrubOne = (stripe: number): Promise<void> =>
    tiers
      .withStripes([stripe], () => scrubStripe(tiers, stripe, heals))
      .catch((error) => {
        if (!(error instanceof Damage)) throw error;
        if (++lost <= 20)
          findings.add(
            'lossy',
            `stripe ${stripe}: ${error.message}`,
            'restore the files that fail to read from a backup',
          );
      });
  const batch: number[] = [];
  for await (const [stripe] of map.entries()) {
    if (batch.push(stripe) < 64) continue;
    await inParallel(batch.splice(0), 4, scrubOne);
    progress(stripe, tiers.geometry.logicalStripes);
  }
  await inParallel(batch, 4, scrubOne);
  return lost;
}
