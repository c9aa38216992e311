import { expect } from 'chai';
import { range, sum } from '../../src/base/blocks.js';
import { itHolds } from '../support/controls.js';
import { failureOf } from '../support/seed.js';
import { TestArray } from './array.js';

const DAY_MS = 24 * 3600_000;
const writesOf = ({ rig }) => sum(rig.drives.map(({ counters }) => counters.writes));

describe('an array that is left alone', () => {
  for (const isRemounted of [false, true]) {
    it(`cools and compresses, with no request since it was ${isRemounted ? 'mounted' : 'written'}, and then rests`, async () => {
      const array = await TestArray.format();
      const { rig, geometry } = array;
      for (const stripe of range(6))
        await rig.run(array.write(stripe * geometry.stripeBlocks, array.contents(9, 1 / 8)));
      if (isRemounted) await array.unmount().then(() => array.mount());
      await rig.run(rig.sleep(1.1 * DAY_MS));
      expect(array.tiers.controls.summaryNow().stripes).to.deep.equal({ raid1: 0, raid5: 0, compressed: 6 });
      await rig.run(rig.sleep(DAY_MS));
      const before = writesOf(array);
      await rig.run(rig.sleep(30 * DAY_MS));
      expect(writesOf(array)).to.equal(before);
      await rig.run(array.compare());
    });
  }
});

describe('the record of accesses', () => {
  it('gives a policy each read and write once, in order, and counts those that it came too late for', async () => {
    const array = await TestArray.format();
    const { rig, geometry } = array;
    const { controls } = array.tiers;
    await rig.run(array.write(geometry.stripeBlocks - 1, array.contents(3)));
    await rig.run(rig.sleep(500).then(() => array.compare(5, 1)));
    const { accesses, missed, next } = await controls.accesses();
    expect(accesses.map(({ atMs, ...rest }) => Object.values(rest).join(' '))).to.deep.equal([
      `write 0 ${geometry.stripeBlocks - 1} 1`,
      'write 1 0 2',
      'read 0 5 1',
    ]);
    expect([accesses[2].atMs - accesses[0].atMs, missed, next]).to.deep.equal([500, 0, 3]);
    expect((await controls.accesses(next)).accesses).to.deep.equal([]);

    for (const _ of range(16_390)) array.tiers.stripes.accesses.note('read', 2, 0, 1);
    const late = await controls.accesses(next);
    expect([late.accesses.length, late.missed, late.next]).to.deep.equal([16_384, 6, 16_393]);
    expect((await failureOf(controls.accesses(-1))).message).to.contain('numbered from 0');
  });
});

describe('a sync without the log', () => {
  async function openMirror() {
    const array = await TestArray.format(5);
    await array.rig.run(array.write(0, array.contents(4)).then(() => array.volume.device.sync()));
    await array.rig.run(array.rig.sleep(2000));
    return array;
  }
  const rewrite = (array, block) =>
    array.rig.run(array.write(block, array.contents(1)).then(() => array.volume.device.sync()));

  it('costs a rewrite in an open mirror one write for each copy, and its checksum follows when idle', async () => {
    const array = await openMirror();
    const before = writesOf(array);
    await rewrite(array, 1);
    expect(writesOf(array) - before).to.equal(2);
    expect(array.tiers.stripes.map.hasUnsavedHashes).to.equal(true);
    await array.rig.run(array.rig.sleep(1100));
    expect(array.tiers.stripes.map.hasUnsavedHashes).to.equal(false);
  });

  it('saves the checksums within five seconds when there is no pause', async () => {
    const array = await openMirror();
    const unsaved = [];
    for (const _ of range(12)) {
      await rewrite(array, 1);
      unsaved.push(array.tiers.stripes.map.hasUnsavedHashes);
      await array.rig.run(array.rig.sleep(500));
    }
    expect(unsaved.indexOf(false)).to.equal(10);
  });

  const survivesCut = (block) => async () => {
    const array = await openMirror();
    await rewrite(array, block);
    const crashed = array.rig.afterCrash();
    const harms = [];
    for (const gone of [undefined, ...range(5)]) {
      array.rig = crashed.reboot();
      await array.mount({ degraded: true, readOnly: true }, array.without(gone));
      const mismatch = array.rig.run(array.mismatch(0, 8));
      harms.push(await mismatch.catch((error) => (error.code === 'lost-block' ? 'it is lost' : Promise.reject(error))));
    }
    return harms.filter(Boolean);
  };
  itHolds('keeps a rewritten block through a power cut and the loss of any drive', survivesCut(1), [
    { without: 'torn-mirror-tolerance', harm: /^it is lost$/ },
  ]);
  itHolds('keeps a block that is new to its mirror through the same', survivesCut(6), [
    { without: 'new-blocks-reach-the-map', harm: /^block 6 reads wrong$/ },
  ]);
});
