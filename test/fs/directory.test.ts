import { itHoldsOnlyWith } from '../support/mutant.js';
import { useSandbox } from '../support/sandbox.js';

describe('an indexed directory', () => {
  const SCENARIOS = 'test/fs/directory-scenarios.ts';
  useSandbox('e2fsck', 'debugfs');

  itHoldsOnlyWith('lists each name once, at a fixed offset, while others come and go', SCENARIOS, 'followsModel', {
    'when a directory of one block is listed by position': [
      'src/fs/directory.ts',
      'count === 1 ? undefined : start',
      'start',
    ],
  });

  itHoldsOnlyWith('finds both names when a leaf splits inside a hash collision', SCENARIOS, 'splitsCollision', {
    'without the mark that a hash goes on': ['src/fs/hash-index.ts', ' + Number(hash === entries[kept - 1].hash)'],
  });
});
