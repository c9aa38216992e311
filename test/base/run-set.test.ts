import { expect } from 'chai';
import fc from 'fast-check';
import { overlaps } from '../../src/base/blocks.js';
import { RunSet } from '../../src/base/run-set.js';
import { SEED } from '../support/seed.js';

describe('a set of runs', () => {
  it('covers just the blocks that were added and not cut out since, for short and long runs', () => {
    const count = fc.oneof(fc.integer({ min: 1, max: 2000 }), fc.integer({ min: 1, max: 40_000 }));
    const steps = fc.array(fc.record({ start: fc.nat(50_000), count, isCut: fc.boolean() }), { maxLength: 20 });
    const property = fc.property(steps, (changes) => {
      const set = new RunSet();
      for (const { isCut, ...run } of changes) set[isCut ? 'cut' : 'add'](run);
      for (const block of changes.flatMap(({ start, count }) => [start, start + 1, start + count - 1, start + count])) {
        const isCovered = changes.findLast((change) => overlaps(change, block, 1))?.isCut === false;
        expect(set.overlapping({ start: block, count: 1 }).length > 0).to.equal(isCovered);
      }
    });
    fc.assert(property, { seed: SEED, numRuns: 100 });
  });
});
