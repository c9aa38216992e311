import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { MAX_INDIRECT_BLOCKS } from '../../src/ext4/indirect.js';
import { Random } from '../../src/sim/random.js';
import { useSandbox } from '../support/sandbox.js';
import { failureOf, seeded } from '../support/seed.js';
import { FEATURES, mke2fs } from './corpus.js';
import { checkImage, debugfs, withImage } from './e2fsprogs.js';

/** The logical blocks at which the map gains a level, or a new pointer block. */
const BORDERS = [0, 12, 12 + 1024, 12 + 2048, 12 + 1024 + 2 ** 20, 12 + 1024 + 2 ** 21, MAX_INDIRECT_BLOCKS - 60];

describe('a file with indirect blocks', () => {
  const box = useSandbox('mke2fs', 'tune2fs', 'debugfs', 'e2fsck');
  const withFile = (work) =>
    withImage(box.path('k.img'), async (paths) => work(paths.fs, await paths.ino('/file'), paths));
  const freeBlocks = () => withFile(async (fs) => (await fs.usage()).freeBlocks);
  beforeEach(() => {
    box.sh(`mkdir tree; touch tree/file; ${mke2fs(`${FEATURES.ext3},huge_file`, '16M', '-J size=4 -d tree')}`);
    box.sh('tune2fs -O extent k.img');
  });

  it(
    'follows a model through writes, holes and truncations at every level of its map',
    seeded(async (seed) => {
      const random = new Random(seed);
      const model = new Map();
      const forget = (from, to) =>
        [...model.keys()].filter((each) => each >= from && each < to).map((each) => model.delete(each));
      const freeBefore = await freeBlocks();
      for (const _ of range(3)) {
        await withFile(async (fs, ino) => {
          for (const _ of range(60)) {
            const first = Math.max(0, random.pick(BORDERS) + random.below(40) - 25);
            const count = 1 + random.below(30);
            const [offsetBytes, lengthBytes] = [first * 4096, count * 4096];
            if (random.chance(0.7)) {
              const data = random.bytes(lengthBytes);
              expect(await fs.write(ino, offsetBytes, data)).to.equal(lengthBytes);
              for (const index of range(count))
                model.set(first + index, data.subarray(index * 4096, (index + 1) * 4096));
            } else if (random.chance(0.85)) {
              await fs.changeSpace(ino, { action: 'punch', offsetBytes, lengthBytes, keepSize: true });
              forget(first, first + count);
            } else {
              await fs.setAttributes(ino, { sizeBytes: offsetBytes });
              forget(first, Infinity);
            }
          }
        });
        checkImage(box, 'k.img');
        await withFile(async (fs, ino) => {
          for (const block of BORDERS.flatMap((border) => range(70).map((index) => Math.max(0, border - 25 + index)))) {
            const found = Buffer.alloc(4096);
            await fs.read(ino, block * 4096, found);
            expect(found.equals(model.get(block) ?? Buffer.alloc(4096)), `block ${block}`).to.equal(true);
          }
        });
      }
      expect(debugfs(box, ['stat file'], 'k.img')).to.contain('Flags: 0x0');
      await withFile((fs, ino) => fs.setAttributes(ino, { sizeBytes: 0 }));
      expect(await freeBlocks()).to.equal(freeBefore);
    }),
  );

  it('is refused preallocation and sizes past its map, as under Linux', async () => {
    await withFile(async (fs, ino) => {
      const request = { action: 'allocate', offsetBytes: 0, lengthBytes: 8192, keepSize: false };
      expect((await failureOf(fs.changeSpace(ino, request))).code).to.equal('EOPNOTSUPP');
      expect((await failureOf(fs.write(ino, MAX_INDIRECT_BLOCKS * 4096, Buffer.from('x')))).code).to.equal('EFBIG');
      await fs.write(ino, 0, Buffer.alloc(20_000, 1));
      const zero = { action: 'zero', offsetBytes: 100, lengthBytes: 10_000, keepSize: false };
      expect((await failureOf(fs.changeSpace(ino, zero))).code).to.equal('EOPNOTSUPP');
      const found = Buffer.alloc(20_000);
      await fs.read(ino, 0, found);
      expect(found.equals(Buffer.alloc(20_000, 1)), 'what a refused call leaves').to.equal(true);
    });
  });

  it('keeps every write that was accepted when scattered ones fill the filesystem', async () => {
    const data = Buffer.alloc(4096, 'scattered ');
    const offsetOf = (index) => index * 1025 * 4096;
    let accepted = 0;
    await withFile(async (fs, ino) => {
      const fill = async () => {
        for (; ; accepted++) await fs.write(ino, offsetOf(accepted), data);
      };
      expect((await failureOf(fill())).code).to.equal('ENOSPC');
    });
    checkImage(box, 'k.img');
    expect(accepted).to.be.above(700);
    await withFile(async (fs, ino, paths) => {
      const found = Buffer.alloc(4096);
      for (const index of range(accepted)) {
        await fs.read(ino, offsetOf(index), found);
        expect(found.equals(data), `write ${index}`).to.equal(true);
      }
      await paths.remove('/file');
    });
    checkImage(box, 'k.img');
  });
});
