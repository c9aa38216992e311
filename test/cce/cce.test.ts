import { deflateSync } from 'node:zlib';
import { expect } from 'chai';
import { newBlocks, overlaps, range } from '../../src/base/blocks.js';
import { Cce } from '../../src/cce/cce.js';
import { formatWorkload, PROFILE_NAMES, parseWorkload, profileWorkload } from '../../src/cce/workload.js';
import { seededEnvironment } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { itHolds } from '../support/controls.js';
import { Rig } from '../support/rig.js';
import { rewritesDuringEviction, singleWrite } from './scenarios.js';

async function setUp(workload) {
  const environment = seededEnvironment(1);
  const drive = new SimulatedDrive(new MemoryMedium(1000), environment.clock, {
    lying: true,
    cacheBytes: 16 * 4096,
    timed: false,
  });
  const cce = new Cce(drive, { start: 100, count: 400 }, workload, environment);
  await cce.sync();
  const writes = [];
  drive.onChange = (start, count) => start >= 100 && writes.push({ start, count });
  return { drive, cce, writes };
}

/** Mounts on a lying drive, and counts the CCEs that `work` causes by the flushzone writes that reach the drive. */
async function ccesOf(options, work) {
  const rig = await Rig.format({ logBlocks: 1024 }, { lying: true, timed: true });
  let count = 0;
  return rig.with(async (paths) => {
    await paths.put('/first', Buffer.alloc(5000, 1));
    await paths.fs.sync();
    await rig.sleep(10_000);
    rig.drives[0].onChange = (start) => {
      count += Number(overlaps(rig.label.flushzone, start, 1));
    };
    await work(paths, rig);
    return count;
  }, options);
}

describe('CCE', () => {
  const FALSE_SYNC = /^write \d+ of block \d+ is not on the medium$/;

  itHolds('evicts a block that is written again during its eviction', rewritesDuringEviction, [
    { without: 'targets-rest', harm: FALSE_SYNC },
  ]);

  itHolds('evicts every time with one write of just the size of the cache', singleWrite, [
    { without: 'places-rotate', harm: FALSE_SYNC },
  ]);

  it('writes incompressible data that differs each time, at scattered places that do not touch', async () => {
    const { drive, cce, writes } = await setUp({ count: 8, blocksEach: 3 });
    for (const _ of range(2)) await cce.write(0, newBlocks()).then(() => cce.sync());
    expect(writes).to.have.length(16);
    const starts = writes.map(({ start }) => start).sort((a, b) => a - b);
    expect(starts.slice(1).every((start, index) => start > starts[index] + 3)).to.equal(true);
    drive.writeBack();
    const noise = Buffer.concat(starts.map((start) => drive.medium.blocks.get(start)));
    expect(deflateSync(noise).length).to.be.at.least(noise.length);
  });

  it('counts later writes toward a single sequential write, and only toward that', async () => {
    for (const [workload, expectedBlocks] of [
      [{ count: 1, blocksEach: 20 }, 8],
      [{ count: 2, blocksEach: 10 }, 20],
    ]) {
      const { drive, cce, writes } = await setUp(workload);
      await cce.write(0, newBlocks().fill(1));
      const flush = drive.sync.bind(drive);
      drive.sync = async () => {
        drive.sync = flush;
        await cce.write(10, newBlocks(12));
      };
      await cce.sync();
      expect(writes.reduce((total, { count }) => total + count, 0)).to.equal(expectedBlocks);
      expect(drive.medium.blocks.get(0)?.[0]).to.equal(1);
    }
  });

  const appendAndSync = (paths) => paths.write('/first', 5000, Buffer.alloc(9000, 2)).then(() => paths.fs.sync());
  const fiveFsyncs = async (paths, rig) => {
    for (const index of range(5))
      await paths.write('/first', 8192 * (index + 1), Buffer.alloc(8192, 2)).then(() => paths.fs.sync());
    await rig.sleep(100);
  };

  it('costs a small fsync one CCE, in either data mode', async () => {
    for (const journalsData of [false, true])
      expect(await ccesOf({ discreet: 'on', journalsData }, appendAndSync)).to.equal(1);
  });

  it('shares one CCE among concurrent fsyncs', async () => {
    const sixteen = async (paths) => {
      await Promise.all(range(16).map((index) => paths.put(`/f${index}`, Buffer.alloc(4096, index))));
      await Promise.all(range(16).map(() => paths.fs.sync()));
    };
    expect(await ccesOf({ discreet: 'on' }, sixteen)).to.equal(1);
  });

  it('takes none while idle and clean, none for an fsync with nothing to do, and none without discreet', async () => {
    expect(await ccesOf({ discreet: 'on' }, (paths, rig) => rig.sleep(3_600_000).then(() => paths.fs.sync()))).to.equal(
      0,
    );
    expect(await ccesOf({}, appendAndSync)).to.equal(0);
  });

  it("performs the paper's four ordering points for each fsync with strict and nodcd, and three with data journaling", async () => {
    expect(await ccesOf({ discreet: 'strict', noDcd: true }, fiveFsyncs)).to.equal(4 * 5);
    expect(await ccesOf({ discreet: 'strict', noDcd: true, journalsData: true }, fiveFsyncs)).to.equal(3 * 5);
  });

  it("has the paper's nine workloads, rounded up to blocks", () => {
    const expected = '1x2440K 1x11264K 128x392K 512x256K 1792x12K 256x4K 256x124K 128x136K 128x296K';
    expect(PROFILE_NAMES.map((name) => formatWorkload(profileWorkload(name))).join(' ')).to.equal(expected);
  });

  it('reads a workload as people type it', () => {
    for (const typed of ['16x1M', '16X1m', '16 x 1 MiB', '16×1024K', '16*1M'])
      expect(parseWorkload(typed)).to.deep.equal({ count: 16, blocksEach: 256 });
    for (const typed of ['', '1M', 'x1M', '0x1M', '1x0', '1.5x1M', '4x1G'])
      expect(() => parseWorkload(typed), typed).to.throw();
  });
});
