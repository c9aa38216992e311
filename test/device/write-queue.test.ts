import { expect } from 'chai';
import fc from 'fast-check';
import { newBlocks } from '../../src/base/blocks.js';
import { readBlocks } from '../../src/device/block-device.js';
import { WriteQueue } from '../../src/device/write-queue.js';
import { VirtualClock } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { failureOf, SEED } from '../support/seed.js';

function setUp() {
  const clock = new VirtualClock();
  const drive = new SimulatedDrive(new MemoryMedium(64), clock, { cacheBytes: 0 });
  return { clock, drive, queue: new WriteQueue(drive, 16) };
}

describe('the write queue', () => {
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
