import { expect } from 'chai';
import { formatVolume } from '../../mkfs/format.js';
import { range } from '../../src/base/blocks.js';
import { DeviceError, Refusal } from '../../src/base/errors.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { refuseHiddenMember } from '../../src/volume/find-label.js';
import { MIN_DRIVE_BLOCKS, planRegions } from '../../src/volume/layout.js';
import { itHolds } from '../support/controls.js';
import { Rig } from '../support/rig.js';
import { failureOf } from '../support/seed.js';
import { Kit } from './kit.js';

const LAST = MIN_DRIVE_BLOCKS - 1;
/** As fsck and export open a volume. */
const RESCUE = { salvage() {}, acceptsShort: true, degraded: true };
const FAULTS = {
  unreadable: (drive, block) => drive.spoil(block),
  zeroed: (drive, block) => drive.medium.erase(block, 1),
  'changed in one bit': (drive, block) => drive.flipBit(block, 300),
};

/** Laid out as mkfs does it. */
async function used(names) {
  const kit = new Kit();
  kit.rig = new Rig([...names].map(() => new MemoryMedium(MIN_DRIVE_BLOCKS)));
  kit.drives = Object.fromEntries([...names].map((name, index) => [name, kit.rig.drives[index]]));
  const shape = { raid: Math.min(2, names.length - 1), driveCount: names.length };
  const request = { ...shape, ...planRegions({ ...shape, driveBlocks: MIN_DRIVE_BLOCKS }), name: '', isRaw: true };
  await kit.run(formatVolume(kit.named(names), request, kit.rig.environment, async () => {}));
  await kit.use(names, 'kept');
  return kit;
}

function resize(kit, name, blockCount) {
  kit.put(name, new MemoryMedium(blockCount, kit.copy(name).blocks));
}

describe('the labels', () => {
  for (const [what, spoil] of Object.entries(FAULTS)) {
    it(`cost nothing when they are ${what}, on one drive, a whole array and a degraded one`, async () => {
      for (const [all, names] of [
        ['a', 'a'],
        ['abc', 'abc'],
        ['abc', 'ab'],
      ]) {
        const kit = await used(all);
        for (const blocks of [[0], [LAST], [0, LAST], [0, 255], [255, LAST]]) {
          for (const { device } of kit.named(names)) for (const block of blocks) spoil(device, block);
          expect(await kit.look(names, RESCUE), `${blocks} of ${names}`).to.equal('kept');
          await kit.run((await kit.open(names, RESCUE)).close());
          const { roster } = await kit.open(names, { readOnly: true, degraded: true });
          expect(
            roster.members.filter((member) => member?.damagedCopy),
            'those not healed',
          ).to.deep.equal([]);
        }
      }
    });
  }

  itHolds('are found on a drive that is larger than its volume, without the first', async () => {
    const kit = await used('a');
    resize(kit, 'a', 2 * MIN_DRIVE_BLOCKS);
    kit.drives.a.medium.erase(0, 1);
    const found = await kit.look('a', RESCUE);
    return found === 'kept' ? undefined : found;
  }, [{ without: 'spare-label', harm: /a is not a dcdfs volume/ }]);

  itHolds('keep a member whose start is zeroed from being overwritten', async () => {
    const kit = await used('a');
    kit.drives.a.medium.erase(0, 256);
    const { refusal } = await kit.attempt(() => kit.run(refuseHiddenMember(kit.drives.a, 'a')));
    return refusal ? undefined : 'it is taken for empty';
  }, [{ without: 'see-last-label', harm: /^it is taken for empty$/ }]);

  it("keep the lineage that they hold themselves when the history's sector is damaged", async () => {
    const kit = await used('ab');
    await kit.use('a', 'kept', { degraded: true });
    for (const block of [0, 255, LAST]) kit.drives.a.flipBit(block, 8 * 600);
    await kit.replace('b', 'a');
    expect(await kit.look('ab')).to.equal('kept');
  });
});

describe('drives that are cut short', () => {
  it('go on as they are if they have lost only slack', async () => {
    const kit = await used('abc');
    for (const name of 'abc') resize(kit, name, MIN_DRIVE_BLOCKS - 256);
    await kit.use('abc', 'later');
    for (const name of 'abc') kit.drives[name].spoil(0);
    expect(await kit.look('abc')).to.equal('later');
  });

  it('count as missing for a mount, and give what they have to a rescue', async () => {
    const kit = await used('abc');
    resize(kit, 'a', MIN_DRIVE_BLOCKS / 2);
    expect(await failureOf(kit.open('abc'))).to.match(/a is truncated.*-o degraded/);
    expect(await failureOf(kit.open('ab', { degraded: true }))).to.be.instanceOf(Refusal);
    expect(await kit.look('ab', RESCUE)).to.equal('kept');
  });

  it('give an error past their end, and never zeros', async () => {
    const kit = await used('a');
    resize(kit, 'a', MIN_DRIVE_BLOCKS / 2);
    const { device } = await kit.open('a', { readOnly: true });
    for (const count of range(2))
      expect(
        await failureOf(kit.run(device.read(device.blockCount - 2, Buffer.alloc(4096 * (1 + count))))),
      ).to.be.instanceOf(DeviceError);
  });
});
