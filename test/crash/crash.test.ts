import { expect } from 'chai';
import { Random } from '../../src/sim/random.js';
import { itHoldsOnlyWith } from '../support/mutant.js';
import { needs } from '../support/sandbox.js';
import { seeded } from '../support/seed.js';
import { Tally } from './harness.js';
import { ARRAY_CONFIGS, CONFIGS, configOf, runRandom, runRebuild, runSequence, SEQUENCES } from './workloads.js';

const SCENARIOS = 'test/crash/scenarios.ts';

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

  const CONTROLS = {
    'normal mode on a lying drive': configOf('trusting'),
    'discreet mode with too small a flush workload': configOf('discreet', 'ordered', 'dcd', {
      workload: { count: 1, blocksEach: 2 },
    }),
  };
  for (const [name, config] of Object.entries(CONTROLS)) {
    it(`control: ${name} loses data`, async () => {
      const tally = new Tally();
      for (const kinds of SEQUENCES.slice(0, 9)) await runSequence(config, tally, kinds, 0, {});
      expect(tally.failures.filter((failure) => failure.includes('no allowed state'))).not.to.deep.equal([]);
    });
  }

  itHoldsOnlyWith('never show a block before its data, or zeros before a truncation', SCENARIOS, 'appendsInPlace', {
    'when the data is not ordered ahead of the commit': [
      'src/journal/ring.ts',
      'await device.order();\n    await this.append(this.codec.encodeCommit',
      'await this.append(this.codec.encodeCommit',
    ],
    'when the tail is zeroed before the size is committed': [
      'src/fs/file-space.ts',
      'if (!file.core.journal.journalsData) await file.core.journal.commit();',
    ],
  });
  itHoldsOnlyWith("never show another file's data in a block that was being freed", SCENARIOS, 'reusesFreedBlock', {
    'when freed blocks are reused before the commit': [
      'src/fs/block-allocator.ts',
      'setBits(mask, from, from + count);',
    ],
  });
  itHoldsOnlyWith('never replay old metadata over file data', SCENARIOS, 'reusesJournaledBlock', {
    'without revoke records': ['src/journal/ring.ts', 'await this.writeRevokes(revoked);'],
  });
  itHoldsOnlyWith('never bring back the bytes of a lost append', SCENARIOS, 'growsOverLostAppend', {
    'when growing a file does not zero its tail': [
      'src/fs/file-space.ts',
      'if (sizeBytes > beforeBytes) await file.zeroTail(beforeBytes);',
    ],
  });
  itHoldsOnlyWith(
    'give all space back when they interrupt a huge deletion or truncation',
    SCENARIOS,
    'freesHugeFiles',
    {
      'when a truncation is not on the orphan list': [
        'src/fs/file-space.ts',
        'if (!isDone) orphans.add(inode);',
        'if (!isDone) return false;',
      ],
    },
  );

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

    itHoldsOnlyWith('lose nothing while stripes migrate', SCENARIOS, 'migratesStripes', {
      'when the map is committed ahead of the data': ['src/tiers/page-store.ts', 'await syncAll();'],
      'when a mirror that a crash left torn is taken for damaged': [
        'src/tiers/stripes.ts',
        'entry.isOpen && entry.openedInEra !== this.map.header.era',
        'false',
      ],
    });
  });
});
