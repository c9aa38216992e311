/** Faults of the drives of an array. Each scenario returns what went wrong, if anything did. */
import { Damage } from '../../src/base/errors.js';
import { StripeState } from '../../src/tiers/format.js';
import { TestArray } from './array.js';

/** The stripes that `fillEveryTier` leaves in each state. */
export const STRIPES = { raid5: 0, raid1: 1, compressed: 3 };

/** Where a stripe's first stored block lies, with the copy that a read would take first. */
export async function placesOf({ rig, tiers, geometry }, stripe) {
  const entry = await rig.run(tiers.stripes.map.get(stripe));
  if (entry.state === StripeState.Raid1) return tiers.set.byCost(geometry.copiesOf(entry, 0));
  return [geometry.addressOf(entry.physical, entry.offsetBlocks)];
}

/** Flips a bit of a block, and returns a function that says whether the block is as it was again. */
export function corrupt({ rig }, { drive, block }) {
  const stored = () => rig.drives[drive].medium.blocks.get(block);
  const good = stored();
  rig.drives[drive].flipBit(block, 4000);
  return () => stored().equals(good);
}

export async function readsCorruptBlock(stripe) {
  const array = await (await TestArray.format()).fillEveryTier();
  const isHealed = corrupt(array, (await placesOf(array, stripe))[0]);
  const asHarm = (error) => (error instanceof Damage ? error.message : Promise.reject(error));
  const mismatch = await array.rig.run(array.mismatch(stripe * array.geometry.stripeBlocks, 1)).catch(asHarm);
  await array.unmount();
  return mismatch ?? (isHealed() ? undefined : 'the block is not healed');
}
