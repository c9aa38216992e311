import { expect } from 'chai';
import { KIB, MIB, overlaps } from '../../src/base/blocks.js';
import { fingerprint } from '../../src/cce/fingerprint.js';
import { heatMapsSvg, heatMapsText } from '../../src/cli/heat-maps.js';
import { seededEnvironment } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Tally } from '../crash/harness.js';
import { configOf, runRandom } from '../crash/workloads.js';
import { firstFalseSync } from './scenarios.js';

const ZONE = { start: 2000, count: 4096 };

async function fingerprintOf(options, { zone = ZONE, quick = true } = {}) {
  const environment = seededEnvironment(1);
  const drive = new SimulatedDrive(new MemoryMedium(262_144), environment.clock, { lying: true, ...options });
  let strayWrites = 0;
  drive.onChange = (start, count) => {
    strayWrites += Number(!overlaps(zone, start, 1) || !overlaps(zone, start + count - 1, 1));
  };
  const result = await environment.clock.run(fingerprint(drive, zone, environment, { quick, progress() {} }));
  expect(strayWrites, 'writes outside the flushzone').to.equal(0);
  return { ...result, tookMs: environment.clock.nowMs() };
}

describe('fingerprint', () => {
  const CACHES = {
    'an LRU cache': { cacheBytes: 700 * KIB },
    'a FIFO cache': { cacheBytes: 300 * KIB, replacement: 'fifo' },
    'a segmented cache': { cacheBytes: 900 * KIB, replacement: 'segmented', segments: 6 },
    'a cache that streams pass by': { cacheBytes: 500 * KIB, streamBytes: 128 * KIB },
  };
  for (const [name, cache] of Object.entries(CACHES)) {
    it(`recommends a workload that survives power cuts for ${name}, where a third of it does not`, async () => {
      const { recommended, missProbability, streamsPassBy } = await fingerprintOf(cache);
      expect([missProbability, streamsPassBy]).to.deep.equal([undefined, 'streamBytes' in cache]);
      const { count, blocksEach } = recommended;
      const third =
        count > 2 ? { count: Math.floor(count / 3), blocksEach } : { count, blocksEach: Math.floor(blocksEach / 3) };
      expect(await firstFalseSync(cache, { count, blocksEach }, ZONE, 4)).to.equal(undefined);
      expect(await firstFalseSync(cache, third, ZONE, 4)).to.be.a('string');

      const tally = new Tally();
      const config = configOf('discreet', 'ordered', 'dcd', {
        workload: { count, blocksEach },
        zoneBlocks: 2 * count * (blocksEach + 1),
      });
      await runRandom({ ...config, cache }, tally, 1, { operations: 9, mounts: 1, recoveryShare: 0, cutShare: 0.25 });
      expect(tally.failures).to.deep.equal([]);
      expect(tally.states.size).to.be.above(10);
    });
  }

  it('reports a probability for a cache that replaces at random', async () => {
    const { recommended, missProbability } = await fingerprintOf({ cacheBytes: 256 * KIB, replacement: 'random' });
    const truth = (1 - 1 / 64) ** (recommended.count * recommended.blocksEach);
    expect(truth).to.be.below(1e-3);
    expect(Math.log(missProbability) / Math.log(truth)).to.be.within(0.5, 2);
  });

  it('searches the reference disk in under two minutes of its time, honest or not', async () => {
    const { recommended, tookMs } = await fingerprintOf({ lying: false }, { zone: { start: 2000, count: 8192 } });
    expect(tookMs).to.be.below(120_000);
    expect(recommended).to.include({ count: 1, blocksEach: (2.5 * MIB) / 4096 });
  });

  it('recommends nothing where timing cannot tell cache from medium, or the flushzone is too small', async () => {
    expect(await fingerprintOf({ timed: false }))
      .to.include({ verdict: 'timing-unclear' })
      .and.not.have.property('recommended');
    expect(await fingerprintOf({}, { zone: { start: 2000, count: 600 } }))
      .to.include({ verdict: 'zone-too-small' })
      .and.not.have.property('recommended');
  });

  it('maps both patterns in a full run, and draws them with the name as text', async () => {
    const { cells } = await fingerprintOf(
      { cacheBytes: 512 * KIB },
      { zone: { start: 2000, count: 1200 }, quick: false },
    );
    const evicted = (pattern, totalBlocks) =>
      cells.find((cell) => cell.pattern === pattern && cell.count === 16 && cell.totalBlocks === totalBlocks).evicted;
    expect(['sequential', 'random'].flatMap((pattern) => [evicted(pattern, 64), evicted(pattern, 256)])).to.deep.equal([
      0, 5, 0, 5,
    ]);
    expect(heatMapsText(cells, false))
      .to.match(/sequential writes: evicted.*\n +2 MiB +100 /)
      .and.not.contain('\x1b');
    expect(heatMapsSvg([{ name: '<script>&\x07', cells }]))
      .to.contain('&#60;script&#62;&#38;\\x07')
      .and.contain('random writes: time');
  });
});
