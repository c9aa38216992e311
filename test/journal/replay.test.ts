import fs from 'node:fs';
import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { Damage } from '../../src/base/errors.js';
import { checkImage, debugfs, withImage } from '../ext4/e2fsprogs.js';
import { itHoldsOnlyWith } from '../support/mutant.js';
import { useSandbox } from '../support/sandbox.js';
import { failureOf } from '../support/seed.js';
import { afterMagic } from './scenarios.js';

describe('a journal that dcdfs wrote', () => {
  const SCENARIOS = 'test/journal/scenarios.ts';
  useSandbox('e2fsck', 'debugfs');

  // Our own recovery would make the same mistakes as the writer, so only another reader can catch these.
  itHoldsOnlyWith('is replayed by e2fsck as by dcdfs, with data=ordered', SCENARIOS, 'replaysOrdered', {
    'when revoke blocks have another type': ['src/ext4/jbd2.ts', 'Revoke = 5', 'Revoke = 6'],
    'when escaped blocks have another flag': ['src/ext4/jbd2.ts', 'const ESCAPED = 1;', 'const ESCAPED = 16;'],
  });
  itHoldsOnlyWith('is replayed by e2fsck as by dcdfs, with data=journal', SCENARIOS, 'replaysJournaledData', {});
});

describe('a journal that debugfs wrote', () => {
  const box = useSandbox('e2fsck', 'debugfs', 'mke2fs');
  const filled = (text) => Buffer.alloc(4096, text);
  const blockOf = (file, index) =>
    Number(
      debugfs(box, [`bmap ${file} ${index}`], 'ours.img')
        .split('\n')
        .at(-1),
    );
  const readBack = () => withImage(box.path('ours.img'), (paths) => paths.read('/file'));

  /** The file's five blocks are: logged twice, escaped, revoked, revoked and logged again, and never committed. */
  beforeEach(() => {
    fs.mkdirSync(box.path('tree'));
    fs.writeFileSync(box.path('tree/file'), Buffer.alloc(5 * 4096, 'o'));
    fs.writeFileSync(box.path('first'), Buffer.concat([filled('1'), afterMagic('1'), filled('1'), filled('1')]));
    fs.writeFileSync(box.path('second'), Buffer.concat([filled('2'), filled('2')]));
    box.sh('mke2fs -q -t ext4 -b 4096 -I 256 -d tree ours.img 16M');
    const [twice, escaped, revoked, again, uncommitted] = range(5).map((index) => blockOf('/file', index));
    const transactions = [
      `-b ${twice},${escaped},${revoked},${again} first`,
      `-r ${revoked},${again}`,
      `-b ${twice},${again} second`,
      `-c -b ${uncommitted} second`,
    ];
    debugfs(
      box,
      transactions.flatMap((transaction) => ['journal_open -c -v 3', `journal_write ${transaction}`, 'journal_close']),
      '-w ours.img',
    );
  });

  it('is replayed by dcdfs as by e2fsck', async () => {
    const expected = Buffer.concat([filled('2'), afterMagic('1'), filled('o'), filled('2'), filled('o')]);
    box.sh('cp ours.img theirs.img; e2fsck -y -E journal_only theirs.img || [ $? = 1 ]');
    debugfs(box, ['dump /file by-e2fsck'], 'theirs.img');
    expect(fs.readFileSync(box.path('by-e2fsck')).equals(expected), 'after e2fsck').to.equal(true);
    expect((await readBack()).equals(expected), 'after dcdfs').to.equal(true);
    checkImage(box, 'ours.img');
  });

  it('is refused, with nothing replayed, when a committed block is damaged', async () => {
    debugfs(box, [`zap_block -o 100 -l 1 -p 7 ${blockOf('<8>', 2)}`], '-w ours.img');
    const before = box.digest('ours.img');
    const error = await failureOf(readBack());
    expect(error).to.be.instanceOf(Damage);
    expect(error.message).to.contain(`holds a damaged copy of block ${blockOf('/file', 0)}`);
    expect(box.digest('ours.img')).to.equal(before);
  });
});
