import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { Random } from '../../src/sim/random.js';
import { checkExport } from '../ext4/e2fsprogs.js';
import { itHolds } from '../support/controls.js';
import { Rig } from '../support/rig.js';
import { useSandbox } from '../support/sandbox.js';
import { SEED } from '../support/seed.js';

const NAME = Buffer.from('user.note');
const large = (letter) => Buffer.alloc(500, letter);

/** Makes a file with an attribute that needs a block. */
async function noted(paths, path, letter) {
  const ino = await paths.create(path);
  await paths.fs.setXattr(ino, NAME, large(letter));
  return ino;
}

describe('a shared block of extended attributes', () => {
  const box = useSandbox('e2fsck');

  itHolds('stays as it is when one of its files changes', async () => {
    const rig = await Rig.format();
    return rig.with(async (paths) => {
      const [first, second] = [await noted(paths, '/first', 'a'), await noted(paths, '/second', 'a')];
      await paths.fs.setXattr(first, NAME, large('b'));
      return large('a').equals(await paths.fs.getXattr(second, NAME)) ? [] : 'the other file has changed too';
    });
  }, [
    { without: 'copy-shared-xattr-block', harm: /^the other file has changed too$/ },
    { without: 'copy-shared-xattr-block', stoppedBy: 'an attribute block that is rewritten is not shared' },
  ]);

  itHolds('is not taken up again once it is free', async () => {
    const rig = await Rig.format();
    return rig.with(async (paths) => {
      const ino = await noted(paths, '/file', 'a');
      await paths.fs.setXattr(ino, NAME, undefined);
      const before = await paths.fs.usage();
      await paths.fs.setXattr(ino, NAME, large('a'));
      const after = await paths.fs.usage();
      return after.freeBlocks === before.freeBlocks - 1 ? [] : 'the file uses a block that is free';
    });
  }, [{ without: 'forget-freed-xattr-block', harm: /^the file uses a block that is free$/ }]);

  it('keeps its count through random changes and power cuts', async () => {
    const random = new Random(SEED);
    const rig = await Rig.format();
    const letters = new Map();
    const crashes = [];
    await rig.with(async (paths) => {
      const { freeBlocks } = await paths.fs.usage();
      for (const round of range(1200)) {
        const path = `/${random.below(12)}`;
        const letter = random.pick(['a', 'b', 'c', 'd', undefined]);
        if (!letters.has(path)) await paths.create(path);
        if (letter) {
          await paths.fs.setXattr(await paths.ino(path), NAME, large(letter));
          letters.set(path, letter);
        } else {
          await paths.remove(path);
          letters.delete(path);
        }
        if (round % 40 === 0) await paths.fs.sync();
        if (round % 300 === 250) crashes.push(rig.afterCrash());
      }
      for (const [path, letter] of letters) {
        expect(await paths.fs.getXattr(await paths.ino(path), NAME), path).to.deep.equal(large(letter));
      }
      expect(freeBlocks - (await paths.fs.usage()).freeBlocks).to.equal(new Set(letters.values()).size);
    });
    for (const each of [rig, ...crashes]) await checkExport(box, each);
  });
});
