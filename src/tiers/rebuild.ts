/** Fills a new drive from the others. New writes reach it all along, so a stripe that is done stays done. */
import { all, inParallel } from '../base/async.js';
import { isZero, newBlocks, type Run, runsOf } from '../base/blocks.js';
import { DeviceError } from '../base/errors.js';
import { type StripeEntry, StripeState, UNIT_BLOCKS } from './format.js';
import { byUnit } from './stripe-io.js';
import type { Tiers } from './tiers.js';

export interface RebuildOptions {
  /** The first stripe that may not be done yet. */
  fromStripe: number;
  /** Everything before this stripe is durable on the new drive. */
  reached(stripe: number): Promise<void>;
  isCancelled(): boolean;
  /** The other drives cannot give all of this stripe either. The rebuild goes on. */
  lost(stripe: number): void;
}

const STRIPES_PER_SYNC = 512;

/** Returns whether the other drives could give every block. */
async function rebuildMirror({ stripes, set, geometry }: Tiers, entry: StripeEntry, drive: number): Promise<boolean> {
  const copyRun = async (run: Run): Promise<boolean> => {
    const copy = geometry.copiesOf(entry, run.start).find((address) => address.drive === drive);
    if (!copy) return true;
    const data = newBlocks(run.count);
    const lost = await stripes.io.reconcile(entry, run, data);
    await set.write(copy, data);
    return lost.length === 0;
  };
  const runs = stripes.io.presentRuns(entry).flatMap(byUnit);
  return (await all(runs.map(copyRun))).every(Boolean);
}

/** A row that cannot be worked out gets zeros, which fail their hash. They are mended if the bad sector ever reads. */
async function rebuildUnit({ stripes, set, geometry }: Tiers, entry: StripeEntry, drive: number): Promise<boolean> {
  const address = geometry.rowAt(entry.physical, drive);
  const rows = await stripes.io.reconstruct(address, UNIT_BLOCKS);
  await set.write(address, Buffer.concat(rows.map((row) => row ?? newBlocks())));
  return !rows.includes(undefined);
}

async function rebuildStripe(tiers: Tiers, stripe: number, drive: number): Promise<boolean> {
  const entry = await tiers.stripes.settled(stripe);
  if (entry.state === StripeState.Invalid) return isZero(entry.present);
  const isWhole = await (entry.state === StripeState.Raid1 ? rebuildMirror : rebuildUnit)(tiers, entry, drive);
  if (!isWhole) await tiers.stripes.io.expectDrivesToAnswer();
  return isWhole;
}

async function copyLogAndMap({ stripes, logMirror, mapMirror }: Tiers, drive: number): Promise<void> {
  const { map, io } = stripes;
  const confirmLoss = (): Promise<void> => io.expectDrivesToAnswer();
  await logMirror.copyTo(drive, { start: 0, count: logMirror.blockCount }, confirmLoss);
  // A commit overwrites the new drive's shadow, which could be an old one of this very volume.
  await map.changeHeader({});
  await map.commit();
  await map.pages.verify();
  for (const run of runsOf(map.pages.writtenPages())) await mapMirror.copyTo(drive, run, confirmLoss);
}

/** Returns whether it finished. */
export async function rebuild(tiers: Tiers, drive: number, options: RebuildOptions): Promise<boolean> {
  const { set, geometry } = tiers;
  const { map } = tiers.stripes;
  await copyLogAndMap(tiers, drive);

  const rebuildOne = async (stripe: number): Promise<void> => {
    const isWhole = await tiers.withStripes([stripe], () => rebuildStripe(tiers, stripe, drive));
    if (!isWhole) options.lost(stripe);
  };
  const finishBatch = async (batch: number[], reached: number): Promise<void> => {
    await inParallel(batch.splice(0), 4, rebuildOne);
    // The copy is right only for the map as it is in memory, so that map must be the one that a crash leaves.
    await map.commit();
    await set.sync();
    if (set.rebuilding !== drive) throw new DeviceError('the new drive has failed');
    await options.reached(reached);
  };
  const batch: number[] = [];
  for await (const [stripe] of map.entries(options.fromStripe)) {
    if (options.isCancelled()) return false;
    if (batch.push(stripe) === STRIPES_PER_SYNC) await finishBatch(batch, stripe + 1);
  }
  await finishBatch(batch, geometry.logicalStripes);
  return true;
}
