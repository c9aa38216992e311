import { itHolds } from '../support/controls.js';
import { useSandbox } from '../support/sandbox.js';
import { followsModel, splitsCollision } from './directory-scenarios.js';

describe('an indexed directory', () => {
  const box = useSandbox('e2fsck', 'debugfs');

  itHolds('lists each name once, at a fixed offset, while others come and go', () => followsModel(box), [
    { without: 'one-block-in-hash-order', harm: /^the offset of .* has changed$/ },
  ]);

  itHolds('finds both names when a leaf splits inside a hash collision', () => splitsCollision(box), [
    { without: 'mark-continued-hash', harm: / is not found$/ },
  ]);
});
