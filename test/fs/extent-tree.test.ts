import { itHoldsOnlyWith } from '../support/mutant.js';
import { useSandbox } from '../support/sandbox.js';

describe('an extent tree of two levels', () => {
  const SCENARIOS = 'test/fs/extent-scenarios.ts';
  useSandbox('e2fsck', 'debugfs');

  itHoldsOnlyWith('reads as its model through writes, punches, zeroing and truncation', SCENARIOS, 'followsModel', {});

  itHoldsOnlyWith('splits its index blocks, and gives every block back', SCENARIOS, 'splitsIndexBlocks', {});
});
