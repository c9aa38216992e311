/** The times here are those of the reference disk on a virtual clock, so they are the same in every run. */
import { expect } from 'chai';
import { MIB, range } from '../../src/base/blocks.js';
import { FileType } from '../../src/ext4/inode.js';
import { Random } from '../../src/sim/random.js';
import { randomTree, run, scattered, volumeWith } from './programs.js';

const byName = (entries) => entries.sort((a, b) => (a.path < b.path ? -1 : 1));

/** How many times as fast a program is with the read-ahead. */
async function gain(volume, program) {
  const without = await run(volume, program, { readsAhead: false });
  return without.tookMs / (await run(volume, program)).tookMs;
}

describe('first reads', () => {
  describe('of a tree', () => {
    const tree = randomTree(1000);
    let volume;
    before(async () => {
      volume = await volumeWith(tree);
    });

    it('are five times as fast for tar', async () => {
      expect(await gain(volume, (programs) => programs.tar())).to.be.above(5);
    });

    it('are as fast for a program that takes the entries in an order of its own', async () => {
      const shuffled = (entries) => new Random(1).shuffled(entries);
      expect(await gain(volume, (programs) => programs.tar(shuffled))).to.be.above(5);
    });

    it('are as fast when the kernel still has the listings, and asks only for the files', async () => {
      const listThenRead = async (programs) => {
        const inos = [];
        await programs.walk('tree', ({ ino }) => inos.push(ino));
        for (const ino of inos) await programs.read(ino);
      };
      expect(await gain(volume, listThenRead)).to.be.above(5);
    });

    it('take a third of the seeks for find', async () => {
      const without = await run(volume, (programs) => programs.find(), { readsAhead: false });
      const { seeks } = await run(volume, (programs) => programs.find());
      expect(seeks).to.be.below(without.seeks / 3);
    });

    it('are five times as fast for tar when the files of a folder lie far apart', async () => {
      expect(await gain(await volumeWith(scattered(tree)), (programs) => programs.tar())).to.be.above(5);
    });

    it('fetch nothing for one listing and one file', async () => {
      const { ahead } = await run(volume, async (programs) => {
        const entries = await programs.paths.list(await programs.paths.ino('tree'));
        await programs.read(entries.find(({ type }) => type === FileType.Regular).ino);
      });
      expect(ahead.reads).to.equal(0);
    });

    it('fetch nothing from a drive that does not seek', async () => {
      const { ahead } = await run(volume, (programs) => programs.tar(), {}, { timed: false });
      expect(ahead.reads).to.equal(0);
    });
  });

  describe('of large files', () => {
    const photos = range(60).map((index) => ({ path: `tree/p${100 + index}`, sizeBytes: MIB + 9000 * index }));
    let volume;
    before(async () => {
      volume = await volumeWith([{ path: 'tree' }, ...photos, { path: 'large', sizeBytes: 128 * MIB }]);
    });

    it('keep the drive reading, across the ends of files', async () => {
      const { tookMs, readBytes, reads } = await run(volume, (programs) => programs.tar(byName));
      const totalBytes = photos.reduce((total, { sizeBytes }) => total + sizeBytes, 0);
      expect(readBytes).to.be.below(1.05 * totalBytes);
      expect(reads).to.be.below((2 * totalBytes) / MIB);
      expect(tookMs).to.be.below((1.4 * totalBytes) / 150_000);
    });

    it('cost at most 15% more when only the start of each is read', async () => {
      const heads = (programs) => programs.walk('tree', ({ ino }) => programs.read(ino, 4096));
      expect(await gain(volume, heads)).to.be.above(1 / 1.15);
    });

    it('cost at most 5% more when blocks are read at random', async () => {
      const readAtRandom = async ({ paths, fs }) => {
        const random = new Random(1);
        const ino = await paths.ino('large');
        for (const _ of range(1000)) await fs.read(ino, 4096 * random.below(128 * 256), Buffer.alloc(4096));
      };
      expect(await gain(volume, readAtRandom)).to.be.above(1 / 1.05);
    });

    it('of two streams at once take a quarter of the seeks', async () => {
      const twoStreams = async (programs) => {
        const half = async (from) => {
          for (const { path } of photos.slice(from, from + 30)) await programs.read(await programs.paths.ino(path));
        };
        await Promise.all([programs.read(await programs.paths.ino('large'), 40 * MIB), half(0)]);
      };
      const without = await run(volume, twoStreams, { readsAhead: false });
      expect((await run(volume, twoStreams)).seeks).to.be.below(without.seeks / 4);
    });
  });

  it('cost at most a third more when nearly every guess misses', async () => {
    const files = range(1200).map((index) => ({ path: `tree/f${index}`, sizeBytes: 100_000 }));
    const volume = await volumeWith([{ path: 'tree' }, ...files]);
    const everyTenth = (entries) => entries.filter((_, index) => index % 10 === 0);
    expect(await gain(volume, (programs) => programs.tar(everyTenth))).to.be.above(0.75);
  });
});
