import { expect } from 'chai';
import { ExitCode } from '../../fsck/outcome.js';
import { range } from '../../src/base/blocks.js';
import { DeviceError, Refusal } from '../../src/base/errors.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { itHolds } from '../support/controls.js';
import { failureOf } from '../support/seed.js';
import { TestArray } from './array.js';

async function filled(driveCount = 4, seed = 1) {
  return (await TestArray.format(driveCount, {}, seed)).fillEveryTier();
}

async function unmounted(driveCount, seed) {
  const array = await filled(driveCount, seed);
  await array.unmount();
  return array;
}

function rewriteEveryTier(array) {
  return array.rig.run(async () => {
    for (const stripe of range(6)) await array.write(stripe * array.geometry.stripeBlocks + 5, array.contents(9));
    await array.volume.device.sync();
  });
}

async function expectRefusal(array, drives, cause, options = { degraded: true }) {
  const writes = () => drives.map(({ device }) => device.counters.writes);
  const before = writes();
  const error = await failureOf(array.mount(options, drives));
  expect(error).to.be.instanceOf(Refusal);
  expect(error.message).to.match(cause);
  expect(writes()).to.deep.equal(before);
}

async function replaceMissing(array) {
  const { rig, volume, tiers } = array;
  const [missing] = tiers.set.outOfService;
  rig.drives[missing] = rig.newDrive(new MemoryMedium(rig.drives[missing].blockCount));
  await rig.run(volume.rebuilder.enrol('new', rig.drives[missing]).then(() => volume.rebuilder.finish()));
}

describe('a drive that fails while mounted', () => {
  const FAILURES = {
    'every request': () => true,
    writes: (operation) => operation === 'write',
    flushes: (operation) => operation === 'flush',
  };
  for (const [index, [what, fails]] of Object.entries(FAILURES).entries()) {
    it(`is dropped and reported when it fails ${what}, work goes on, and a new one takes its place`, async () => {
      // One that holds the log, one that holds the map, and one that holds neither.
      const gone = [0, 4, 2][index];
      const array = await filled(5);
      await array.unmount();
      await array.mount({ noDcd: false });
      array.rig.drives[gone].fails = fails;
      await rewriteEveryTier(array);
      await array.rig.run(array.volume.dcd.drain().then(() => array.compare()));
      expect(array.reports).to.have.length(1);
      expect(array.reports[0]).to.contain(`drive ${gone + 1} of 5 (drive${gone}) has failed and is dropped`);

      await replaceMissing(array);
      await array.unmount();
      expect((await array.deviceCheck()).code).to.equal(ExitCode.Clean);
      await array.expectWholeWithoutAnyOneDrive();
    });
  }

  it('has its blocks made from the other drives when it fails only reads', async () => {
    for (const gone of range(4)) {
      const array = await filled();
      array.rig.drives[gone].fails = (operation) => operation === 'read';
      await array.rig.run(array.compare());
      expect(array.tiers.set.stats.badBlocks).to.be.above(0);
      await rewriteEveryTier(array);
      await array.rig.run(array.compare());
    }
  });

  it('is an error if it is the second, and what was synced before is kept', async () => {
    const array = await filled();
    array.rig.drives[0].fails = () => true;
    await rewriteEveryTier(array);
    array.rig.drives[1].fails = () => true;
    const { blockCount, stripeBlocks } = array.geometry;
    const { device } = array.volume;
    const work = device.write(blockCount - stripeBlocks, array.contents(stripeBlocks)).then(() => device.sync());
    expect(await failureOf(array.rig.run(work))).to.be.instanceOf(DeviceError);
    array.rig = array.rig.afterCrash();
    await array.mount({ degraded: true });
    await array.rig.run(array.compare(0, blockCount - stripeBlocks));
  });

  itHolds('is not trusted when it works again after a power cut', async () => {
    const array = await filled(2);
    array.rig.drives[0].fails = (operation) => operation !== 'read';
    await array.rig.run(array.write(0, array.contents(1)).then(() => array.volume.device.sync()));
    array.rig = array.rig.afterCrash();
    await array.mount({ degraded: true });
    return array.rig.run(array.mismatch());
  }, [{ without: ['record-drop', 'compare-mirrored-copies'], harm: /^block 0 reads wrong$/ }]);
});

describe('the members of an array', () => {
  it('are recognised in any order', async () => {
    const array = await unmounted();
    for (const _ of range(4)) await array.expectWhole({}, array.random.shuffled(array.rig.named));
  });

  it('need -o degraded with one missing, and are refused with two missing', async () => {
    const array = await unmounted();
    await expectRefusal(array, array.without(2), /drive 3 of 4 is missing.*-o degraded/, {});
    await expectRefusal(array, array.rig.named.slice(2), /drive 1 of 4 and drive 2 of 4 are missing/);
  });

  it("are refused with another volume's drive among them", async () => {
    const [array, other] = [await unmounted(), await unmounted(4, 7)];
    for (const place of [0, 3])
      await expectRefusal(array, array.rig.named.with(place, other.rig.named[place]), /different volumes/);
  });

  it('are refused with one of them there twice, or beside its copy', async () => {
    const array = await unmounted();
    const { named } = array.rig;
    await expectRefusal(array, named.with(2, named[1]), /are both drive 2 of 4/);
    await expectRefusal(array, [...named, array.rig.reboot().named[1]], /are both drive 2 of 4/);
  });

  it('leave out one that missed a mount, and read nothing but its labels', async () => {
    const array = await unmounted();
    await array.mount({ degraded: true }, array.without(1));
    await rewriteEveryTier(array);
    await array.unmount();
    await expectRefusal(array, array.rig.named, /drive1 is out of date/, {});
    const stale = array.rig.drives[1];
    const touched = new Set();
    stale.fails = (operation, block) => !touched.add(`${operation} ${block}`);
    await array.expectWhole({ degraded: true });
    expect([...touched]).to.deep.equal(['read 0', `read ${stale.blockCount - 1}`]);
  });

  it('never take a drive that was replaced for its successor', async () => {
    const array = await unmounted();
    const old = array.rig.named[1];
    await array.mount({ degraded: true }, array.without(1));
    await replaceMissing(array);
    await rewriteEveryTier(array);
    await array.unmount();
    await expectRefusal(array, array.rig.named.with(1, old), /drive1 is out of date/, {});
    await array.expectWhole({}, [old, ...array.rig.named]);
  });

  it('are refused if they are halves of a mirror that were each used alone', async () => {
    const array = await unmounted(2);
    for (const gone of [0, 1]) await array.expectWhole({ degraded: true }, array.without(gone));
    await expectRefusal(array, array.rig.named, /each used without the other/);
  });

  itHolds('leave out one that was put back from a snapshot', async () => {
    const array = await unmounted(2);
    const [snapshot] = array.rig.reboot().drives;
    await array.mount();
    await array.rig.run(array.write(0, array.contents(1)));
    await array.unmount();
    array.rig.drives[0] = array.rig.newDrive(snapshot.medium);
    await array.mount({ degraded: true });
    return array.rig.run(array.mismatch());
  }, [{ without: 'compare-generations', harm: /^block 0 reads wrong$/ }]);
});
