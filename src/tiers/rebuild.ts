/** Fills a new drive from the others. New writes reach it all along, so a stripe that is done stays done. */
import { all, inParallel } from '../base/async.js';
import { runsOf } from '../base/blocks.js';
import { Damage, DeviceError } from '../base/errors.js';
import { StripeState, UNIT_BLOCKS } from './format.js';
import { byUnit } from './stripe-io.js';
import type { Tiers } from './tiers.js';

export interface RebuildOptions {
  /** The first stripe that may not be done yet. */
  fromStripe: number;
  /** Everything before this stripe is durable on the new drive. */
  reached(stripe: number): Promise<void>;
  isCancelled(): boolean;
  /** The other drives cannot give this stripe either. */
  lost(damage: Damage): void;
}

const STRIPES_PER_SYNC = 512;

async function rebuildStripe({ stripes, set, geometry }: Tiers, stripe: number, drive: number): Promise<void> {
  const entry = await stripes.settled(stripe);
  if (entry.state === StripeState.Invalid) return;
  if (entry.state === StripeState.Raid1) {
    const copyRun = async (run: { start: number; count: number }): Promise<void> => {
      const copy = geometry.copiesOf(entry, run.start).find((address) => address.drive === drive);
      if (copy) await set.write(copy, await stripes.io.reconcile(entry, run));
    };
    await all(stripes.io.presentRuns(entry).flatMap(byUnit).map(copyRun));
    return;
  }
  const address = geometry.rowAt(entry.physical, drive);
  const unit = await stripes.io.reconstruct(address, UNIT_BLOCKS);
  if (!unit) throw new Damage(`stripe ${stripe} cannot be read from the other drives`);
  await set.write(address, unit);
}

/** Returns whether it finished. */
export async function rebuild(tiers: Tiers, drive: number, options: RebuildOptions): Promise<boolean> {
  const { set, geometry, logMirror, mapMirror } = tiers;
  const { map } = tiers.stripes;
  await logMirror.copyTo(drive, { start: 0, count: logMirror.blockCount });
  // A commit overwrites the new drive's shadow, which could be an old one of this very volume.
  await map.changeHeader({});
  await map.commit();
  for (const run of runsOf(map.pages.writtenPages())) await mapMirror.copyTo(drive, run);

  const rebuildOne = (stripe: number): Promise<void> =>
    tiers
      .withStripes([stripe], () => rebuildStripe(tiers, stripe, drive))
      .catch((error) => {
        if (!(error instanceof Damage)) throw error;
        options.lost(error);
      });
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
