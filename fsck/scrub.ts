/** Checks the stripes of a volume of several drives: their accounting, and every copy and parity block. */
import { all, inParallel } from '../src/base/async.js';
import { blockAt, blocksFor, blocksIn, newBlocks, type Run, range } from '../src/base/blocks.js';
import { type Progress, plural } from '../src/base/text.js';
import { type StripeEntry, StripeState, UNIT_BLOCKS } from '../src/tiers/format.js';
import { recount } from '../src/tiers/recount.js';
import { after, byUnit } from '../src/tiers/stripe-io.js';
import type { Tiers } from '../src/tiers/tiers.js';
import type { Findings } from './findings.js';

interface Repairs {
  repairs: boolean;
}

/** Reads every page of the map, and compares what its entries use with what is marked as allocated. */
export async function auditMap(tiers: Tiers, findings: Findings, { repairs }: Repairs): Promise<void> {
  const { map } = tiers.stripes;
  const { remade, lost } = map.pages;
  await map.pages.verify();
  if (remade.size > 0)
    findings.add('safe', `the stripe map had ${plural(remade.size, 'bad page')}`, 'work them out from the rest');
  remade.clear();
  if (lost.size > 0)
    findings.add('lossy', `the stripe map has lost ${plural(lost.size, 'page')}`, 'give up the stripes in them');

  const { leaked, unmarked, hasWrongCounters } = await recount(map, { repairs });
  if (leaked > 0) findings.add('safe', `${plural(leaked, 'physical stripe')} allocated, but not used`, 'reclaim them');
  if (unmarked > 0)
    findings.add('safe', `${plural(unmarked, 'physical stripe')} used, but not allocated`, 'allocate them');
  if (hasWrongCounters) findings.add('safe', "the stripe map's counters are wrong", 'correct them');
}

async function scrubMirror({ stripes: { io } }: Tiers, entry: StripeEntry, { repairs }: Repairs): Promise<number[]> {
  const scrubRun = (run: Run): Promise<number[]> => io.reconcile(entry, run, newBlocks(run.count), { heals: repairs });
  return (await all(io.presentRuns(entry).flatMap(byUnit).map(scrubRun))).flat();
}

/** The rows among `rows` whose parity is not what it should be, with what it should be where that is known. */
async function wrongParity(
  { stripes: { io }, set, geometry }: Tiers,
  entry: StripeEntry,
  rows: number[],
  stored: Buffer,
) {
  if (set.outOfService.length > 0) return [];
  const address = geometry.rowAt(entry.physical, geometry.parityDrive(entry.physical));
  const found = await io.find(address, UNIT_BLOCKS);
  const isPacked = entry.state === StripeState.Compressed;
  const expected = isPacked ? await io.reconstruct(address, UNIT_BLOCKS) : splitBlocks(io.parityOf(stored));
  return rows
    .map((row) => ({ place: after(address, row), found: found[row], expected: expected[row] }))
    .filter((row) => !row.found || !row.expected?.equals(row.found));
}

async function scrubWithParity(
  tiers: Tiers,
  stripe: number,
  entry: StripeEntry,
  { repairs }: Repairs,
): Promise<number[]> {
  const { set, geometry } = tiers;
  const { io, migrations } = tiers.stripes;
  const isPacked = entry.state === StripeState.Compressed;
  const storedBlocks = isPacked ? blocksFor(entry.compressedBytes) : geometry.stripeBlocks;
  const stored = newBlocks(storedBlocks);
  const unread = await io.readStored(entry, 0, stored, { heals: repairs });
  const lost = io.presentBlocks(entry).filter((index) => (isPacked ? unread.length > 0 : unread.includes(index)));

  const rowOf = (index: number): number => (entry.offsetBlocks + index) % UNIT_BLOCKS;
  const rows = [...new Set(range(storedBlocks).map(rowOf))].filter((row) => !unread.map(rowOf).includes(row));
  const wrong = await wrongParity(tiers, entry, rows, stored);
  for (const { place, expected } of isPacked ? [] : wrong) await set.mend(place, expected as Buffer, repairs);

  // A bad block that is not the stripe's own data spoils the parity of its row, and must not be written over: in a pack
  // it may be a neighbour's, which that parity can still make good. So the stripe moves out instead.
  const mustMove = lost.length === 0 && (isPacked ? wrong.length > 0 : unread.length > 0);
  if (!mustMove) return lost;
  set.stats.badBlocks++;
  const isRepacked = repairs && isPacked && (await migrations.compress([[stripe, entry]])).length > 0;
  if (repairs && !isRepacked) await migrations.demote(stripe, entry);
  return lost;
}

/** Returns the blocks that are lost, counted from the stripe's first. */
async function scrubStripe(tiers: Tiers, stripe: number, how: Repairs): Promise<number[]> {
  const entry = await tiers.stripes.settled(stripe);
  if (entry.state === StripeState.Invalid) return tiers.stripes.io.presentBlocks(entry);
  if (entry.state === StripeState.Raid1) return scrubMirror(tiers, entry, how);
  return scrubWithParity(tiers, stripe, entry, how);
}

/** Returns the home blocks that the drives cannot make good. */
export async function scrubStripes(tiers: Tiers, how: Repairs, progress: Progress): Promise<number[]> {
  const { logicalStripes, stripeBlocks } = tiers.geometry;
  const lost: number[] = [];
  const scrubOne = async (stripe: number): Promise<void> => {
    const indexes = await tiers.withStripes([stripe], () => scrubStripe(tiers, stripe, how));
    lost.push(...indexes.map((index) => stripe * stripeBlocks + index));
  };
  const batch: number[] = [];
  for await (const [stripe] of tiers.stripes.map.entries()) {
    if (batch.push(stripe) < 64) continue;
    await inParallel(batch.splice(0), 4, scrubOne);
    progress(stripe, logicalStripes);
  }
  await inParallel(batch, 4, scrubOne);
  return lost;
}

function splitBlocks(data: Buffer): Buffer[] {
  return range(blocksIn(data)).map((index) => blockAt(data, index));
}
