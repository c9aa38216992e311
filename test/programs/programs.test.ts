import { needs, PROJECT, useSandbox } from '../support/sandbox.js';
import { copyAndKill, MODES, PROGRAMS } from './everyday.js';

describe('real programs', () => {
  const box = useSandbox('fuse', 'loop', 'e2fsck');

  for (const options of MODES) {
    it(`find everything again after a remount, an export and a kill, with ${options}`, function () {
      needs(this, 'git', 'postmark');
      return copyAndKill(box, options, {
        tree: `${PROJECT}src`,
        fileMib: 20,
        transactions: 500,
        size: '256M',
      });
    });
  }

  for (const [title, program] of Object.entries(PROGRAMS)) {
    it(title, function () {
      needs(this, ...program.needs);
      box.sh('mkfs.dcdfs --size 256M v.img');
      box.mount();
      program.run(box, false);
      box.sh('dcdfs unmount m');
      box.expectSound();
    });
  }
});
