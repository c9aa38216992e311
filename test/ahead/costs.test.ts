import { expect } from 'chai';
import { ReadAhead } from '../../src/ahead/read-ahead.js';
import { newBlocks, range } from '../../src/base/blocks.js';
import { sleep } from '../../src/base/environment.js';
import { Activity } from '../../src/base/idle.js';
import { VirtualClock } from '../../src/sim/clocks.js';

describe('what read-ahead knows of its drive', () => {
  it('follows a drive that was quick for long, then seeks, and then is quick again', async () => {
    const clock = new VirtualClock();
    let readMs = 0;
    let reads = 0;
    const ahead = new ReadAhead({ blockCount: 2 ** 30, read: () => sleep(clock, readMs) }, new Activity(clock));
    const isActiveAfter = async (count, eachMs) => {
      readMs = eachMs;
      for (const _ of range(count)) await clock.run(ahead.read(++reads * 100_000, newBlocks()));
      return ahead.isActive;
    };
    expect(await isActiveAfter(500, 0.1)).to.equal(false);
    expect(await isActiveAfter(24, 8)).to.equal(true);
    expect(await isActiveAfter(15, 0.1)).to.equal(false);
  });
});
