import fs from 'node:fs';
import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { Damage } from '../../src/base/errors.js';
import { FEATURES } from '../ext4/corpus.js';
import { checkImage, debugfs, withImage } from '../ext4/e2fsprogs.js';
import { itHolds } from '../support/controls.js';
import { useSandbox } from '../support/sandbox.js';
import { failureOf } from '../support/seed.js';
import { afterMagic, replayedByBoth } from './scenarios.js';

describe('a journal that dcdfs wrote', () => {
  const box = useSandbox('e2fsck', 'debugfs');

  // Our own recovery would make the same mistakes as the writer, so only another reader can catch these.
  itHolds('is replayed by e2fsck as by dcdfs, with data=ordered', () => replayedByBoth(box, { journalsData: false }), [
    { without: 'revoke-records', harm: /^after e2fsck's replay, \/reuser has changed/ },
    { without: 'escape-flag', harm: /^after e2fsck's replay, \/link has changed/ },
  ]);
  itHolds('is replayed by e2fsck as by dcdfs, with data=journal', () => replayedByBoth(box, { journalsData: true }));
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
  const damage = (journalBlock) =>
    debugfs(box, [`zap_block -o 100 -l 1 -p 7 ${blockOf('<8>', journalBlock)}`], '-w ours.img');

  /** The file's five blocks are: logged twice, escaped, revoked, revoked and logged again, and never committed. */
  function writeJournal(features, checksums, { revokes = true } = {}) {
    fs.mkdirSync(box.path('tree'));
    fs.writeFileSync(box.path('tree/file'), Buffer.alloc(5 * 4096, 'o'));
    fs.writeFileSync(box.path('first'), Buffer.concat([filled('1'), afterMagic('1'), filled('1'), filled('1')]));
    fs.writeFileSync(box.path('second'), Buffer.concat([filled('2'), filled('2')]));
    box.sh(`mke2fs -q -t ext4 -b 4096 -I 256 -O ${features} -d tree ours.img 16M`);
    const [twice, escaped, revoked, again, uncommitted] = range(5).map((index) => blockOf('/file', index));
    const transactions = [
      `-b ${twice},${escaped},${revoked},${again} first`,
      ...(revokes ? [`-r ${revoked},${again}`] : []),
      `-b ${twice},${again} second`,
      `-c -b ${uncommitted} second`,
    ];
    const commands = transactions.flatMap((each) => [
      `journal_open ${checksums}`,
      `journal_write ${each}`,
      'journal_close',
    ]);
    debugfs(box, commands, '-w ours.img');
  }

  async function expectBothReplay(expected) {
    box.sh('cp ours.img theirs.img; e2fsck -y -E journal_only theirs.img || [ $? = 1 ]');
    debugfs(box, ['dump /file by-e2fsck'], 'theirs.img');
    expect(fs.readFileSync(box.path('by-e2fsck')).equals(Buffer.concat(expected)), 'after e2fsck').to.equal(true);
    expect((await readBack()).equals(Buffer.concat(expected)), 'after dcdfs').to.equal(true);
    checkImage(box, 'ours.img');
  }

  async function expectRefused(cause) {
    const before = box.digest('ours.img');
    const error = await failureOf(readBack());
    expect(error).to.be.instanceOf(Damage);
    expect(error.message).to.contain(cause);
    expect(box.digest('ours.img')).to.equal(before);
  }

  /** For a journal whose superblock has no checksum. */
  function turnOnAsyncCommit() {
    const image = fs.readFileSync(box.path('ours.img'));
    image[blockOf('<8>', 0) * 4096 + 0x2b] |= 4;
    fs.writeFileSync(box.path('ours.img'), image);
  }

  const FORMS = {
    'version 3 checksums': [FEATURES.usual, '-c -v 3'],
    'version 2 checksums': [FEATURES.usual, '-c -v 2'],
    'version 2 checksums and 32-bit addresses': [FEATURES.narrow, '-c -v 2'],
    'no checksums': [FEATURES.unsealed, ''],
    'no checksums and 32-bit addresses': [FEATURES.raspberry, ''],
  };
  for (const [name, [features, checksums]] of Object.entries(FORMS)) {
    it(`is replayed by dcdfs as by e2fsck, with ${name}`, async () => {
      writeJournal(features, checksums);
      await expectBothReplay([filled('2'), afterMagic('1'), filled('o'), filled('2'), filled('o')]);
    });

    if (checksums === '') continue;
    it(`is refused, with nothing replayed, when a committed block is damaged, with ${name}`, async () => {
      writeJournal(features, checksums);
      damage(2);
      await expectRefused(`holds a damaged copy of block ${blockOf('/file', 0)}`);
    });
  }

  describe('with version 1 checksums', () => {
    const [IN_FIRST, IN_LAST] = [2, 8];
    beforeEach(() => writeJournal(FEATURES.unsealed, '-c', { revokes: false }));

    it('is refused when its last transaction fails its checksum', async () => {
      damage(IN_LAST);
      await expectRefused('fails its checksum');
    });

    it('ends before that transaction under journal_async_commit, where a crash can leave one so', async () => {
      turnOnAsyncCommit();
      damage(IN_LAST);
      await expectBothReplay([filled('1'), afterMagic('1'), filled('1'), filled('1'), filled('o')]);
    });

    it('is refused under journal_async_commit when an earlier transaction fails', async () => {
      turnOnAsyncCommit();
      damage(IN_FIRST);
      await expectRefused('fails its checksum');
    });
  });
});
