import { expect } from 'chai';
import { newBlocks, range } from '../../src/base/blocks.js';
import { Cce } from '../../src/cce/cce.js';
import { readBlocks } from '../../src/device/block-device.js';
import { WriteQueue } from '../../src/device/write-queue.js';
import { seededEnvironment } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { readRoster } from '../../src/volume/roster.js';
import { itHolds } from '../support/controls.js';
import { Rig } from '../support/rig.js';
import { SEED } from '../support/seed.js';

const LAZY = { discreet: 'lazy', commitMs: 1000 };
const ROOMY = { logBlocks: 2048, dataBlocks: 6000 };

/** A new rig on what a cut leaves if nothing in the caches lands. */
const afterWorstCut = (rig) =>
  rig.successor(
    rig.drives.map(({ medium }) => medium.fork()),
    {},
    1,
  );

const evictionsOf = (volume) => volume.members.stats.cce.count;

async function lyingCce(cache, workload) {
  const environment = seededEnvironment(1);
  const drive = new SimulatedDrive(new MemoryMedium(4000), environment.clock, { lying: true, ...cache });
  const cce = new Cce(new WriteQueue(drive, 64), { start: 3000, count: 1000 }, workload, environment);
  await environment.clock.run(cce.sync());
  return { clock: environment.clock, drive, cce };
}

/** Goes on appending behind a record during its eviction, as the log does. */
async function appendsDuringEviction() {
  const cache = { cacheBytes: 128 * 4096, replacement: 'segmented', segments: 4 };
  const { clock, drive, cce } = await lyingCce(cache, { count: 6, blocksEach: 40 });
  await cce.write(0, newBlocks().fill(1));
  const appends = [];
  drive.onChange = (block) => block >= 3000 && appends.push(cce.write(1 + appends.length, newBlocks()));
  await clock.run(cce.sync());
  return drive.medium.blocks.has(0) ? undefined : 'the record is not on the medium';
}

/** Marks the cache amid appends, scattered writes, reads and discards. Returns how many marks real writes passed. */
async function passesMarks(onFalsePass) {
  let passed = 0;
  for (const replacement of ['lru', 'fifo', 'segmented']) {
    const random = new Random(`${replacement} ${SEED}`);
    const { clock, drive, cce } = await lyingCce(
      { cacheBytes: 16 * 4096, replacement, segments: 2, timed: false },
      { count: 1, blocksEach: 16 },
    );
    const stamps = new Map();
    let [head, stamp] = [100, 0];
    const write = async (block) => {
      stamps.set(block, ++stamp);
      const data = newBlocks();
      data.writeUInt32LE(stamp);
      await cce.write(block, data);
    };
    const round = async () => {
      await write(head++);
      const [marked, markedHead] = [new Map(stamps), head - 1];
      const isPassed = cce.mark();
      const readShare = random.pick([0, 0, 0.3]);
      for (const _ of range(random.below(70))) {
        await write(random.chance(0.95) ? head++ : random.below(50));
        if (random.chance(readShare)) await readBlocks(cce, markedHead);
        await cce.sync('flush-only');
      }
      if (!(await isPassed())) return;
      passed++;
      const isLeft = ([block, wanted]) => !(drive.medium.blocks.get(block)?.readUInt32LE() >= wanted);
      if ([...marked].some(isLeft)) onFalsePass();
    };
    for (const _ of range(40)) await clock.run(round());
  }
  return passed;
}

describe('lazy eviction', () => {
  itHolds('evicts a record although the next one is appended meanwhile', appendsDuringEviction, [
    { without: 'neighbours-rest', harm: /^the record is not on the medium$/ },
  ]);

  const FALSE_PASS = /^a marked write is still in the cache$/;
  itHolds('counts real writes only where they have pushed the marked ones out', async () => {
    let harm: string | undefined;
    const passed = await passesMarks(() => {
      harm = 'a marked write is still in the cache';
    });
    expect(passed).to.be.above(3);
    return harm;
  }, [
    { without: 'enough-real-writes', harm: FALSE_PASS },
    { without: 'renewal-restarts-count', harm: FALSE_PASS },
  ]);

  /** Appends and fsyncs `count` times with pauses, and returns the evictions that that took. */
  async function evictionsFor({ count, pauseMs, sizeBytes = 100, shape = ROOMY, options = LAZY }) {
    const rig = await Rig.format(shape, { lying: true, timed: true });
    return rig.with(async (paths, { volume }) => {
      const ino = await paths.create('/f');
      await rig.sleep(10_000);
      const before = evictionsOf(volume);
      for (const index of range(count)) {
        await paths.fs.write(ino, index * sizeBytes, Buffer.alloc(sizeBytes, 1));
        await paths.fs.sync(ino);
        await rig.sleep(pauseMs);
      }
      const busy = evictionsOf(volume) - before;
      await rig.sleep(10_000);
      const settled = evictionsOf(volume);
      await rig.sleep(3_600_000);
      return { busy, idle: evictionsOf(volume) - settled, spared: volume.dcd?.stats.sparedEvictions };
    }, options);
  }

  it('takes none for an fsync, one for each commit interval with changes, and none when idle', async () => {
    const shape = { ...ROOMY, workload: { count: 2, blocksEach: 16 } };
    expect(await evictionsFor({ count: 20, pauseMs: 10, shape })).to.include({ busy: 0, idle: 0 });
    expect(await evictionsFor({ count: 5, pauseMs: 3000, shape })).to.include({ busy: 5, idle: 0 });
    expect(await evictionsFor({ count: 20, pauseMs: 260, shape })).to.include({ busy: 5, idle: 0 });
  });

  it('takes none while real writes do its work', async () => {
    const { busy, spared } = await evictionsFor({ count: 100, pauseMs: 20, sizeBytes: 8192 });
    expect(busy).to.equal(0);
    expect(spared).to.be.above(2);
  });

  it('takes one for each fsync, or more, without the log', async () => {
    const { busy, idle } = await evictionsFor({ count: 5, pauseMs: 10, options: { ...LAZY, noDcd: true } });
    expect([busy >= 5, idle]).to.deep.equal([true, 0]);
  });

  /** One program writes numbered files all the time. Returns the age of the oldest change that a cut ever lost. */
  async function oldestLoss(workload, { syncs }) {
    const rig = await Rig.format(
      { ...ROOMY, workload, zoneBlocks: 2 * workload.count * (workload.blocksEach + 1) },
      { lying: true, timed: true },
    );
    const { clock } = rig.environment;
    const [madeMs, cuts] = [[], []];
    const work = async (paths, { volume }) => {
      const before = { ...volume.members.stats.cce };
      const endMs = clock.nowMs() + 6000;
      const write = async () => {
        while (clock.nowMs() < endMs) {
          const ino = await paths.create(`/${madeMs.length}`);
          madeMs.push(clock.nowMs());
          if (syncs) await paths.fs.sync(ino);
          await rig.sleep(70);
        }
      };
      const cut = async () => {
        while (clock.nowMs() < endMs) await rig.sleep(290).then(() => cuts.push([clock.nowMs(), afterWorstCut(rig)]));
      };
      await Promise.all([write(), cut()]);
      const { count, totalMs } = volume.members.stats.cce;
      return (totalMs - before.totalMs) / (count - before.count);
    };
    const evictionMs = await rig.with(work, LAZY);
    const ages = [];
    for (const [cutMs, crashed] of cuts) {
      const kept = await crashed.with(
        async (paths) => (await paths.list(2)).filter(({ name }) => /^\d/.test(name)).length,
      );
      ages.push(cutMs - (madeMs[kept] ?? Infinity));
    }
    return { evictionMs, ageMs: Math.max(...ages), files: madeMs.length };
  }

  for (const [what, workload] of [
    ['quick', { count: 3, blocksEach: 8 }],
    ['longer than the commit interval', { count: 300, blocksEach: 1 }],
  ]) {
    const writesAllTheTime = async () => {
      const harms = [];
      for (const syncs of [true, false]) {
        const { evictionMs, ageMs, files } = await oldestLoss(workload, { syncs });
        // The commit that comes before the eviction takes a few seeks.
        if (ageMs > LAZY.commitMs + evictionMs + 100) harms.push(`a change of ${Math.round(ageMs)} ms ago is lost`);
        if (files < 25) harms.push('the writer starves');
      }
      return harms;
    };
    const controls =
      what === 'quick'
        ? []
        : [{ without: 'changes-wait-for-eviction', harm: /^the writer starves$|^a change of \d+ ms ago is lost$/ }];
    itHolds(
      `keeps to the commit interval and one eviction, and lets writers on, when that is ${what}`,
      writesAllTheTime,
      controls,
    );
  }

  it('does not destage the files that were deleted since the last commit', async () => {
    const rig = await Rig.format({ ...ROOMY, workload: { count: 1, blocksEach: 8 } });
    const churn = async (paths, { volume }) => {
      for (const index of range(600)) {
        const ino = await paths.put(`/${index}`, Buffer.alloc(10_000, 1));
        await paths.create('/lock');
        await paths.fs.write(ino, 10_000, Buffer.alloc(5000, 2));
        for (const name of ['/lock', `/${index}`]) await paths.remove(name);
        await rig.sleep(1);
      }
      return volume.dcd.stats;
    };
    const { appendedBlocks, destagedBlocks } = await rig.with(churn, { ...LAZY, commitMs: 600_000 });
    expect(appendedBlocks).to.be.above(0.75 * ROOMY.logBlocks);
    expect(destagedBlocks).to.be.below(appendedBlocks / 20);
  });

  const BIG_CACHE = [
    { workload: { count: 1, blocksEach: 300 }, zoneBlocks: 602 },
    { lying: true, cacheBytes: 256 * 4096 },
  ];

  const unmounts = async () => {
    const rig = await Rig.format(...BIG_CACHE);
    await rig.with((paths) => paths.create('/f'), { ...LAZY, noOdsc: true });
    return (await afterWorstCut(rig).with((paths) => paths.stat('/f'))) ? undefined : 'the file is lost';
  };
  itHolds('leaves nothing in the cache at an unmount', unmounts, [
    { without: ['close-evicts', 'label-evicts'], harm: /^the file is lost$/ },
  ]);

  const updatesLabel = async () => {
    const rig = await Rig.format(...BIG_CACHE);
    const crashed = await rig.with(
      (_, { volume }) => volume.members.update({ name: 'new' }).then(() => afterWorstCut(rig)),
      LAZY,
    );
    return (await readRoster(crashed.named)).shared.name === 'new' ? undefined : 'the label is old';
  };
  itHolds('evicts for a change of the label', updatesLabel, [{ without: 'label-evicts', harm: /^the label is old$/ }]);

  const destagesToStripes = async () => {
    const rig = await Rig.format({ ...BIG_CACHE[0], driveCount: 4, dataBlocks: 1800 }, BIG_CACHE[1]);
    const data = Buffer.alloc(20_000, 1);
    const work = async (paths, { volume }) => {
      await paths.put('/f', data);
      await paths.fs.sync();
      await volume.dcd.drain();
      const { controls, geometry } = volume.tiers;
      const stripes = (await controls.map(0, geometry.logicalStripes)).map(({ stripe }) => stripe);
      await controls.migrate(stripes, 'raid5');
      await controls.sync();
      return afterWorstCut(rig);
    };
    const crashed = await rig.with(work, LAZY);
    const { raid1Stripes } = await crashed.run(async () => {
      const volume = await crashed.openVolume({ readOnly: true });
      return volume.tiers.stripes.map.header;
    });
    return raid1Stripes === 0 ? undefined : 'the map is old';
  };
  itHolds('evicts for a commit of the stripe map', destagesToStripes, [
    { without: 'map-evicts', harm: /^the map is old$/ },
  ]);
});
