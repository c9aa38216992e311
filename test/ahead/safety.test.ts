import { expect } from 'chai';
import { CAPACITY_BLOCKS, ReadAhead } from '../../src/ahead/read-ahead.js';
import { blockAt, newBlocks, range } from '../../src/base/blocks.js';
import { sleep } from '../../src/base/environment.js';
import { DeviceError } from '../../src/base/errors.js';
import { Activity } from '../../src/base/idle.js';
import { readBlocks } from '../../src/device/block-device.js';
import { seededEnvironment } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { itHolds } from '../support/controls.js';
import { SEED } from '../support/seed.js';
import { contentsOf, randomTree, run, volumeWith } from './programs.js';

const WRONG_BLOCK = /^block \d+ reads wrong/;
const BLOCK_COUNT = 4 * CAPACITY_BLOCKS;

/** The read-ahead over a drive whose changes take a while to land, as they do behind a full log. */
class Trial {
  model = new Map();
  harms = [];
  versions = 0;

  constructor(seed) {
    this.clock = seededEnvironment(seed).clock;
    this.random = new Random(`trial ${seed}`);
    const drive = new SimulatedDrive(new MemoryMedium(BLOCK_COUNT), this.clock, { cacheBytes: 0 });
    const later = (change) => this.pause().then(change);
    const below = {
      blockCount: BLOCK_COUNT,
      read: (block, into) => drive.read(block, into),
      write: (block, data) => later(() => drive.write(block, data)),
      discard: (block, count) => later(() => drive.discard(block, count)),
    };
    this.drive = drive;
    this.ahead = new ReadAhead(below, new Activity(this.clock));
  }

  pause() {
    return sleep(this.clock, this.random.below(20));
  }

  /** A few scattered reads show it that the drive seeks. */
  async start() {
    for (const index of range(4)) await this.check({ start: 5000 * index, count: 1 });
    expect(this.ahead.isActive).to.equal(true);
  }

  async write({ start, count }) {
    const blocks = range(count).map(() => newBlocks().fill(`${++this.versions} `));
    await this.ahead.write(start, Buffer.concat(blocks));
    for (const [index, data] of blocks.entries()) this.model.set(start + index, data);
  }

  /** This drive reads zeros where it has discarded. */
  async discard({ start, count }) {
    await this.ahead.discard(start, count);
    for (const index of range(count)) this.model.delete(start + index);
  }

  async check({ start, count }) {
    const found = await readBlocks(this.ahead, start, count);
    for (const index of range(count)) {
      const expected = this.model.get(start + index) ?? newBlocks();
      if (!blockAt(found, index).equals(expected)) this.harms.push(`block ${start + index} reads wrong, SEED=${SEED}`);
    }
  }
}

/** Four callers each work on blocks of their own, which lie interleaved, while guesses cover everybody's. */
function mix(changes) {
  return async () => {
    const trial = new Trial(SEED);
    const { random, ahead } = trial;
    const runOf = (caller) => ({
      start: 300 * random.below(3) + 16 * random.below(2) + 4 * caller,
      count: 1 + random.below(4),
    });
    const caller = async (number) => {
      for (const _ of range(400)) {
        if (random.chance(0.5))
          ahead.expect(
            random.below(3),
            range(6).map(() => runOf(random.below(4))),
          );
        const action = random.pick([...changes, 'check', 'check', 'check']);
        await trial[action](runOf(number));
        await trial.pause();
      }
    };
    await trial.clock.run(trial.start().then(() => Promise.all(range(4).map(caller))));
    expect(ahead.stats.usedBlocks, 'the blocks that were served from memory').to.be.above(200);
    return trial.harms;
  };
}

async function badSectorInGap() {
  const trial = new Trial(1);
  const { ahead, drive, clock } = trial;
  const wanted = [100, 110, 120].map((start) => ({ start, count: 4 }));
  const work = async () => {
    await trial.start();
    for (const run of wanted) await trial.write(run);
    drive.spoil(107);
    for (const _ of range(2)) {
      ahead.expect('walk', wanted);
      for (const run of wanted) await trial.check(run);
    }
  };
  await clock.run(work());
  expect(ahead.stats.failures, 'the times that the bad sector was met').to.equal(1);
  const outcome = await clock.run(readBlocks(ahead, 107).catch((error) => error));
  if (Buffer.isBuffer(outcome)) trial.harms.push('block 107 reads wrong, where it cannot be read at all');
  else expect(outcome).to.be.instanceOf(DeviceError);
  return trial.harms;
}

describe('the read-ahead, as a cache that is never wrong,', () => {
  itHolds('serves what was last written, whenever the fetch ran', mix(['write', 'write']), [
    { without: 'change-drops-fetched', harm: WRONG_BLOCK },
    { without: 'change-waits-for-fetch', harm: WRONG_BLOCK },
    { without: 'no-fetch-during-change', harm: WRONG_BLOCK },
  ]);

  itHolds('serves nothing from before a discard', mix(['write', 'discard']));

  itHolds('serves the blocks on both sides of a bad sector, and meets it only once', badSectorInGap, [
    { without: 'failed-fetch-dropped', harm: WRONG_BLOCK },
  ]);

  it('holds no more than its capacity, however much is expected', async () => {
    const trial = new Trial(1);
    const { ahead, clock } = trial;
    await clock.run(trial.start());
    ahead.expect('walk', [{ start: 0, count: BLOCK_COUNT }]);
    for (const index of range(100)) {
      await clock.run(trial.check({ start: 200 * index, count: 1 }).then(() => sleep(clock, 50)));
      expect(ahead.stats.cachedBlocks).to.be.at.most(CAPACITY_BLOCKS);
    }
    expect(ahead.stats.fetchedBlocks).to.be.above(2 * CAPACITY_BLOCKS);
  });

  it('reads nothing more once it has stopped', async () => {
    const trial = new Trial(1);
    const { ahead, clock, drive } = trial;
    await clock.run(trial.start());
    ahead.expect('walk', [{ start: 0, count: 2000 }]);
    await clock.run(ahead.stop());
    const { reads } = drive.counters;
    ahead.expect('walk', [{ start: 3000, count: 2000 }]);
    await clock.run(sleep(clock, 1000));
    expect(drive.counters.reads).to.equal(reads);
  });
});

describe('a walk with read-ahead', () => {
  const tree = randomTree(400);
  const files = tree.filter(({ sizeBytes }) => sizeBytes !== undefined);
  let volume;
  before(async () => {
    volume = await volumeWith(tree);
  });

  /** The blocks of the drive that hold a text. */
  const blocksWith = (rig, text) =>
    [...rig.drives[0].medium.blocks].filter(([, data]) => data.includes(text)).map(([block]) => block);

  /** Reads every file. Returns those that failed or were wrong. */
  async function readAll(programs, arrange) {
    const bad = [];
    const check = async ({ ino, path }) => {
      const expected = contentsOf(path, files.find((file) => file.path === path).sizeBytes);
      const found = await programs.read(ino).catch((error) => expect(error).to.be.instanceOf(DeviceError));
      if (!Buffer.isBuffer(found) || !found.equals(expected)) bad.push(path);
    };
    await programs.walk('tree', check, arrange);
    return bad;
  }

  it('loses only the files that have bad sectors, and leaves the volume writable', async () => {
    const rig = volume.reboot();
    const victims = files
      .filter(({ sizeBytes }, index) => sizeBytes > 1000 && index % 60 === 30)
      .map(({ path }) => path);
    for (const path of victims) for (const block of blocksWith(rig, `${path} ${path} `)) rig.drives[0].spoil(block);
    const work = async (programs, { fs }) => ({ bad: await readAll(programs), isWritable: fs.isWritable });
    const { result, ahead } = await run(rig, work);
    expect(ahead.failures).to.be.above(0);
    expect(result.bad).to.have.members(victims);
    expect(result.isWritable).to.equal(true);
  });

  itHolds('is not harmed by a damaged folder that the caller passes by', async () => {
    const rig = volume.reboot();
    const order = [];
    await run(volume, (programs) => programs.walk('tree', ({ path }) => order.push(path)));
    const file = order.findLast((path) => path.split('/').length > 2 && /f\d{3}$/.test(path));
    const folder = file.replace(/\/[^/]*$/, '');
    for (const block of blocksWith(rig, file.replace(/.*\//, ''))) {
      if (!rig.drives[0].medium.blocks.get(block).includes('tree/')) rig.drives[0].flipBit(block, 8 * 4000);
    }
    const avoiding = (entries) => entries.filter(({ path }) => path !== folder);
    const work = async (programs, session) => {
      expect(await readAll(programs, avoiding)).to.deep.equal([]);
      return session.failure();
    };
    return (await run(rig, work)).result;
  }, [{ without: 'scout-passes-over-damage', harm: /^directory \d+ is damaged/ }]);

  it('sees the files that are rewritten, made and removed just ahead of it', async () => {
    const work = async (programs) => {
      const { paths, fs } = programs;
      const model = new Map(files.map(({ path, sizeBytes }) => [path, contentsOf(path, sizeBytes)]));
      const random = new Random(SEED);
      const visit = async ({ path }) => {
        const other = random.pick(files).path;
        const data = random.bytes(model.get(other).length);
        if (random.chance(0.5)) await paths.write(other, 0, data);
        else await paths.remove(other).then(() => paths.put(other, data));
        model.set(other, data);
        if (random.chance(0.2)) await fs.sync();
        expect((await paths.read(path)).equals(model.get(path)), path).to.equal(true);
      };
      await programs.walk('tree', visit);
    };
    const { ahead } = await run(volume, work);
    expect(ahead.usedBlocks).to.be.above(200);
  });
});
