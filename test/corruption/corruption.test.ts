import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { Random } from '../../src/sim/random.js';
import { useSandbox } from '../support/sandbox.js';
import { seeded } from '../support/seed.js';
import { fuzzOnce, fuzzTarget, PARSERS } from './fuzz.js';
import { KINDS, Subject } from './subject.js';
import { trial } from './trial.js';

describe('a damaged volume', () => {
  let subjects;
  before(async () => {
    subjects = { plain: await Subject.make(), orphan: await Subject.make(true) };
  });

  describe('judged against e2fsck', () => {
    const box = useSandbox('e2fsck');
    for (const kind of KINDS) {
      it(
        `is flagged and repaired when the damage is to a ${kind}`,
        seeded(async (seed) => {
          let flagged = 0;
          for (const index of range(14))
            flagged += Number(
              (await trial(subjects[kind] ?? subjects.plain, kind, 1000 * seed + index, box.path('e.img'))).byE2fsck,
            );
          expect(flagged).to.be.above(3);
        }),
      );
    }

    for (const [damage, seed] of Object.entries({
      'gives an attribute the prefix 0': 1000549,
      'turns the end of the attributes into an entry with the prefix 0': 1000194,
      'turns the end of the attributes into an entry with an empty name': 1000749,
    })) {
      it(`is flagged and repaired when the damage ${damage}`, async () => {
        const flags = await trial(subjects.plain, 'attribute', seed, box.path('e.img'));
        expect(flags).to.deep.equal({ byE2fsck: true, byUs: true });
      });
    }
  });

  it('contrast: the trials notice a file that was harmed', async () => {
    const rig = subjects.plain.rig.reboot();
    await rig.with((paths) => paths.write('/a/fragments', 9000, Buffer.from('x')));
    expect(await subjects.plain.firstHarmed(rig, [])).to.equal('/a/fragments');
  });

  it(
    'is repaired by a second run after a power cut at any write of the first',
    seeded(async (seed) => {
      const random = new Random(seed);
      let cutCount = 0;
      for (const kind of ['superblock', 'descriptor', 'inode', 'extent', 'directory', 'index']) {
        const { rig, owners, what } = subjects.plain.corrupt(kind, random);
        const cuts = [];
        rig.drives[0].onChange = () => cuts.push(rig.afterCrash());
        await rig.fsck({ repair: true });
        for (const crashed of cuts) {
          expect((await crashed.fsck({ repair: true })).code, what).to.be.oneOf([0, 1]);
          expect((await crashed.fsck()).code, what).to.equal(0);
          expect(await subjects.plain.firstHarmed(crashed, owners), what).to.equal(undefined);
        }
        cutCount += cuts.length;
      }
      expect(cutCount).to.be.above(20);
    }),
  );

  for (const parser of PARSERS) {
    it(
      `causes no crash or hang when its ${parser} is fuzzed`,
      seeded(async (seed) => {
        const target = await fuzzTarget(parser);
        expect(target.blocks.length).to.be.above(1);
        for (const index of range(20)) await fuzzOnce(target, 1000 * seed + index);
      }),
    );
  }
});
