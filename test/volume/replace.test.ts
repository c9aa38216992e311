import { expect } from 'chai';
import { checkUnmounted } from '../../fsck/device-check.js';
import { range } from '../../src/base/blocks.js';
import { Damage, DeviceError } from '../../src/base/errors.js';
import { dropLogDevices } from '../../src/upkeep/log-device.js';
import { replaceMounted } from '../../src/upkeep/replace.js';
import { readLabel } from '../../src/volume/find-label.js';
import { versionOf } from '../../src/volume/label.js';
import { itHolds } from '../support/controls.js';
import { failureOf } from '../support/seed.js';
import { asNewDrive, Kit } from './kit.js';

const DEGRADED = { degraded: true };
const asText = (error) => (error instanceof DeviceError || error instanceof Damage ? 'EIO' : Promise.reject(error));
const unless = (wanted, found) => (found === wanted ? undefined : `it gives: ${found}`);

async function used(shape, options = {}) {
  const kit = await Kit.format(shape);
  await kit.use(Object.keys(kit.drives).join(''), 'old', options);
  return kit;
}

describe('replace', () => {
  itHolds('spares the only current drive when its arguments are swapped', async () => {
    const kit = await used({ driveCount: 2 });
    await kit.use('a', 'new', DEGRADED);
    const { refusal, written } = await kit.attempt(() => kit.replace('a', 'b'));
    if (!refusal) return unless('new', await kit.look('a', DEGRADED));
    expect(refusal).to.match(/^a holds writes that this volume lacks.*--force/);
    expect(written).to.equal('');
  }, [{ without: 'spare-newer-drive', harm: /^it gives: old$/ }]);

  it('overwrites a drive that is only behind, and any other with --force', async () => {
    const kit = await used({ driveCount: 2 });
    await kit.use('a', 'new', DEGRADED);
    await kit.replace('b', 'a');
    await kit.use('a', 'newer', DEGRADED);
    await kit.replace('a', 'b', { force: true });
    expect(await kit.look('ab')).to.equal('new');
  });

  it('changes nothing when it refuses', async () => {
    const kit = await used({ driveCount: 3 });
    kit.add('s', 'a', -1);
    kit.add('n');
    kit.put('o', (await Kit.format({ driveCount: 3 }, 9)).copy('a'));
    const REFUSALS = [
      ['s', 'ab', {}, /^s is 4 KiB too small: it has .* \(\d+ bytes\), and drive 3 of 3 needs/],
      ['s', 'abc', { old: 'c' }, /4 KiB too small/],
      ['c', 'ab', {}, /^c is a current member/],
      ['o', 'ab', {}, /^o already holds a dcdfs volume/],
      ['n', 'abc', {}, /no drive is missing.*--old/],
      ['n', 'abc', { old: 's' }, /s is no working member/],
      ['n', 'ab', { old: 'a' }, /drive 3 of 3 is missing/],
    ];
    for (const [name, names, options, cause] of REFUSALS) {
      const { refusal, written } = await kit.attempt(() => kit.replace(name, names, options));
      expect(refusal).to.match(cause);
      expect(written, refusal).to.equal('');
    }
  });
});

describe('replace of a drive that works', () => {
  /** `atProgress` is called after each piece. */
  async function swapMounted(kit, names, old, { atProgress = () => {}, ...options } = {}) {
    kit.add('n', old, 7);
    const volume = await kit.open(names, options);
    const swapping = asNewDrive('n', kit.drives.n).then((drive) =>
      replaceMounted(volume, drive, { old, progress: (done, total) => atProgress(volume, done / total) }),
    );
    await kit.run(swapping);
    return volume;
  }

  itHolds('gives the new drive what is written meanwhile', async () => {
    const kit = await used({ driveCount: 2 });
    kit.add('n');
    const volume = await kit.open('ab');
    const { bay } = volume.members.list[1];
    const { copy } = bay;
    bay.copy = async (run, options) => {
      await copy.call(bay, run, options);
      if (run.start !== volume.label.log.start) return;
      for (const index of range(12)) await volume.device.write(17 * index, Buffer.alloc(4096, 'new;'));
      await volume.device.sync();
    };
    await kit.run(replaceMounted(volume, await kit.run(asNewDrive('n', kit.drives.n)), { old: 'b', progress() {} }));
    await kit.crash(volume);
    return unless('new', await kit.look('n', DEGRADED));
  }, [{ without: 'write-to-successor', harm: /^it gives: old$/ }]);

  const survivesCuts = async () => {
    const kit = await used({ driveCount: 3 });
    kit.add('n');
    const images = [];
    let changes = 0;
    const note = (block) => {
      const cuts = block === 0 ? (kit.drives.n.counters.flushes > 1 ? 8 : 1) : Number(++changes % 40 === 0);
      for (const _ of range(cuts)) images.push([...'abcn'].map((name) => kit.copy(name)));
    };
    for (const drive of Object.values(kit.drives)) drive.onChange = note;
    await kit.replace('n', 'abc', { old: 'b' });
    const harms = new Set();
    for (const media of images) {
      for (const [index, name] of [...'abcn'].entries()) kit.put(name, media[index]);
      const isWhole = async (names) => (await kit.look(names)) === 'old';
      const names = (await isWhole('abc')) ? 'abc' : (await isWhole('anc')) && 'anc';
      if (!names) harms.add('neither drive is in service');
      for (const gone of names || '') harms.add(unless('old', await kit.look(names.replace(gone, ''), DEGRADED)));
    }
    return [...harms].filter(Boolean);
  };
  itHolds('keeps the volume redundant through a power cut at any time', survivesCuts, [
    { without: 'label-successor-first', harm: /^neither drive is in service$/ },
  ]);

  itHolds('takes from the other drives what the old one cannot give', async () => {
    const kit = await used({ driveCount: 2 }, { noDcd: true });
    const { data } = kit.rig.label;
    kit.drives.b.writeBack();
    for (const index of range(data.count)) kit.drives.b.spoil(data.start + index);
    kit.add('n');
    await kit.replace('n', 'ab', { old: 'b' });
    return unless('old', await kit.look('n', DEGRADED).catch(asText));
  }, [{ without: 'fill-gaps', harm: /^it gives: EIO$/ }]);

  it('takes from the old drive what another cannot give', async () => {
    const kit = await used({ driveCount: 2 }, { noDcd: true });
    const { data } = kit.rig.label;
    kit.drives.a.writeBack();
    for (const index of range(data.count)) kit.drives.a.spoil(data.start + index);
    kit.add('n');
    await kit.replace('n', 'ab', { old: 'b' });
    expect(await kit.look('n', DEGRADED)).to.equal('old');
    expect(await kit.look('ab')).to.match(/b is out of date/);
  });

  it('becomes a rebuild if the old drive dies on the way', async () => {
    const kit = await used({ driveCount: 3 });
    const volume = await swapMounted(kit, 'abc', 'b', {
      atProgress: (_, share) => share > 0.3 && kit.drives.b.dropOut(),
    });
    await kit.run(volume.close());
    expect(await kit.look('nc', DEGRADED)).to.equal('old');
  });

  it('leaves the volume as it was if the new drive dies on the way', async () => {
    const kit = await used({ driveCount: 3 });
    kit.add('n');
    kit.drives.n.fails = (_, block) => block >= kit.rig.label.map.start && block < kit.rig.label.map.start + 100;
    expect(await failureOf(kit.replace('n', 'abc', { old: 'b' }))).to.be.instanceOf(DeviceError);
    expect(await kit.look('abc')).to.equal('old');
    expect((await kit.run(checkUnmounted(kit.named('abc'), kit.rig.machine, false))).findings).to.deep.equal([]);
  });
});

describe('a log device', () => {
  const dropLog = (kit, names, options = {}) =>
    kit.run(dropLogDevices(kit.named(names), { ...kit.options, ...options }));
  const versionOn = async (kit, name) => versionOf((await kit.run(readLabel(kit.drives[name], name))).label);

  for (const [drives, log] of [
    ['a', 'b'],
    ['abc', 'd'],
  ]) {
    const shape = { driveCount: drives.length, hasLogDevice: true };

    itHolds(
      `of ${drives.length} drives holds nothing after a clean unmount`,
      async () => unless('old', await (await used(shape)).look(drives, DEGRADED)),
      [{ without: 'empty-log-device', harm: /^it gives: refused: the log device is missing, and was not emptied/ }],
    );

    it(`of ${drives.length} drives can be done without, replaced, swapped and dropped`, async () => {
      const kit = await used(shape);
      await kit.use(drives, 'without', DEGRADED);
      expect(await kit.look(drives + log)).to.contain(`${log} is out of date`);
      await kit.replace(log, drives);
      await kit.use(drives + log, 'replaced', { crashes: true });
      expect(await kit.look(drives + log)).to.equal('replaced');

      kit.add('n', log, 3);
      await kit.replace('n', drives + log, { old: log });
      await kit.use(`${drives}n`, 'swapped', { crashes: true });
      await dropLog(kit, `${drives}n`);
      expect(await kit.look(drives)).to.equal('swapped');
      await kit.use(`${drives}n`, 'dropped', { crashes: true });
      expect(await kit.look(drives)).to.equal('dropped');
    });
  }

  itHolds('that is missing after a crash is given up only when told', async () => {
    const kit = await used({ hasLogDevice: true });
    await kit.use('ab', 'synced', { crashes: true });
    kit.add('n', 'b');
    const attempts = [
      async () => kit.run((await kit.open('a', { forceAssemble: true })).close()),
      () => kit.replace('n', 'a', { force: true }),
      () => dropLog(kit, 'a'),
    ];
    for (const attempt of attempts) {
      const { refusal, written } = await kit.attempt(attempt);
      if (!refusal) return unless('synced', await kit.look('ab', DEGRADED));
      expect(refusal).to.match(/latest writes, also synced ones, are lost.*--accept-loss/);
      expect(written).to.equal('');
    }
    await kit.replace('n', 'a', { acceptsLoss: true });
    expect(kit.reports.join()).to.contain('are lost with it');
    expect(await kit.look('an')).to.equal('old');
    expect((await kit.attempt(() => kit.open('an'))).refusal).to.match(/marked as damaged/);
  }, [{ without: 'refuse-lost-log', harm: /^it gives: old$/ }]);

  describe('with a mirror', () => {
    const MIRRORED = { logDeviceCount: 2 };

    it('loses nothing when either dies with a crash', async () => {
      const kit = await used(MIRRORED);
      await kit.use('abc', 'synced', { crashes: true });
      for (const names of ['ab', 'ac']) expect(await kit.look(names, DEGRADED)).to.equal('synced');
      expect(await kit.look('a', DEGRADED)).to.match(/--accept-loss/);
    });

    it('is dropped when it fails, and replaced while the volume is in use', async () => {
      const kit = await used(MIRRORED);
      const volume = await kit.open('abc');
      kit.drives.b.dropOut();
      await kit.write(volume, 'synced');
      expect(kit.reports.join()).to.contain('log device 1 of 2 (b) has failed and is dropped');
      kit.drives.b.comeBack();
      kit.add('n', 'b');
      await kit.run(asNewDrive('n', kit.drives.n).then((drive) => replaceMounted(volume, drive, { progress() {} })));
      await kit.crash(volume);
      expect(await kit.look('an', DEGRADED)).to.equal('synced');
      expect(await kit.look('abc')).to.match(/b is out of date/);
    });

    it('makes the volume format 2, until the log is dropped', async () => {
      const kit = await used(MIRRORED);
      expect(await versionOn(kit, 'a')).to.equal(2);
      await dropLog(kit, 'a');
      expect(await versionOn(kit, 'a')).to.equal(1);
      expect(await kit.look('a')).to.equal('old');
    });
  });
});
