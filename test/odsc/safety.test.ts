import { expect } from 'chai';
import { importMutant, itHoldsOnlyWith } from '../support/mutant.js';
import { mixEverything } from './scenarios.js';

const SCENARIOS = 'test/odsc/scenarios.ts';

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

  const CUTS = {
    'when writes do not invalidate copies': ['src/odsc/copies.ts', 'this.slotsOf(block)) this.setState(', '[]) void ('],
    'without the checksum of each copy': ['src/odsc/odsc.ts', ' || blockHash(data) !== copies.hash[slot]'],
    'when a map from any session is trusted': ['src/odsc/saved-map.ts', ' || header.session !== trustedSession'],
  };
  for (const [name, cut] of Object.entries(CUTS)) {
    it(`control: fails ${name}`, async () => {
      const { fault } = await (await importMutant(SCENARIOS, cut)).mixEverything(16);
      expect(fault).to.match(/^block \d+ reads as /);
    });
  }

  itHoldsOnlyWith('serves no copy of a write that a power cut undid', SCENARIOS, 'copiesOutliveTheirWrites', {
    'when the map of an unfinished unmount is trusted': ['src/volume/volume.ts', 'before.isInUse ? undefined : '],
  });

  itHoldsOnlyWith('serves no copy that was made while its block was being written', SCENARIOS, 'writesDuringCopy', {
    'when copies are invalidated only before the write': [
      'src/odsc/odsc.ts',
      'hint);\n    this.copies.invalidate(run);',
      'hint);',
    ],
  });

  itHoldsOnlyWith('serves nothing that was read ahead before a refresh', SCENARIOS, 'refreshesBehindReadAhead', {
    'when a refresh leaves the old contents in memory': [
      'src/odsc/read-ahead.ts',
      'index++) this.windows.delete(index);',
      'index++);',
    ],
  });
});
