import { expect } from 'chai';
import fc from 'fast-check';
import { newBlocks, range } from '../../src/base/blocks.js';
import { sleep } from '../../src/base/environment.js';
import { readBlocks } from '../../src/device/block-device.js';
import { WriteQueue } from '../../src/device/write-queue.js';
import { VirtualClock } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { itHolds } from '../support/controls.js';
import { failureOf, SEED } from '../support/seed.js';

function setUp() {
  const clock = new VirtualClock();
  const drive = new SimulatedDrive(new MemoryMedium(64), clock, { cacheBytes: 0 });
  return { clock, drive, queue: new WriteQueue(drive, 16) };
}

/** A queue on a large disk without a cache, and the writes that reach the disk. */
function watched({ ringBlocks = 2048, cacheBytes = 0 } = {}) {
  const clock = new VirtualClock();
  const drive = new SimulatedDrive(new MemoryMedium(100_000), clock, { cacheBytes });
  const arrived = [];
  drive.onChange = (start, count) => arrived.push([start, count]);
  return { clock, drive, arrived, queue: new WriteQueue(drive, ringBlocks) };
}

const filled = (value, count = 1) => newBlocks(count).fill(value);

/** Writes, discards, reads and syncs at random, on a drive that is slow to discard and can write one run durably. */
async function mixesRequests() {
  const { clock, drive, queue } = watched({ ringBlocks: 32, cacheBytes: 2 ** 20 });
  const discard = drive.discard.bind(drive);
  drive.discard = (start, count) => sleep(clock, 30).then(() => discard(start, count));
  drive.writeDurably = async (start, data) => {
    await drive.write(start, data);
    for (const index of range(data.length / 4096))
      drive.medium.write(start + index, Buffer.from(data.subarray(4096 * index, 4096 * (index + 1))));
  };
  const random = new Random(SEED);
  const expected = new Map();
  const wrong = (firstByteOf) => [...expected].find(([block, value]) => firstByteOf(block) !== value)?.[0];
  const run = async () => {
    for (const step of range(1500)) {
      const [start, count] = [random.below(40), 1 + random.below(6)];
      const action = random.pick(['write', 'write', 'write', 'write', 'discard', 'read', 'sync', 'pause']);
      if (action === 'write') await queue.write(start, filled(1 + (step % 255), count));
      if (action === 'discard') await queue.discard(start, count);
      for (const block of range(count).map((index) => start + index)) {
        if (action === 'write') expected.set(block, 1 + (step % 255));
        if (action === 'discard') expected.delete(block);
      }
      if (action === 'pause') await sleep(clock, random.below(50));
      const found = action === 'read' && (await readBlocks(queue, 0, 48));
      if (found && wrong((block) => found[4096 * block]) !== undefined) return 'a read gives old data';
      if (action === 'sync') await queue.sync();
      if (action === 'sync' && wrong((block) => drive.medium.blocks.get(block)?.[0]) !== undefined)
        return 'a synced write is not on the medium';
    }
  };
  return clock.run(run());
}

describe('the write queue', () => {
  const OLD_DATA = /^a read gives old data$|^a synced write is not on the medium$/;

  itHolds('keeps the last write of each block, whatever it sorts and puts off', mixesRequests, [
    { without: 'rewrites-keep-order', harm: OLD_DATA },
    { without: 'write-cancels-discard', harm: OLD_DATA },
    { without: 'durable-write-is-alone', harm: /^a synced write is not on the medium$/ },
  ]);

  it('sorts and merges the writes between two flushes, and moves none across a flush', async () => {
    const { clock, queue, arrived } = watched();
    for (const block of [900, 11, 500, 10, 12, 901]) await queue.write(block, filled(1));
    const flushed = queue.sync();
    await queue.write(13, filled(1));
    await clock.run(Promise.all([flushed, queue.sync()]));
    expect(arrived.join(' ')).to.equal('10,3 500,1 900,2 13,1');
  });

  it('sends noise as it came', async () => {
    const { clock, queue, arrived } = watched();
    for (const block of [900, 10, 11, 500]) await queue.write(block, filled(1), 'noise');
    await clock.run(queue.sync());
    expect(arrived.join(' ')).to.equal('900,1 10,1 11,1 500,1');
  });

  it('makes a reader wait for one short write at most, and not at all for what is queued', async () => {
    const { clock, queue, arrived } = watched();
    await clock.run(readBlocks(queue, 0));
    await queue.write(1000, filled(1, 1024));
    for (const index of range(200)) await queue.write(5000 + 300 * index, filled(2));
    expect((await readBlocks(queue, 5000 + 300 * 199))[0]).to.equal(2);
    expect(arrived).to.deep.equal([]);
    for (const index of range(4)) await clock.run(readBlocks(queue, 90_000 + index));
    expect(arrived.length).to.be.within(1, 6);
    expect(arrived[0]).to.deep.equal([1000, 256]);
  });

  function slowToDiscard() {
    const { clock, drive, queue } = watched();
    const discarded = { blocks: 0 };
    drive.discard = async (_, count) => {
      await sleep(clock, 10_000);
      discarded.blocks += count;
    };
    return { clock, queue, discarded };
  }

  it('holds no sync up for a discard, and still sends all of it', async () => {
    const { clock, queue, discarded } = slowToDiscard();
    await queue.discard(1000, 90_000);
    await clock.run(sleep(clock, 1));
    await clock.run(queue.write(80_000, filled(1)).then(() => queue.sync()));
    expect(clock.nowMs()).to.be.below(100);
    await clock.run(queue.drained());
    expect(discarded.blocks).to.equal(89_999);
  });

  it('can wait, after a sync, until a slow drive has taken every discard', async () => {
    const { clock, queue, discarded } = slowToDiscard();
    await queue.discard(1000, 90_000);
    await clock.run(
      queue
        .write(10, filled(1))
        .then(() => queue.sync())
        .then(() => queue.discardsSent()),
    );
    expect(discarded.blocks).to.equal(90_000);
  });

  it('hands a lone write and its flush to the drive as one request', async () => {
    const { clock, drive, queue } = watched();
    const requests = [];
    for (const name of ['write', 'writeDurably', 'sync']) drive[name] = async () => void requests.push(name);
    for (const blocks of [[1], [2], [3, 9], [4]]) {
      for (const block of blocks) await queue.write(block, filled(1));
      await clock.run(queue.sync());
    }
    expect(requests.join(' ')).to.equal('write sync writeDurably write write sync writeDurably');
  });

  it('gathers bulk that trickles in into long requests, and sends the rest for a flush or a close', async () => {
    const { clock, queue, arrived } = watched();
    const trickle = async (from, count) => {
      for (const index of range(count)) {
        await queue.write(from + 4 * index, filled(1, 4), 'bulk');
        await sleep(clock, 100);
      }
    };
    await clock.run(trickle(0, 70));
    expect(arrived).to.deep.equal([[0, 256]]);
    await clock.run(queue.sync());
    await clock.run(trickle(1000, 2).then(() => queue.drained()));
    expect(arrived).to.deep.equal([
      [0, 256],
      [256, 24],
      [1000, 8],
    ]);
  });

  it('never sends noise as a durable write, which may go around the cache', async () => {
    const { clock, drive, queue } = watched();
    await clock.run(queue.sync());
    const requests = [];
    for (const name of ['write', 'writeDurably', 'sync']) drive[name] = async () => void requests.push(name);
    await queue.write(1, filled(1), 'noise');
    await clock.run(queue.sync());
    expect(requests.join(' ')).to.equal('write sync');
  });

  it('lets reads see every acknowledged write, however its ring wraps', async () => {
    const writes = fc.array(
      fc.record({ start: fc.nat(40), count: fc.integer({ min: 1, max: 24 }), reads: fc.boolean() }),
      { maxLength: 30 },
    );
    const property = fc.asyncProperty(writes, (steps) => {
      const { clock, drive, queue } = setUp();
      const expected = newBlocks(64);
      const run = async () => {
        for (const [index, { start, count, reads }] of steps.entries()) {
          const data = newBlocks(count).fill(index + 1);
          expected.set(data, start * 4096);
          await queue.write(start, data);
          data.fill(0xee);
          if (reads) expect((await readBlocks(queue, 0, 64)).equals(expected)).to.equal(true);
        }
        await queue.sync();
        expect((await readBlocks(drive, 0, 64)).equals(expected)).to.equal(true);
      };
      return clock.run(run());
    });
    await fc.assert(property, { seed: SEED, numRuns: 100 });
  });

  it('fails every later sync, and reads of what was lost, after one failed write', async () => {
    const { clock, drive, queue } = setUp();
    drive.fails = (operation) => operation === 'write';
    await queue.write(3, newBlocks().fill(1));
    expect((await failureOf(clock.run(queue.sync()))).message).to.contain('write failure at block 3');
    drive.fails = undefined;
    for (const attempt of [() => queue.sync(), () => readBlocks(queue, 3), () => queue.write(9, newBlocks())])
      await failureOf(clock.run(attempt()));
    expect(await clock.run(readBlocks(queue, 4))).to.deep.equal(newBlocks());
  });
});
