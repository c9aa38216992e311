import { expect } from 'chai';
import { checkMounted } from '../../fsck/device-check.js';
import { ExitCode } from '../../fsck/outcome.js';
import { Damage, ignore } from '../../src/base/errors.js';
import { importMutant } from '../support/mutant.js';
import { failureOf } from '../support/seed.js';
import { TestArray } from './array.js';
import { corrupt, placesOf, readsCorruptBlocks, STRIPES } from './scenarios.js';

async function filled() {
  return (await TestArray.format()).fillEveryTier();
}

async function parityOf({ rig, tiers, geometry }, stripe) {
  const { physical, offsetBlocks } = await rig.run(tiers.stripes.map.get(stripe));
  return geometry.rowAt(physical, geometry.parityDrive(physical), offsetBlocks % 16);
}

describe('a corrupt block of an array', () => {
  it('is read right and rewritten, whichever state its stripe is in', async () => {
    expect(await readsCorruptBlocks()).to.deep.equal({});
  });

  it('control: is read wrong in every state without checksums', async () => {
    const cut = ['src/tiers/stripe-io.ts', "import { blockHash } from '../base/crc.js';", 'const blockHash = () => 0;'];
    const faults = await (await importMutant('test/tiers/scenarios.ts', cut)).readsCorruptBlocks();
    expect(faults).to.have.keys(Object.keys(STRIPES));
    for (const fault of Object.values(faults)) expect(fault).to.match(/reads wrong|cannot be unpacked/);
  });

  for (const [tier, stripe] of Object.entries(STRIPES)) {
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
        expect((await array.deviceCheck(true)).code).to.equal(ExitCode.Repaired);
        expect((await array.deviceCheck()).code).to.equal(ExitCode.Clean);
        await array.expectWholeWithoutAnyOneDrive();
      });
    }

    it(`in a ${tier} stripe whose redundancy is corrupt too is an error, and never wrong data`, async () => {
      const array = await filled();
      for (const placeOf of Object.values(PLACES)) corrupt(array, await placeOf(array));
      const read = array.rig.run(array.compare(stripe * array.geometry.stripeBlocks, 1));
      expect(await failureOf(read)).to.be.instanceOf(Damage);
      await array.unmount();
      const { code, findings } = await array.deviceCheck(true);
      expect(code).to.equal(ExitCode.Unrepaired);
      expect(findings.map(({ what }) => what).join()).to.contain(`stripe ${stripe}:`);
    });
  }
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
      const { code, findings } = await array.deviceCheck(repairs);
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
    expect((await array.deviceCheck(true)).code).to.equal(ExitCode.Repaired);
    await array.mount();
    await array.rig.run(array.write(stripeBlocks, array.contents(blockCount - stripeBlocks)));
    await array.rig.run(array.compare());
  });
});
