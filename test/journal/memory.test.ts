import fs from 'node:fs';
import { expect } from 'chai';
import { Examination } from '../../fsck/examine.js';
import { MIB, range } from '../../src/base/blocks.js';
import { systemEnvironment } from '../../src/base/environment.js';
import { readBlocks } from '../../src/device/block-device.js';
import { FileDevice } from '../../src/device/file-device.js';
import { openFilesystem } from '../../src/fs/open.js';
import { debugfs } from '../ext4/e2fsprogs.js';
import { useSandbox } from '../support/sandbox.js';

describe('a journal that holds much', () => {
  const box = useSandbox('debugfs', 'mke2fs');
  const [FIRST_BLOCK, BLOCKS_EACH, TRANSACTIONS] = [100_000, 2048, 12];
  const CONTENTS = Buffer.alloc(BLOCKS_EACH * 4096, 'in the journal ');

  it('is examined and replayed without being held in memory', async () => {
    fs.writeFileSync(box.path('data'), CONTENTS);
    box.sh('mke2fs -q -t ext4 -b 4096 -J size=128 -E lazy_journal_init=1 k.img 500M');
    const firsts = range(TRANSACTIONS).map((index) => FIRST_BLOCK + index * BLOCKS_EACH);
    const writes = firsts.map((first) => `journal_write -b ${first}-${first + BLOCKS_EACH - 1} data`);
    debugfs(box, ['journal_open -c', ...writes, 'journal_close'], '-w k.img');

    const device = FileDevice.open(box.path('k.img'), { readOnly: false });
    // Buffers that are collected meanwhile must not hide new ones, so growth is counted from the lowest point.
    let [lowestBytes, grownBytes] = [Infinity, 0];
    const read = device.read.bind(device);
    device.read = (block, into) => {
      const { arrayBuffers } = process.memoryUsage();
      lowestBytes = Math.min(lowestBytes, arrayBuffers);
      grownBytes = Math.max(grownBytes, arrayBuffers - lowestBytes);
      return read(block, into);
    };
    const isReplayedIn = async (view) => (await readBlocks(view, firsts.at(-1), 4)).equals(CONTENTS.subarray(0, 16384));
    try {
      const examination = new Examination(device, systemEnvironment);
      await examination.replay();
      expect(examination.replayedBlocks).to.equal(TRANSACTIONS * BLOCKS_EACH);
      expect([await isReplayedIn(examination.replayed), await isReplayedIn(device)]).to.deep.equal([true, false]);
      await (await openFilesystem(device, systemEnvironment, {})).close();
      expect(await isReplayedIn(device)).to.equal(true);
    } finally {
      device.close();
    }
    expect(grownBytes / MIB, `of the journal's ${(TRANSACTIONS * CONTENTS.length) / MIB} MiB`).to.be.below(32);
  });
});
