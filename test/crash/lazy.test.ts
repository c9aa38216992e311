import { expect } from 'chai';
import { Random } from '../../src/sim/random.js';
import { itHolds } from '../support/controls.js';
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
