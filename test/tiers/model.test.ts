import { expect } from 'chai';
import fc from 'fast-check';
import { range } from '../../src/base/blocks.js';
import { SEED, seeded } from '../support/seed.js';
import { TestArray } from './array.js';

const HOUR_MS = 3600_000;
const RUNS = 2;
const ROUNDS = 6;

const extent = fc.record({ at: fc.nat(9999), count: fc.integer({ min: 1, max: 100 }), isAligned: fc.boolean() });
const someStripes = fc.array(fc.nat(99), { minLength: 1, maxLength: 12, size: 'max' });

function runOf({ geometry }, { at, count, isAligned }) {
  const { stripeBlocks, logicalStripes, blockCount } = geometry;
  const start = isAligned ? (at % logicalStripes) * stripeBlocks : at % blockCount;
  return [start, Math.min(blockCount - start, isAligned ? (1 + (count % 4)) * stripeBlocks : count)];
}

function control(method, ...rest) {
  return ({ tiers: { controls, geometry } }, stripes) =>
    geometry.kind === 'tiered' &&
    controls[method](
      stripes.map((stripe) => stripe % geometry.logicalStripes),
      ...rest,
    );
}

function write(array, [where, noiseShare]) {
  const [start, count] = runOf(array, where);
  return array.write(start, array.contents(count, noiseShare));
}

const REQUESTS = {
  write: [6, fc.tuple(extent, fc.constantFrom(0, 1 / 8, 1 / 8, 1 / 4, 1)), write],
  discard: [1, extent, (array, where) => array.discard(...runOf(array, where))],
  read: [2, extent, (array, where) => array.compare(...runOf(array, where))],
};

/** None of these may change what anything reads as. */
const UPKEEP = {
  nothing: [3, fc.constant(0), () => {}],
  promote: [1, someStripes, control('migrate', 'raid1')],
  demote: [1, someStripes, control('migrate', 'raid5')],
  compress: [2, someStripes, control('compress')],
  move: [1, someStripes, control('move')],
  punch: [1, someStripes, control('punch')],
  age: [1, fc.constant(0), ({ rig }) => rig.sleep(7 * HOUR_MS)],
};

function anyOf(kinds) {
  const choices = Object.entries(kinds).map(([name, [weight, argument]]) => ({
    weight,
    arbitrary: fc.tuple(fc.constant(name), argument),
  }));
  return fc.oneof(...choices);
}

describe('the tiers', () => {
  it('read as a flat device does, while stripes migrate, are compressed and are packed again', async () => {
    const migrations = { promotions: 0, demotions: 0, compressions: 0, moves: 0 };
    const unmount = async (array) => {
      for (const name in migrations) migrations[name] += array.tiers.stripes.stats[name];
      await array.unmount();
    };
    const step = fc.tuple(anyOf(REQUESTS), anyOf(UPKEEP), fc.nat(19));
    const steps = fc.array(step, { minLength: 60, maxLength: 60 });
    const holds = async (driveCount, all) => {
      const array = await TestArray.format(driveCount, { timed: true });
      for (const [[request, where], [upkeep, stripes], dice] of all) {
        await array.rig.run(Promise.all([UPKEEP[upkeep][2](array, stripes), REQUESTS[request][2](array, where)]));
        if (dice === 10) await unmount(array).then(() => array.mount());
      }
      await array.rig.run(array.compare());
      await unmount(array);
      expect((await array.deviceCheck()).findings).to.deep.equal([]);
      await array.expectWholeWithoutAnyOneDrive();
    };
    for (const driveCount of [2, 3, 4, 5]) {
      const property = fc.asyncProperty(fc.constant(driveCount), steps, holds);
      await fc.assert(property, { seed: SEED + driveCount, numRuns: RUNS, endOnFailure: true });
    }
    for (const [name, count] of Object.entries(migrations)) expect(count, name).to.be.above(20);
  });

  it('compress cold stripes by themselves, and pack them again once most have been discarded', async () => {
    const array = await TestArray.format();
    const { rig, geometry, tiers } = array;
    const rest = async (hours) => {
      for (const _ of range(hours)) await rig.run(rig.sleep(HOUR_MS).then(() => array.compare(0, 1)));
      return tiers.controls.summaryNow();
    };
    const used = ({ physicalStripes, freePhysicalStripes }) => physicalStripes - freePhysicalStripes;
    await rig.run(array.write(geometry.stripeBlocks, array.contents(24 * geometry.stripeBlocks, 1 / 8)));
    const cold = await rest(32);
    expect(cold.stripes).to.deep.equal({ raid1: 0, raid5: 0, compressed: 24 });
    expect(used(cold)).to.equal(4);
    expect(cold.compressionSavedBytes).to.equal(20 * cold.stripeBytes);

    for (const stripe of range(25).filter((number) => number % 6 !== 0))
      await rig.run(array.discard(stripe * geometry.stripeBlocks, geometry.stripeBlocks));
    expect(used(tiers.controls.summaryNow())).to.equal(4);
    expect(used(await rest(8))).to.equal(1);
    await rig.run(array.compare());
  });

  for (const driveCount of [2, 3, 5]) {
    it(
      `never run out of stripes when ${driveCount} drives are full of incompressible data, with many writers`,
      seeded(async (seed) => {
        const array = await TestArray.format(driveCount, { timed: true }, seed);
        const { rig, random, tiers } = array;
        const { blockCount, stripeBlocks, logicalStripes } = array.geometry;
        await rig.run(array.write(0, array.contents(blockCount)));
        const rewrite = (stripe) => {
          const count = random.pick([1, 1, stripeBlocks]);
          return array.write(stripe * stripeBlocks + random.below(stripeBlocks - count + 1), array.contents(count));
        };
        for (const _ of range(ROUNDS)) await rig.run(Promise.all(random.shuffled(range(logicalStripes)).map(rewrite)));
        if (driveCount > 2) expect(tiers.stripes.stats.demotions).to.be.above(logicalStripes);
        await rig.run(array.compare());
        await array.unmount();
        expect((await array.deviceCheck()).findings).to.deep.equal([]);
      }),
    );
  }

  it('read a mirror without taking a head off the log', async () => {
    const array = await TestArray.format(5, { timed: true });
    const { rig, geometry } = array;
    await rig.run(array.write(0, array.contents(5 * geometry.stripeBlocks)));
    await rig.run(array.tiers.controls.migrate(range(5), 'raid1'));
    await array.unmount();
    await array.mount({ noDcd: false });
    await rig.run(array.compare(0, 1));
    await rig.run(array.write(geometry.blockCount - 1, array.contents(1)).then(() => array.volume.device.sync()));
    const logSeeks = () => geometry.logDrives.map((drive) => rig.drives[drive].counters.seeks);
    const before = logSeeks();
    for (const unit of range(20)) await rig.run(array.compare(16 * unit, 1));
    expect(logSeeks()).to.deep.equal(before);
  });
});
