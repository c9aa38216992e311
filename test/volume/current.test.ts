import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { Damage, DeviceError } from '../../src/base/errors.js';
import { readBlocks } from '../../src/device/block-device.js';
import { readLabel } from '../../src/volume/find-label.js';
import { encodeLabel } from '../../src/volume/label.js';
import { itHolds } from '../support/controls.js';
import { failureOf } from '../support/seed.js';
import { Kit } from './kit.js';

const DEGRADED = { degraded: true };
const unless = (wanted, found) => (found === wanted ? undefined : `it gives: ${found}`);

async function used(driveCount, shape = {}) {
  const kit = await Kit.format({ driveCount, ...shape });
  await kit.use(Object.keys(kit.drives).join(''), 'old');
  return kit;
}

/** The last release writes zeros where the lineage is. */
async function forgetLineage(kit, names) {
  for (const { name, device } of kit.named(names)) {
    const { label } = await kit.run(readLabel(device, name));
    const block = encodeLabel({ ...label, token: 0, parentToken: 0, tokenSince: 0 });
    device.writeBack();
    for (const place of [0, device.blockCount - 1]) device.medium.write(place, block);
  }
}

describe('drives that fail together', () => {
  async function failWhileWriting(kit, volume) {
    expect(await failureOf(kit.write(volume, 'new'))).to.be.instanceOf(DeviceError);
    // As damage, a rebuild and an unmount would.
    for (const _ of range(3)) await failureOf(kit.run(volume.members.update({}))).catch(() => {});
    await kit.run(volume.abandon());
  }

  const dropOut = (names) => async () => {
    const kit = await used(4);
    const volume = await kit.open('abcd', { noDcd: true });
    // Only the first is found out by a write of data. The labels find the second.
    const [first, second] = kit.named(names).map(({ device }) => device);
    first.dropOut();
    second.fails = (_, block) => block === 0;
    await failWhileWriting(kit, volume);
    first.comeBack();
    second.fails = undefined;
    const found = await kit.look('abcd');
    return /^(old|new)( and (old|new))?$/.test(found) ? undefined : found;
  };

  itHolds('are all current when they are back', dropOut('bc'), [
    { without: 'announce-stint', harm: /^refused: drive 2 of 4 is missing \(b is out of date\).*-o degraded/ },
    { without: 'no-labels-after-failure', harm: /^refused: drive 2 of 4 and drive 3 of 4 are missing/ },
  ]);

  it('are all current when they are back, whichever they are, and whatever their caches lost', async () => {
    for (const [driveCount, gone] of [
      [2, 'ab'],
      [4, 'ab'],
      [4, 'ad'],
      [4, 'cd'],
      [4, 'abcd'],
      [5, 'abc'],
    ]) {
      const kit = await used(driveCount);
      const names = Object.keys(kit.drives).join('');
      const volume = await kit.open(names, { noDcd: true });
      for (const { device } of kit.named(gone)) device.dropOut({ losesCache: true });
      await failWhileWriting(kit, volume);
      for (const { device } of kit.named(gone)) device.comeBack();
      await kit.use(names, 'later');
      expect(await kit.look(names), gone).to.equal('later');
    }
  });

  itHolds('lose no redundancy when it is the host that is full', async () => {
    const kit = await Kit.format({ driveCount: 3 });
    const volume = await kit.open('abc', { noDcd: true });
    // Another program frees space just after one image has run into the end of it.
    const host = { freeBlocks: 0 };
    kit.drives.b.host = host;
    await kit.write(volume, 'new').catch((error) => expect(error.code).to.equal('ENOSPC'));
    await kit.run(volume.abandon());
    host.freeBlocks = Infinity;
    const { refusal } = await kit.attempt(() => kit.use('abc', 'later'));
    return refusal ?? unless('later', await kit.look('bc', DEGRADED));
  }, [{ without: 'full-host-drops-nothing', harm: /is out of date.*-o degraded/ }]);

  it('leave a log device current that dropped out for a while', async () => {
    const kit = await used(1, { hasLogDevice: true });
    const volume = await kit.open('ab');
    await kit.write(volume, 'synced');
    kit.drives.b.dropOut();
    await failWhileWriting(kit, volume);
    kit.drives.b.comeBack();
    expect(await kit.look('ab')).to.equal('synced');
  });
});

describe('a member that is put back from a copy', () => {
  const restored =
    (driveCount, name, { whileMounted, noDcd }) =>
    async () => {
      const kit = await used(driveCount);
      const names = Object.keys(kit.drives).join('');
      let copy = kit.copy(name);
      const volume = await kit.open(names, { noDcd });
      if (whileMounted) copy = kit.copy(name);
      // This goes round the log.
      for (const _ of range(15)) await kit.write(volume, 'middle');
      await kit.write(volume, 'new');
      await kit.run(volume.dcd?.drain() ?? Promise.resolve());
      // Without the log, the checksums of what was written in place are saved only after a while.
      await kit.run(volume.tiers.stripes.map.commit());
      await kit.crash(volume);
      kit.put(name, copy);
      const plain = await kit
        .look(names)
        .catch((error) => (error instanceof Damage ? 'damage' : Promise.reject(error)));
      if (whileMounted && plain === 'new') return undefined;
      return plain.includes(`${name} is out of date`)
        ? unless('new', await kit.look(names, DEGRADED))
        : `taken for current: ${plain}`;
    };

  it('is out of date after a crash, wherever it stands in the array', async () => {
    for (const [driveCount, name] of [
      [2, 'a'],
      [2, 'b'],
      [3, 'a'],
      [3, 'c'],
      [5, 'c'],
    ])
      expect(await restored(driveCount, name, {})(), `${name} of ${driveCount}`).to.equal(undefined);
  });

  itHolds('is out of date by its label alone', restored(5, 'c', {}), [
    { without: 'announce-stint', harm: /^taken for current/ },
    { without: 'compare-generations', harm: /^taken for current/ },
  ]);

  for (const noDcd of [false, true]) {
    itHolds(
      `gives way although it was copied during the mount that crashed${noDcd ? ', without the log' : ''}`,
      restored(2, 'a', { whileMounted: true, noDcd }),
      [{ without: 'compare-mirrored-copies', harm: /^taken for current: (old|middle)$/ }],
    );
  }
});

describe('halves of a mirror that were each used alone', () => {
  /** `a` gets the new partner `c`, and `b` is then mounted more often. */
  async function split(mounts = 12) {
    const kit = await used(2);
    kit.add('c');
    await kit.replace('c', 'a');
    await kit.use('ac', 'left');
    for (const _ of range(mounts)) await kit.use('b', 'right', DEGRADED);
    return kit;
  }

  const isRefused = (names) => async () => {
    const found = await (await split()).look(names, DEGRADED);
    return /each used without the other/.test(found) ? undefined : `it gives: ${found}`;
  };

  for (const names of ['ab', 'cb']) {
    itHolds(`are refused as ${names} after one has had a new partner`, isRefused(names), [
      { without: 'lineage', harm: /^it gives: right$/ },
    ]);
  }

  it('are refused when the split is older than the history, or the last release made it', async () => {
    const long = await split(50);
    const short = await split();
    await forgetLineage(short, 'abc');
    for (const kit of [long, short]) {
      expect(await kit.look('ab', DEGRADED)).to.match(/each used without the other/);
      expect((await kit.attempt(() => kit.replace('c', 'b'))).refusal).to.match(
        /may hold writes that this volume lacks/,
      );
    }
  });

  it('are not what a drive that is merely far behind is taken for', async () => {
    const kit = await used(2);
    for (const _ of range(50)) await kit.use('a', 'new', DEGRADED);
    expect(await kit.look('ab', DEGRADED)).to.equal('new');
    await kit.replace('b', 'a');
    expect(await kit.look('b', DEGRADED)).to.equal('new');
  });

  it('are not what a crash during a mount leaves', async () => {
    const kit = await used(2);
    const images = [];
    for (const drive of Object.values(kit.drives)) drive.onChange = () => images.push([kit.copy('a'), kit.copy('b')]);
    await kit.run((await kit.open('ab')).abandon());
    expect(images.length).to.be.above(8);
    for (const [a, b] of images) {
      for (const alone of 'ab') {
        kit.put('a', a.fork());
        kit.put('b', b.fork());
        expect(await kit.look('ab')).to.equal('old');
        await kit.use(alone, 'new', DEGRADED);
        expect(await kit.look('ab', DEGRADED)).to.equal('new');
      }
    }
  });
});

describe('force-assemble', () => {
  const FORCED = { forceAssemble: true };

  it('opens an array whose labels alone disagree, and says that every stripe verifies', async () => {
    const kit = await used(4);
    const copies = { a: kit.copy('a'), b: kit.copy('b') };
    await kit.run((await kit.open('abcd')).abandon());
    for (const [name, medium] of Object.entries(copies)) kit.put(name, medium);
    expect(await kit.look('abcd', DEGRADED)).to.match(/a is out of date, and b is out of date.*-o force-assemble/);

    expect((await kit.attempt(() => kit.look('abcd', FORCED))).written).to.equal('');
    const { written } = await kit.attempt(async () => kit.run((await kit.open('abcd', FORCED)).close()));
    expect(written, 'it takes back no more than it needs').to.equal('acd');
    expect(kit.reports).to.include('assuming that a is current, although it has missed the last mount');
    await kit.replace('b', 'acd');
    expect(await kit.look('abcd')).to.equal('old');
  });

  itHolds('gives an error, and never old data, where the drive that it takes back has missed writes', async () => {
    const kit = await used(3);
    await kit.use('abc', 'old', { noDcd: true });
    await kit.use('ac', 'new', { ...DEGRADED, noDcd: true });
    const harms = new Set();
    for (const readOnly of [true, false]) {
      kit.reports.length = 0;
      const volume = await kit.open('bc', { ...FORCED, readOnly });
      for (const block of range(12).map((index) => 17 * index)) {
        const data = await kit.run(readBlocks(volume.device, block)).catch((error) => {
          if (!(error instanceof DeviceError || error instanceof Damage)) throw error;
        });
        if (data && !data.includes('new')) harms.add('old data is read');
      }
      if (harms.size === 0) expect(kit.reports.join()).to.match(/\d+ of \d+ stripes do not match their checksums/);
      await kit.run(volume.abandon());
    }
    return [...harms];
  }, [{ without: 'forced-takes-current-map', harm: /^old data is read$/ }]);

  it('takes the larger side of a split, and leaves the other untouched', async () => {
    const kit = await used(3);
    kit.put('d', kit.copy('a'));
    kit.put('e', kit.copy('b'));
    await kit.use('abc', 'real');
    for (const _ of range(3)) await kit.use('de', 'clone', DEGRADED);
    expect(await kit.look('dbc', DEGRADED)).to.match(/each used without the other/);
    expect(await kit.look('dbc', FORCED)).to.equal('real');
    expect((await kit.attempt(() => kit.use('dbc', 'on', FORCED))).written).to.equal('bc');
  });
});

describe('a degraded mount that fails', () => {
  itHolds('leaves the missing drive current', async () => {
    const kit = await used(2);
    const { log } = kit.rig.label;
    kit.drives.a.writeBack();
    kit.drives.a.medium.erase(log.start, log.count);
    expect(await failureOf(kit.open('a', DEGRADED))).to.be.instanceOf(Damage);
    return unless('old', await kit.look('ab'));
  }, [{ without: 'rehearse', harm: /b is out of date/ }]);
});
