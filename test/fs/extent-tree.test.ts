import { useSandbox } from '../support/sandbox.js';
import { followsModel, splitsIndexBlocks } from './extent-scenarios.js';

describe('an extent tree of two levels', () => {
  const box = useSandbox('e2fsck', 'debugfs');

  it('reads as its model through writes, punches, zeroing and truncation', () => followsModel(box));

  it('splits its index blocks, and gives every block back', () => splitsIndexBlocks(box));
});
