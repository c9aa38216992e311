import { expect } from 'chai';
import { Random } from '../../src/sim/random.js';
import { itHolds } from '../support/controls.js';
import { needs } from '../support/sandbox.js';
import { seeded } from '../support/seed.js';
import { Tally } from './harness.js';
import * as scenarios from './scenarios.js';
import { ARRAY_CONFIGS, CONFIGS, configOf, runRandom, runRebuild, runSequence, SEQUENCES } from './workloads.js';

const LOST = /: lost: \/w\d? is in no allowed state$/;

describe('power cuts', () => {
  for (const config of CONFIGS) {
    it(
      `lose nothing with ${config.name}`,
      seeded(async (seed) => {
        const tally = new Tally();
        const random = new Random(`${config.name} ${seed}`);
        for (const kinds of random.shuffled(SEQUENCES).slice(0, 8))
          await runSequence(config, tally, kinds, random.below(4), { recoveryShare: 0.03 });
        await runRandom(config, tally, seed, { operations: 15, mounts: 2, cutShare: 0.4, recoveryShare: 0.01 });
        expect(tally.failures).to.deep.equal([]);
        expect(tally.states.size).to.be.above(40);
      }),
    );
  }

  it(
    'leave states that e2fsck passes after export',
    seeded(async function (seed) {
      needs(this, 'e2fsck');
      const tally = new Tally();
      await runRandom(CONFIGS[0], tally, seed, { operations: 15, mounts: 1, e2fsckShare: 0.3, recoveryShare: 0 });
      expect(tally.failures).to.deep.equal([]);
      expect(tally.passedE2fsck).to.be.above(5);
    }),
  );

  const CONTRASTS = {
    'normal mode on a lying drive': configOf('trusting'),
    'discreet mode with too small a flush workload': configOf('discreet', 'ordered', 'dcd', {
      workload: { count: 1, blocksEach: 2 },
    }),
  };
  for (const [name, config] of Object.entries(CONTRASTS)) {
    it(`contrast: ${name} loses data`, async () => {
      const tally = new Tally();
      for (const kinds of SEQUENCES.slice(0, 9)) await runSequence(config, tally, kinds, 0, {});
      expect(tally.failures.filter((failure) => LOST.test(failure))).not.to.deep.equal([]);
      expect(tally.failures.filter((failure) => failure.includes(': bug: '))).to.deep.equal([]);
    });
  }

  itHolds('never show a block before its data', scenarios.appendsInPlace, [
    {
      without: 'data-before-commit',
      harm: /: lost: \/w is in no allowed state$|: damage: transaction \d+ of the journal /,
    },
  ]);
  itHolds('never show zeros before a truncation', scenarios.truncatesInPlace, [
    { without: 'size-before-zeros', harm: LOST },
  ]);
  itHolds("never show another file's data in a block that was being freed", scenarios.reusesFreedBlock, [
    { without: 'freed-blocks-wait', harm: /^a file shows another's bytes$/ },
  ]);
  itHolds('never replay old metadata over file data', scenarios.reusesJournaledBlock, [
    { without: 'revoke-records', harm: /^the replay overwrote a file$/ },
  ]);
  itHolds('never bring back the bytes of a lost append', scenarios.growsOverLostAppend, [
    { without: 'zero-tail-on-growth', harm: /^bytes past the end came back after a (truncate|write)$/ },
  ]);
  itHolds('give all space back when they interrupt a huge deletion or truncation', scenarios.freesHugeFiles, [
    { without: 'truncation-is-orphan', harm: /^space is lost$/ },
  ]);

  describe('on several drives, with one drive lost as well', () => {
    for (const config of ARRAY_CONFIGS) {
      it(
        `lose nothing with ${config.name}`,
        seeded(async (seed) => {
          const tally = new Tally();
          await runRandom(config, tally, seed, { operations: 12, mounts: 1, cutShare: 0.12, recoveryShare: 0 });
          await runRebuild(config, tally, seed, { cutShare: 0.1, recoveryShare: 0 });
          expect(tally.failures).to.deep.equal([]);
          expect(tally.degraded).to.be.above(3);
        }),
      );
    }

    itHolds('lose nothing while stripes migrate', scenarios.migratesStripes, [
      {
        without: 'data-before-map',
        harm: /: (refused|damage): block \d+ is lost|: lost: |: damage: device-check: the drives hold \d+ bad/,
      },
    ]);
    itHolds('do not take a mirror that they left torn for damaged', scenarios.overwritesMirror, [
      { without: 'torn-mirror-tolerance', harm: /: damage: device-check: the drives hold \d+ bad blocks?$/ },
    ]);
  });
});
