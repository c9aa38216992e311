import { expect } from 'chai';
import { seeded } from '../support/seed.js';
import { Tally } from './harness.js';
import { MISHAPS, runMishaps } from './mishaps.js';
import { ARRAY_CONFIGS, configOf, LAZY_CONFIGS } from './workloads.js';

const OPTIONS = { operations: 14, cutShare: 0.04, recoveryShare: 0 };
const CONFIGS = [configOf('honest'), LAZY_CONFIGS[0], ARRAY_CONFIGS[0]];

describe('power cuts together with other mishaps', () => {
  for (const config of CONFIGS) {
    it(
      `lose nothing with ${config.name}`,
      seeded(async (seed) => {
        const tally = new Tally();
        for (const name of Object.keys(MISHAPS))
          await runMishaps(config, tally, seed, { ...OPTIONS, mishaps: [...new Set([name, 'bad sectors'])] });
        expect(tally.failures).to.deep.equal([]);
        expect(tally.covered).to.include.keys(Object.keys(MISHAPS));
      }),
    );
  }

  it('contrast: lose synced files on a lying drive that is trusted', async () => {
    const tally = new Tally();
    await runMishaps(configOf('trusting'), tally, 1, { ...OPTIONS, mishaps: ['a drive without power'] });
    expect(tally.failures.filter((failure) => / bug: /.test(failure))).to.deep.equal([]);
    expect(tally.failures.filter((failure) => /: lost: /.test(failure))).not.to.deep.equal([]);
  });
});
