import { expect } from 'chai';
import { Random } from '../../src/sim/random.js';
import { itHolds } from '../support/controls.js';
import { Rig } from '../support/rig.js';
import { seeded } from '../support/seed.js';
import { Tally } from './harness.js';
import { LAZY_ARRAY_CONFIGS, LAZY_CONFIGS, runRandom, runRebuild, runSequence, SEQUENCES } from './workloads.js';

describe('power cuts in lazy mode', () => {
  for (const config of LAZY_CONFIGS) {
    it(
      `leave one recent instant with ${config.name}`,
      seeded(async (seed) => {
        const tally = new Tally();
        const random = new Random(`${config.name} ${seed}`);
        for (const kinds of random.shuffled(SEQUENCES).slice(0, 2))
          await runSequence(config, tally, kinds, random.below(4), { recoveryShare: 0.03 });
        await runRandom(config, tally, seed, { operations: 18, mounts: 1, cutShare: 0.12, recoveryShare: 0.01 });
        expect(tally.failures).to.deep.equal([]);
        expect(tally.states.size).to.be.above(10);
      }),
    );
  }

  for (const config of LAZY_ARRAY_CONFIGS.filter((_, index) => index % 3 === 0)) {
    it(
      `leave one recent instant, with one drive lost as well, with ${config.name}`,
      seeded(async (seed) => {
        const tally = new Tally();
        await runRandom(config, tally, seed, { operations: 12, mounts: 1, cutShare: 0.05, recoveryShare: 0 });
        await runRebuild(config, tally, seed, { cutShare: 0.03, recoveryShare: 0 });
        expect(tally.failures).to.deep.equal([]);
        expect(tally.degraded).to.be.above(3);
      }),
    );
  }

  /** As git does it: data, and then its name, with no fsync. Another program's fsync commits both. */
  const namesAfterData = async () => {
    const rig = await Rig.format({}, { lying: true });
    const data = Buffer.alloc(9000, 1);
    const work = async (paths, { volume }) => {
      const other = await paths.create('/other');
      await paths.put('/temporary', data);
      await paths.rename('/temporary', '/object');
      await paths.fs.sync(other);
      await volume.dcd.makeDurable();
      return rig.afterCrash();
    };
    const crashed = await rig.with(work, { discreet: 'lazy' });
    return (await crashed.with((paths) => paths.read('/object'))).equals(data)
      ? undefined
      : 'the name is ahead of the data';
  };
  itHolds('never leave a name ahead of the data that was written before it', namesAfterData, [
    { without: 'program-order', harm: /^the name is ahead of the data$/ },
  ]);

  const overwrite = (paths, bytes) => paths.write('/table', 0, Buffer.alloc(bytes, 'n'));
  /** Two steps on a file of many log records, with a cut at every write. The second must never show without the first. */
  const laterWithoutEarlier =
    (earlier, hasEarlier, later = overwrite) =>
    async () => {
      const BYTES = 100 * 4096;
      const rig = await Rig.format({}, { lying: false });
      await rig.with((paths) => paths.put('/table', Buffer.alloc(2 * BYTES, 'o')));
      const cuts = [];
      const work = async (paths) => {
        rig.drives[0].onChange = () => cuts.push(rig.afterCrash());
        await earlier(paths, BYTES);
        await later(paths, BYTES);
      };
      await rig.with(work, { discreet: 'lazy', bypassBlocks: 6 });
      const isAhead = async (paths) => {
        const table = await paths.read('/table');
        return (table.includes('n') || table.includes(0)) && !(await hasEarlier(paths, table));
      };
      for (const crashed of cuts) if (await crashed.with(isAhead)) return 'an overwrite is ahead of an earlier change';
    };
  const AHEAD = /^an overwrite is ahead of an earlier change$/;
  itHolds(
    'never leave an overwrite ahead of a name that was given before it',
    laterWithoutEarlier(
      (paths) => paths.create('/lock'),
      (paths) => paths.stat('/lock'),
    ),
    [{ without: 'commit-before-overwrite', harm: AHEAD }],
  );
  itHolds(
    'never leave the edge of a punched range ahead of a name that was given before it',
    laterWithoutEarlier(
      (paths) => paths.create('/lock'),
      (paths) => paths.stat('/lock'),
      async (paths, bytes) => {
        const ino = await paths.ino('/table');
        for (let offsetBytes = 1; offsetBytes < bytes; offsetBytes += 4096)
          await paths.fs.changeSpace(ino, { action: 'punch', offsetBytes, lengthBytes: 1, keepSize: true });
      },
    ),
    [{ without: 'commit-before-overwrite', harm: AHEAD }],
  );
  itHolds(
    'never leave an overwrite ahead of an earlier one further on in the file',
    laterWithoutEarlier(
      (paths, bytes) => paths.write('/table', bytes + 4096, Buffer.from('e')),
      (_, table) => table.includes('e'),
    ),
    [{ without: 'writes-keep-order', harm: AHEAD }],
  );

  const fsyncsAndRests = async () => {
    const tally = new Tally();
    for (const kinds of [['create'], ['append'], ['rename']])
      await runSequence(LAZY_CONFIGS[0], tally, kinds, 0, { recoveryShare: 0 });
    return tally.failures;
  };
  itHolds('lose nothing that is older than the commit interval and one eviction', fsyncsAndRests, [
    { without: 'evict-on-timer', harm: /: lost: \/w is in no allowed state$/ },
  ]);
});
