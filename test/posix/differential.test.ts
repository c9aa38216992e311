import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { PROJECT, TSX, useSandbox } from '../support/sandbox.js';
import { seeded } from '../support/seed.js';

const ROUNDS = Number(process.env.ROUNDS ?? 3);

describe('random calls on dcdfs and on kernel ext4', () => {
  const box = useSandbox('fuse', 'loop', 'e2fsck');

  for (const options of ['defaults', 'data=journal']) {
    it(
      `give the same results, errno values and trees, through remounts, with ${options}`,
      seeded(async (seed) => {
        box.sh('mkdir m k; mkfs.dcdfs --size 128M v.img; truncate -s 128M k.img; mkfs.ext4 -q -b 4096 k.img');
        let successes = 0;
        for (const round of range(ROUNDS)) {
          box.sh(`dcdfs mount -o ${options} v.img m; mount -o loop k.img k`);
          const work = `w${Math.floor(round / 3)}`;
          const run = (folder) =>
            box
              .sh(
                `mkdir -p -m 777 ${folder}/${work}; cd ${folder}/${work}; ${TSX.join(' ')} ${PROJECT}test/posix/random-calls.ts ${seed}-${options}-${round} 3000`,
              )
              .split('\n');
          const [ours, kernels] = [run('m'), run('k')];
          const first = kernels.findIndex((line, index) => line !== ours[index]);
          const before = kernels
            .slice(0, first)
            .filter((line) => line.includes(': ok'))
            .slice(-3);
          expect(ours[first], `round ${round}, after\n${before.join('\n')}\n`).to.equal(kernels[first]);
          expect(ours.length).to.equal(kernels.length);
          successes += ours.filter((line) => line.includes(': ok')).length;
          box.sh('dcdfs unmount m; umount k');
        }
        expect(successes).to.be.above(300 * ROUNDS);
        box.expectSound();
      }),
    ).timeout(60_000 * ROUNDS);
  }
});
