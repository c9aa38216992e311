import { expect } from 'chai';
import { newBlocks, range } from '../../src/base/blocks.js';
import { readBlocks } from '../../src/device/block-device.js';
import { VirtualClock } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { failureOf } from '../support/seed.js';

const ONES = newBlocks().fill(1);

function setUp(options) {
  const clock = new VirtualClock();
  const drive = new SimulatedDrive(new MemoryMedium(40_000), clock, { cacheBytes: 4 * 4096, timed: false, ...options });
  return { clock, drive, landed: () => [...drive.medium.blocks.keys()] };
}

describe('the simulated drive', () => {
  it('takes the reference times for a seek, and for an append after a flush', async () => {
    const { clock, drive } = setUp({ timed: true });
    await clock.run(readBlocks(drive, 10_000));
    expect(clock.nowMs()).to.be.closeTo(1 + 14 * Math.sqrt(1 / 4) + 4.17 + 0.027, 0.001);
    await clock.run(drive.write(10_001, ONES).then(() => drive.sync()));
    const startMs = clock.nowMs();
    await clock.run(drive.write(10_002, newBlocks(4)).then(() => drive.sync()));
    expect(clock.nowMs() - startMs).to.be.closeTo(4.17 + 4 * 0.0273, 0.001);
  });

  it('keeps its cache through a flush only when it lies', async () => {
    for (const lying of [false, true]) {
      const { drive, landed } = setUp({ lying });
      await drive.write(5, ONES).then(() => drive.sync());
      expect(landed()).to.deep.equal(lying ? [] : [5]);
      expect(await readBlocks(drive, 5)).to.deep.equal(ONES);
    }
  });

  for (const [replacement, expected] of [
    ['lru', [20]],
    ['fifo', [10]],
    ['segmented', [10, 20, 30, 40]],
  ]) {
    it(`gives up blocks in ${replacement} order`, async () => {
      const { drive, landed } = setUp({ replacement, segments: 2 });
      for (const block of [10, 20, 30, 40, 10, 50]) await drive.write(block, ONES);
      expect(landed()).to.deep.equal(expected);
    });
  }

  it('lets a long stream pass by the cache', async () => {
    const { drive, landed } = setUp({ streamBytes: 3 * 4096 });
    for (const block of [100, ...range(5)]) await drive.write(block, ONES);
    expect(landed()).to.deep.equal([2, 3, 4]);
  });

  it('lands any subset of its cache at a power cut, some of it torn, and then fails', async () => {
    const { drive } = setUp();
    await drive.write(0, newBlocks(2).fill(1));
    const random = new Random(1);
    const outcomes = new Set(
      range(300).map(() => {
        const medium = new MemoryMedium(2);
        drive.spillOnto(medium, random);
        return [0, 1]
          .map((block) => medium.blocks.get(block))
          .map((data) => (!data ? 'old' : data.equals(ONES) ? 'new' : 'torn'))
          .join();
      }),
    );
    expect([...outcomes]).to.include.members(['old,old', 'old,new', 'new,old', 'new,new', 'torn,new']);
    drive.cutPower();
    expect((await failureOf(drive.sync())).message).to.contain('no power');
  });

  it('fails to read a bad sector, also after a power cut, until its block is written', async () => {
    const { clock, drive } = setUp();
    drive.spoil(7);
    expect((await failureOf(readBlocks(drive, 5, 4))).code).to.equal('EIO');
    await readBlocks(drive, 5, 2);
    const later = new SimulatedDrive(drive.medium.fork(), clock, { timed: false });
    await failureOf(readBlocks(later, 7));
    await later.write(7, ONES).then(() => later.sync());
    expect(await readBlocks(later, 7)).to.deep.equal(ONES);
  });

  it('fails every request while it has dropped out, and comes back with its cache unless that was lost', async () => {
    const { drive } = setUp();
    await drive.write(5, ONES);
    drive.dropOut();
    for (const request of [readBlocks(drive, 5), drive.write(6, ONES), drive.sync()]) await failureOf(request);
    drive.comeBack();
    expect(drive.cachedBytes).to.equal(4096);
    drive.dropOut({ losesCache: true });
    drive.comeBack();
    expect(drive.cachedBytes).to.equal(0);
    await drive.sync();
  });

  it('takes only overwrites once the disk of its host is full', async () => {
    const { drive, landed } = setUp();
    drive.host = { freeBlocks: 2 };
    expect((await failureOf(drive.write(5, newBlocks(3)))).code).to.equal('ENOSPC');
    await drive.write(6, ONES).then(() => drive.sync());
    expect(landed()).to.deep.equal([5, 6]);
  });
});
