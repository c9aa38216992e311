/** What becomes of written data between `write` and the drive, in a simulation that can cut the power. */
import { expect } from 'chai';
import { BLOCK_BYTES, MIB, range } from '../../src/base/blocks.js';
import { DeviceError } from '../../src/base/errors.js';
import { FileData } from '../../src/fs/file-data.js';
import { Random } from '../../src/sim/random.js';
import { Harness, Tally } from '../crash/harness.js';
import { Model } from '../crash/model.js';
import { configOf } from '../crash/workloads.js';
import { itHolds } from '../support/controls.js';
import { Paths, Rig } from '../support/rig.js';
import { failureOf, SEED } from '../support/seed.js';

const OLD = Buffer.alloc(5000, 'old ');
const NEW = Buffer.alloc(9000, 'new ');
const LARGE = { dataBlocks: 3 * 32768, blocksPerGroup: 32768, logBlocks: 1024 };

/** Starts with `/conf` and `/other`, and returns what `/conf` holds after `work` and a power cut. */
async function confAfterCut(work, options = {}) {
  const rig = await Rig.format();
  await rig.with((paths) => paths.put('/conf', OLD).then(() => paths.create('/other')));
  const crashed = await rig.run(async () => {
    const session = await rig.mount(options);
    await work(new Paths(session.fs), rig, session);
    const cut = rig.afterCrash();
    await session.abandon();
    return cut;
  });
  return crashed.with((paths) => paths.read('/conf'));
}

const harmTo = (found) => (found.equals(NEW) ? [] : `the file has ${found.length} bytes, and not the new ones`);
const EMPTY = /^the file has 0 bytes/;
const STILL_OLD = /^the file has 5000 bytes/;
const syncOther = async (paths) => paths.fs.sync(await paths.ino('/other'));

async function extentsOf(paths, path) {
  await paths.fs.sync();
  return new FileData(paths.fs.core, await paths.ino(path)).run((_, tree) => {
    const extents = [];
    for (let next = tree.from(0); next; next = tree.from(next.logical + next.count)) extents.push(next);
    return extents;
  });
}

describe('held data', () => {
  itHolds(
    'survives a power cut after its fsync',
    async () =>
      harmTo(
        await confAfterCut(async (paths) => {
          await paths.write('/conf', 0, NEW);
          await paths.fs.sync(await paths.ino('/conf'));
        }),
      ),
    [{ without: 'fsync-places-data', harm: STILL_OLD }],
  );

  itHolds('survives one after commit= seconds, however often other files are synced', async () => {
    const work = async (paths, rig) => {
      await paths.write('/conf', 0, NEW);
      for (const index of range(21)) {
        await rig.sleep(100);
        await paths.write('/other', index, Buffer.from('x'));
        await syncOther(paths);
      }
    };
    return harmTo(await confAfterCut(work, { commitMs: 2000 }));
  }, [{ without: 'timer-places-data', harm: STILL_OLD }]);

  itHolds(
    'is placed before its file replaces another by rename',
    async () =>
      harmTo(
        await confAfterCut(async (paths) => {
          await paths.put('/tmp', NEW);
          await paths.rename('/tmp', '/conf');
          await syncOther(paths);
        }),
      ),
    [{ without: 'rename-places-data', harm: EMPTY }],
  );

  const COMMITS = {
    "another file's fsync": syncOther,
    'a commit that takes a later change': async (paths) => {
      await paths.mkdir('/later');
      await paths.fs.core.journal.sync();
    },
  };
  for (const [name, commit] of Object.entries(COMMITS)) {
    itHolds(
      `is placed before ${name}, when its file was truncated and written again`,
      async () =>
        harmTo(
          await confAfterCut(async (paths) => {
            await paths.truncate('/conf', 0);
            await paths.write('/conf', 0, NEW);
            await commit(paths);
          }),
        ),
      [{ without: 'rewrite-places-data', harm: EMPTY }],
    );
  }

  itHolds('is never behind the size, wherever the power is cut while memory is short', async () => {
    const config = configOf('honest');
    const tally = new Tally();
    const random = new Random(SEED);
    const rig = await Rig.format(config.shape, config.drive, SEED);
    const model = new Model('/w');
    const harness = new Harness(config, tally, `seed=${SEED}`, { recoveryShare: 0, stopsAtFailure: true });
    const paths = ['/a', '/b', '/c'];
    await rig.with((mounted) => mounted.mkdir('/w'));
    const work = async (mounted) => {
      for (const path of paths) await model.perform(mounted, { kind: 'create', path });
      harness.watch(rig, [model], () => String(random.below(2 ** 30)));
      for (const index of range(24)) {
        const data = random.bytes(1 + random.below(30_000));
        const kind = random.pick(['append', 'append', 'write']);
        await model.perform(mounted, { kind, path: random.pick(paths), offset: random.below(150_000), data });
        if (index % 8 === 7) await model.fsync(mounted, random.pick(paths));
      }
    };
    await rig.with(work, { ...config.mount, heldBlocks: 60, transactionBlocks: 1 });
    await harness.verifyAll();
    return tally.failures;
  }, [{ without: 'size-follows-data', harm: /: lost: \/w is in no allowed state$/ }]);

  it("stays in memory through another file's fsync, and costs no I/O if its file is deleted", async () => {
    const rig = await Rig.format();
    const marker = Buffer.alloc(BLOCK_BYTES, 'never stored ');
    await rig.with(async (paths) => {
      const before = await paths.fs.usage();
      await paths.put('/temporary', Buffer.concat(range(100).map(() => marker)));
      await paths.fs.sync(await paths.put('/other', NEW));
      expect(paths.fs.stats.heldBlocks).to.equal(100);
      await paths.remove('/temporary').then(() => paths.remove('/other'));
      expect(await paths.fs.usage()).to.deep.equal(before);
    });
    expect([...rig.reboot().drives[0].medium.blocks.values()].some((block) => block.equals(marker))).to.equal(false);
  });

  it('counts at once in the size, the block count, the free space and the holes', async () => {
    await (await Rig.format()).with(async (paths) => {
      const ino = await paths.create('/file');
      const { availableBlocks } = await paths.fs.usage();
      for (const block of [3, 4, 9]) await paths.fs.write(ino, block * BLOCK_BYTES, Buffer.alloc(BLOCK_BYTES, 1));
      const look = async () => {
        const { sizeBytes, sectors } = await paths.fs.attributes(ino);
        const seeks = [
          [0, 'data'],
          [3, 'hole'],
          [5, 'data'],
          [9, 'hole'],
          [1, 'hole'],
        ];
        const found = await Promise.all(seeks.map(([block, what]) => paths.fs.seek(ino, block * BLOCK_BYTES, what)));
        const taken = availableBlocks - (await paths.fs.usage()).availableBlocks;
        return { sizeBytes, sectors, taken, found: found.map((bytes) => bytes / BLOCK_BYTES) };
      };
      const expected = { sizeBytes: 10 * BLOCK_BYTES, sectors: 24, taken: 3, found: [3, 5, 9, 10, 1] };
      expect(await look()).to.deep.equal(expected);
      await paths.fs.sync();
      expect(await look()).to.deep.equal(expected);
    });
  });

  itHolds(
    'completes a part of a block from what was written last',
    async () =>
      (await Rig.format()).with(async (paths) => {
        const ino = await paths.put('/file', Buffer.from('stale'));
        await paths.fs.sync();
        await paths.fs.write(ino, 0, Buffer.alloc(MIB, 'f'));
        await paths.fs.sync();
        await paths.fs.write(ino, 0, Buffer.from('F'));
        return (await paths.read('/file')).toString('latin1', 0, 5) === 'Fffff' ? [] : 'old bytes came back';
      }),
    [{ without: 'writes-forget-recent', harm: /^old bytes came back$/ }],
  );

  it('appends to a file that was just synced without reading it', async () => {
    const rig = await Rig.format();
    await rig.with(async (paths, { volume }) => {
      const ino = await paths.put('/log', NEW);
      await paths.fs.sync();
      await volume.dcd.drain();
      const { reads } = rig.drives[0].counters;
      await paths.fs.write(ino, NEW.length, NEW);
      expect(rig.drives[0].counters.reads).to.equal(reads);
    });
  });

  it('keeps the blocks that the kernel lacks through a sweep, however many files come and go afterwards', async () => {
    const rig = await Rig.format(LARGE);
    await rig.with(async (paths, { volume }) => {
      const ino = await paths.put('/mail', OLD);
      await paths.fs.write(ino, OLD.length, NEW);
      await paths.put('/bulk', Buffer.alloc(MIB));
      await paths.fs.sync();
      for (const _ of range(60)) {
        const names = range(16).map((index) => `/brief${index}`);
        for (const name of names) await paths.fs.sync(await paths.put(name, Buffer.alloc(15 * BLOCK_BYTES)));
        for (const name of names) await paths.remove(name);
        await rig.sleep(20);
      }
      await volume.dcd.drain();
      const { reads } = rig.drives[0].counters;
      const [joint, tail] = [Buffer.alloc(BLOCK_BYTES), Buffer.alloc(BLOCK_BYTES)];
      await paths.fs.read(ino, BLOCK_BYTES, joint, { keepsAtime: true });
      const tailBytes = await paths.fs.read(ino, 3 * BLOCK_BYTES, tail, { keepsAtime: true });
      const whole = Buffer.concat([OLD, NEW]);
      expect(joint).to.deep.equal(whole.subarray(BLOCK_BYTES, 2 * BLOCK_BYTES));
      expect(tail.subarray(0, tailBytes)).to.deep.equal(whole.subarray(3 * BLOCK_BYTES));
      expect(rig.drives[0].counters.reads).to.equal(reads);
    });
  });

  it('changes a part of a block that the kernel has cached without reading it again', async () => {
    const rig = await Rig.format();
    await rig.with((paths) => paths.put('/table', Buffer.alloc(MIB, 'o')));
    await rig.with(async (paths) => {
      const ino = await paths.ino('/table');
      await paths.fs.read(ino, 0, Buffer.alloc(MIB), { isCachedAbove: true });
      const { reads } = rig.drives[0].counters;
      await paths.fs.write(ino, 99 * BLOCK_BYTES - 1, Buffer.from('nn'));
      expect(rig.drives[0].counters.reads).to.equal(reads);
    });
    const found = await rig.with((paths) => paths.read('/table'));
    expect(found.equals(Buffer.alloc(MIB, 'o').fill('n', 99 * BLOCK_BYTES - 1, 99 * BLOCK_BYTES + 1))).to.equal(true);
  });

  it('stays within its limit with 1,000 writers that are faster than the drive, and lets them in evenly', async () => {
    const rig = await Rig.format(LARGE, { timed: true, cacheBytes: 2 * MIB });
    const heldBlocks = 1024;
    const piece = Buffer.alloc(2 * BLOCK_BYTES, 7);
    await rig.with(
      async (paths) => {
        const inos = [];
        for (const index of range(1000)) inos.push(await paths.create(`/${index}`));
        const seen = { mostBlocks: 0, longestGapMs: 0, lastMs: rig.environment.clock.nowMs() };
        const write = async (ino) => {
          for (const index of range(6)) {
            expect(await paths.fs.write(ino, index * piece.length, piece)).to.equal(piece.length);
            const nowMs = rig.environment.clock.nowMs();
            seen.mostBlocks = Math.max(seen.mostBlocks, paths.fs.stats.heldBlocks);
            seen.longestGapMs = Math.max(seen.longestGapMs, nowMs - seen.lastMs);
            seen.lastMs = nowMs;
          }
        };
        await Promise.all(inos.map(write));
        expect(seen.mostBlocks).to.be.within(heldBlocks / 2, heldBlocks + 2);
        expect(seen.longestGapMs, "on the simulation's clock").to.be.below(1000);
      },
      { heldBlocks },
    );
  });

  it('is still stored after the volume has turned read-only for damage elsewhere', async () => {
    const rig = await Rig.format();
    await rig.with(async (paths) => {
      await paths.put('/conf', NEW);
      paths.fs.turnReadOnly();
      expect((await failureOf(paths.write('/conf', 0, OLD))).code).to.equal('EROFS');
    });
    expect(await rig.with((paths) => paths.read('/conf'))).to.deep.equal(NEW);
  });

  it('fails its fsync and wakes every waiting writer when the drive fails', async () => {
    const rig = await Rig.format(LARGE);
    await rig.run(async () => {
      const session = await rig.mount({ heldBlocks: 256 });
      const ino = await new Paths(session.fs).put('/file', NEW);
      rig.drives[0].dropOut({ losesCache: true });
      expect(await session.fs.write(ino, NEW.length, Buffer.alloc(40 * MIB))).to.be.below(40 * MIB);
      expect(await failureOf(session.fs.sync(ino))).to.be.instanceOf(DeviceError);
      expect(session.fs.isWritable).to.equal(false);
      await session.abandon();
    });
  });

  it('lets a bad sector cost only the calls that need it, and heals it without a read', async () => {
    const rig = await Rig.format();
    const block = Buffer.alloc(BLOCK_BYTES, 'healed');
    const [{ physical }] = await rig.with(async (paths, { volume }) => {
      await paths.put('/file', Buffer.alloc(3 * BLOCK_BYTES, 1));
      const extents = await extentsOf(paths, '/file');
      await volume.dcd.drain();
      return extents;
    });
    const spoiled = rig.reboot();
    for (const index of [1, 2]) spoiled.drives[0].spoil(rig.label.data.start + physical + index);
    await spoiled.with(
      async (paths) => {
        expect(await failureOf(paths.write('/file', BLOCK_BYTES + 1, Buffer.from('x')))).to.be.instanceOf(DeviceError);
        await paths.truncate('/file', 2 * BLOCK_BYTES + 9);
        await paths.truncate('/file', 2 * BLOCK_BYTES);
        await paths.write('/file', BLOCK_BYTES, block);
        expect((await paths.read('/file')).subarray(BLOCK_BYTES)).to.deep.equal(block);
        expect(paths.fs.isWritable).to.equal(true);
      },
      { noDcd: true },
    );
    expect((await spoiled.with((paths) => paths.read('/file'))).subarray(BLOCK_BYTES)).to.deep.equal(block);
  });

  it("gives a folder's files neighbouring blocks, in whatever order the folders were written", async () => {
    await (await Rig.format()).with(async (paths) => {
      for (const folder of ['/a', '/b']) await paths.mkdir(folder);
      for (const index of range(40)) await paths.put(`/${'ab'[index % 2]}/${index}`, NEW);
      const starts = [];
      for (const index of range(20)) starts.push((await extentsOf(paths, `/a/${2 * index}`))[0].physical);
      expect(starts).to.deep.equal(range(20).map((index) => starts[0] + 3 * index));
    });
  });

  // Linux needs at least one extent for each, so this is within twice its count whatever its memory allows.
  const PIECES = range(256);
  const ORDERS = {
    backwards: PIECES.toReversed().map((index) => ['/0', index]),
    'in random pieces': new Random(SEED).shuffled(PIECES).map((index) => ['/0', index]),
    'beside three others': PIECES.flatMap((index) => range(4).map((file) => [`/${file}`, index])),
  };
  for (const [name, order] of Object.entries(ORDERS)) {
    it(`gives a file of 64 MiB that is written ${name} at most two extents`, async () => {
      const rig = await Rig.format({ ...LARGE, dataBlocks: 7 * 32768 });
      const piece = Buffer.alloc(MIB / 4);
      await rig.with(async (paths) => {
        const files = [...new Set(order.map(([path]) => path))];
        for (const path of files) await paths.create(path);
        for (const [path, index] of order) await paths.write(path, index * piece.length, piece);
        for (const path of files) expect((await extentsOf(paths, path)).length, path).to.be.within(1, 2);
      });
    });
  }
});

describe('a read that does not wait', () => {
  const DATA = new Random('held').bytes(3 * BLOCK_BYTES + 100);
  const tryRead = (paths, ino, offsetBytes, lengthBytes, options) => {
    const into = Buffer.alloc(lengthBytes);
    const readBytes = paths.fs.tryRead(ino, offsetBytes, into, options);
    return readBytes === undefined ? undefined : into.subarray(0, readBytes);
  };

  it('gives held bytes up to the end of the file, and leaves holes and stored blocks to the other form', async () => {
    await (await Rig.format()).with(async (paths) => {
      const ino = await paths.put('/file', DATA);
      expect(tryRead(paths, ino, BLOCK_BYTES, 8 * BLOCK_BYTES)).to.deep.equal(DATA.subarray(BLOCK_BYTES));
      expect(tryRead(paths, ino, 1, BLOCK_BYTES), 'not at the start of a block').to.equal(undefined);
      await paths.fs.sync();
      await paths.write('/file', 0, Buffer.alloc(BLOCK_BYTES, 'n'));
      await paths.write('/file', 2 * BLOCK_BYTES, Buffer.alloc(BLOCK_BYTES, 'n'));
      expect(tryRead(paths, ino, 0, BLOCK_BYTES)).to.deep.equal(Buffer.alloc(BLOCK_BYTES, 'n'));
      expect(tryRead(paths, ino, 0, 3 * BLOCK_BYTES), 'across a stored block').to.equal(undefined);
      const sparse = await paths.create('/sparse');
      await paths.write('/sparse', BLOCK_BYTES, DATA);
      expect(tryRead(paths, sparse, 0, 2 * BLOCK_BYTES), 'across a hole').to.equal(undefined);
    });
  });

  it('updates the access time, unless it is asked not to', async () => {
    const rig = await Rig.format();
    await rig.with(async (paths) => {
      const ino = await paths.put('/file', DATA);
      const { atime } = await paths.fs.attributes(ino);
      await rig.sleep(1000);
      tryRead(paths, ino, 0, BLOCK_BYTES, { keepsAtime: true });
      expect((await paths.fs.attributes(ino)).atime).to.deep.equal(atime);
      tryRead(paths, ino, 0, BLOCK_BYTES);
      expect((await paths.fs.attributes(ino)).atime.sec).to.equal(atime.sec + 1);
    });
  });
});
