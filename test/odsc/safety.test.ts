import { expect } from 'chai';
import { expectHarm, itHolds } from '../support/controls.js';
import { copiesOutliveTheirWrites, mixEverything, refreshesBehindReadAhead, writesDuringCopy } from './scenarios.js';

const WRONG_BLOCK = /^block \d+ reads as /;

describe('the ODSC, as a cache that is never wrong,', () => {
  it('serves no stale or wrong block through writes, remounts, repairs, power cuts and damage', async () => {
    const { fault, covered, stepNames } = await mixEverything(16);
    expect(fault).to.equal(undefined);
    expect(covered).to.include.keys(stepNames);
    expect(covered.copiedBlocks).to.be.above(500);
    expect(covered.hits).to.be.above(500);
    expect(covered.badCopies).to.be.above(2);
    expect(covered.repairsOfCopiedBlocks).to.be.above(2);
  });

  for (const without of ['odsc-invalidation', 'odsc-checksum', 'odsc-session-check']) {
    it(`control: without ${without}, a block reads wrong`, () =>
      expectHarm({ without, harm: WRONG_BLOCK }, async () => (await mixEverything(16)).fault));
  }

  itHolds('serves no copy of a write that a power cut undid', copiesOutliveTheirWrites, [
    { without: 'odsc-clean-unmount', harm: WRONG_BLOCK },
  ]);

  itHolds('serves no copy that was made while its block was being written', writesDuringCopy, [
    { without: 'odsc-invalidation-after-write', harm: WRONG_BLOCK },
  ]);

  itHolds('serves nothing that was read ahead before a refresh', refreshesBehindReadAhead, [
    { without: 'odsc-window-refresh', harm: /^the old contents of a refreshed copy were taken for damage$/ },
  ]);
});
