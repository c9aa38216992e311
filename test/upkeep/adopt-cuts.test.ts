import { expect } from 'chai';
import { CORPUS_NEEDS, CRASHES, crash } from '../ext4/corpus.js';
import { expectHarm } from '../support/controls.js';
import { useSandbox } from '../support/sandbox.js';
import { seeded } from '../support/seed.js';
import { cutAdopt, cutRelease } from './adopt-scenarios.js';

const COMMANDS = {
  adopt: { cutEverywhere: cutAdopt, states: ['ext4', 'Adopting', 'Adopted'] },
  release: { cutEverywhere: cutRelease, states: ['Adopted', 'Releasing', 'ext4'] },
};
const LEFT_BROKEN =
  /^a power cut undoes a finished run$|^cut \d+ of \d+: (the drive is refused|e2fsck flags the ext4|the ext4 (lacks|has)|fsck flags the volume)/;

describe('a power cut at any write', () => {
  const box = useSandbox(...CORPUS_NEEDS);
  const NEWEST = CRASHES['with an orphan in its orphan file'];
  const OLDEST = CRASHES['with a journal of 32-bit addresses and no checksums'];

  for (const [command, { cutEverywhere, states }] of Object.entries(COMMANDS)) {
    for (const lying of [false, true]) {
      it(
        `of ${command} leaves a whole ext4, a whole volume, or what a second run finishes, on ${lying ? 'a lying' : 'an honest'} drive`,
        seeded(async (seed) => {
          crash(box, lying ? NEWEST : OLDEST);
          const outcome = await cutEverywhere(box, { driveOptions: { lying }, seed });
          expect(outcome.fault).to.equal(undefined);
          expect(outcome.states).to.include.all.keys(states.slice(0, 2));
        }),
      );
    }

    it(`control: ${command} on a lying drive leaves it broken without evictions of its own`, () => {
      crash(box, NEWEST);
      const scenario = async () => (await cutEverywhere(box, { driveOptions: { lying: true }, cutsPerWrite: 2 })).fault;
      return expectHarm({ without: 'handover-evicts', harm: LEFT_BROKEN }, scenario);
    });
  }

  it('control: release leaves a volume whose own blocks are free, if it does not first note that it has begun', () => {
    crash(box, NEWEST);
    const harm = /: fsck flags the volume: group \d+ has the wrong/;
    return expectHarm({ without: 'release-is-noted', harm }, async () => (await cutRelease(box, {})).fault);
  });
});
