import { expect } from 'chai';
import { checkMounted } from '../../fsck/device-check.js';
import { ExitCode } from '../../fsck/outcome.js';
import { ignore } from '../../src/base/errors.js';
import { itHolds } from '../support/controls.js';
import { failureOf } from '../support/seed.js';
import { TestArray } from './array.js';
import { corrupt, placesOf, readsCorruptBlock, STRIPES } from './scenarios.js';

async function filled() {
  return (await TestArray.format()).fillEveryTier();
}

async function parityOf({ rig, tiers, geometry }, stripe) {
  const { physical, offsetBlocks } = await rig.run(tiers.stripes.map.get(stripe));
  return geometry.rowAt(physical, geometry.parityDrive(physical), offsetBlocks % 16);
}

describe('a corrupt block of an array', () => {
  for (const [tier, stripe] of Object.entries(STRIPES)) {
    itHolds(`in a ${tier} stripe is read right and rewritten`, () => readsCorruptBlock(stripe), [
      { without: 'stripe-hashes', harm: /^block \d+ reads wrong$|cannot be unpacked$/ },
    ]);

    const redundancyOf = async (array) =>
      tier === 'raid1' ? (await placesOf(array, stripe))[1] : parityOf(array, stripe);
    const PLACES = { data: async (array) => (await placesOf(array, stripe))[0], redundancy: redundancyOf };

    for (const [part, placeOf] of Object.entries(PLACES)) {
      it(`in the ${part} of a ${tier} stripe is found by device-check, and healed only with --repair`, async () => {
        const array = await filled();
        const place = await placeOf(array);
        await array.unmount();
        const isHealed = corrupt(array, place);
        expect((await array.deviceCheck()).code).to.equal(ExitCode.Unrepaired);
        expect(isHealed()).to.equal(false);
        expect((await array.deviceCheck({ repairs: true })).code).to.equal(ExitCode.Repaired);
        expect((await array.deviceCheck()).code).to.equal(ExitCode.Clean);
        await array.expectWholeWithoutAnyOneDrive();
      });
    }

    it(`in a ${tier} stripe whose redundancy is corrupt too is an error, and never wrong data`, async () => {
      const array = await filled();
      for (const placeOf of Object.values(PLACES)) corrupt(array, await placeOf(array));
      const read = array.rig.run(array.compare(stripe * array.geometry.stripeBlocks, 1));
      expect((await failureOf(read)).code).to.equal('lost-block');
      await array.unmount();
      const { code, findings } = await array.deviceCheck({ repairs: true });
      expect(code).to.equal(ExitCode.Unrepaired);
      expect(findings.map(({ what }) => what).join()).to.match(/lost/);
    });
  }
});

describe('a full array that has lost a page of entries', () => {
  it('has lost only those stripes, and has room to write them all again', async () => {
    const array = await TestArray.format();
    const { rig, geometry } = array;
    const { blockCount, entriesPerPage, stripeBlocks, firstEntryPage, mapDrives } = geometry;
    await rig.run(array.write(0, array.contents(blockCount)));
    await array.unmount();
    for (const drive of mapDrives)
      for (const page of [0, firstEntryPage]) rig.drives[drive].spoil(rig.label.map.start + page);
    await array.mount();
    const lostBlocks = entriesPerPage * stripeBlocks;
    await rig.run(array.compare(lostBlocks, blockCount - lostBlocks));
    await rig.run(array.write(0, array.contents(1)));
    await array.unmount();

    await array.mount();
    for (const block of [1, lostBlocks - 1])
      expect((await failureOf(rig.run(array.compare(block, 1)))).code).to.equal('lost-block');
    await rig.run(array.write(1, array.contents(lostBlocks - 1)));
    await array.unmount();
    await array.deviceCheck({ repairs: true });
    await array.expectWholeWithoutAnyOneDrive();
  });
});

describe('device-check', () => {
  const free = ({ tiers }) => tiers.controls.summaryNow().freePhysicalStripes;

  async function leaking() {
    const array = await filled();
    const freeBefore = free(array);
    await array.rig.run(array.tiers.stripes.map.setUsage(30, array.geometry.stripeBlocks));
    expect(free(array)).to.equal(freeBefore - 1);
    return { array, freeBefore };
  }

  it('reports a leaked stripe, and reclaims it with --repair', async () => {
    const { array, freeBefore } = await leaking();
    await array.unmount();
    for (const [repairs, expected] of [
      [false, ExitCode.Unrepaired],
      [true, ExitCode.Repaired],
    ]) {
      const { code, findings } = await array.deviceCheck({ repairs });
      expect(code).to.equal(expected);
      expect(findings[0].what).to.equal('1 physical stripe allocated, but not used');
    }
    expect((await array.deviceCheck()).code).to.equal(ExitCode.Clean);
    await array.expectWhole();
    expect(free(array)).to.equal(freeBefore);
  });

  it('reclaims a leaked stripe of a mounted volume', async () => {
    const { array, freeBefore } = await leaking();
    expect((await array.rig.run(checkMounted(array.volume, true, ignore))).code).to.equal(ExitCode.Repaired);
    expect(free(array)).to.equal(freeBefore);
  });

  it('allocates a stripe that is in use but marked free, so that filling the volume spares it', async () => {
    const array = await filled();
    const { stripeBlocks, blockCount } = array.geometry;
    const { map } = array.tiers.stripes;
    await array.rig.run(map.get(0).then(({ physical }) => map.setUsage(physical, 0)));
    // A stripe that is freed in earnest is also discarded.
    map.retired.clear();
    await array.unmount();
    expect((await array.deviceCheck({ repairs: true })).code).to.equal(ExitCode.Repaired);
    await array.mount();
    await array.rig.run(array.write(stripeBlocks, array.contents(blockCount - stripeBlocks)));
    await array.rig.run(array.compare());
  });
});
