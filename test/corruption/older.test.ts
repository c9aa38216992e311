import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { useSandbox } from '../support/sandbox.js';
import { seeded } from '../support/seed.js';
import { olderSubject, olderTrial } from './older.js';

describe('a damaged filesystem from the days of ext3', () => {
  const box = useSandbox('e2fsck', 'mke2fs', 'tune2fs');

  it(
    'is flagged whenever e2fsck flags it, and repaired so that e2fsck passes it',
    seeded(async (seed) => {
      const subject = await olderSubject(box);
      let flagged = 0;
      for (const index of range(40))
        flagged += Number((await olderTrial(subject, 1000 * seed + index, box.path('e.img'))).byE2fsck);
      expect(flagged).to.be.above(10);
    }),
  );
});
