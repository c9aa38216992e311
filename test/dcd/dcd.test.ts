import { expect } from 'chai';
import fc from 'fast-check';
import { newBlocks, range } from '../../src/base/blocks.js';
import { sleep } from '../../src/base/environment.js';
import { codeOf, Damage } from '../../src/base/errors.js';
import { Activity } from '../../src/base/idle.js';
import { Dcd } from '../../src/dcd/dcd.js';
import { RECORD_MAGIC } from '../../src/dcd/format.js';
import { DESTAGE_POLICIES } from '../../src/dcd/policies.js';
import { foreground, readBlocks, slice } from '../../src/device/block-device.js';
import { isLostBlock } from '../../src/device/salvage.js';
import { seededEnvironment } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { itHolds } from '../support/controls.js';
import { failureOf, SEED } from '../support/seed.js';
import { Bench, crashTwice, forgeHeader, LAZY, loseSealedPayload, randomCrashes, stamped } from './scenarios.js';

describe('the DCD log', () => {
  const LOST = /: a synced write is lost/;
  const REORDERED = /: a write is lost, and one ordered after it is not/;
  const EITHER = /: a synced write is lost|: a write is lost, and one ordered after it is not/;

  itHolds('keeps what was synced, and the order of the rest, at every power cut', randomCrashes, [
    { without: 'records-apart', harm: /: damage: (record \d+ of the DCD log|block \d+ is lost)/ },
    { without: 'durable-before-destage', harm: REORDERED },
    { without: 'durable-before-destage', stoppedBy: 'only durable records are destaged' },
    { without: 'home-before-anchor', harm: LOST },
    { without: 'one-logged-copy', harm: EITHER },
    { without: 'order-before-bypass', harm: REORDERED },
    { without: 'order-after-bypass', harm: REORDERED },
    { without: 'no-bypass-of-logged', harm: EITHER },
    { without: 'bypass-cancels-discard', harm: EITHER },
    { without: 'discard-after-durable', harm: EITHER },
  ]);

  const lazyCrashes = () => randomCrashes({ lazy: LAZY });
  itHolds('keeps the order of all writes, and the older ones, in lazy mode on drives that lie', lazyCrashes, [
    {
      without: 'flushed-is-not-durable',
      harm: /: damage: (record \d+ of the DCD log|block \d+ is lost)|, and one ordered after it is not/,
    },
    { without: 'evict-on-timer', harm: LOST },
    { without: 'home-before-anchor', harm: EITHER },
    { without: 'order-before-bypass', harm: REORDERED },
    { without: 'sync-orders', harm: REORDERED },
    { without: 'sync-after-bypass', harm: EITHER },
    { without: 'discard-after-durable', harm: EITHER },
  ]);

  const destagesFlushed = async () => {
    const bench = await Bench.open(undefined, { lazy: LAZY });
    for (const block of [50, 0]) await bench.clock.run(bench.dcd.write(block, stamped(1)).then(() => bench.dcd.sync()));
    let media: unknown;
    bench.drives[1].onChange = () => {
      bench.drives[1].writeBack();
      media ??= bench.crashImage();
    };
    await bench.clock.run(bench.dcd.drain());
    const { dcd } = await Bench.open(media, { readOnly: true });
    const [earlier, later] = [await readBlocks(dcd, 50), await readBlocks(dcd, 0)];
    return later.equals(stamped(1)) && !earlier.equals(stamped(1)) ? 'only the later write is there' : undefined;
  };
  itHolds('evicts in lazy mode before it destages', destagesFlushed, [
    { without: 'durable-before-destage', harm: /^only the later write is there$/ },
  ]);

  const reusesLog = async () => {
    const bench = await Bench.open(undefined, { lazy: LAZY });
    const random = new Random(SEED);
    const cuts = [];
    await bench.clock.run(bench.dcd.write(0, stamped(1, 40)).then(() => bench.dcd.makeDurable()));
    bench.drives[0].onChange = () => cuts.push(bench.crashImage(random));
    for (const block of range(120))
      await bench.clock.run(bench.dcd.write(50 + (block % 40), stamped(2)).then(() => bench.dcd.sync()));
    for (const media of cuts) {
      const { dcd } = await Bench.open(media, { readOnly: true });
      if (!(await readBlocks(dcd, 0, 40)).equals(stamped(1, 40))) return 'a durable write is lost';
    }
  };
  const damageAsHarm = (scenario) => () =>
    scenario().catch((error) =>
      error instanceof Damage || isLostBlock(error) ? `damage: ${error.message}` : Promise.reject(error),
    );
  itHolds('reuses its space in lazy mode only once the anchor is evicted', damageAsHarm(reusesLog), [
    { without: 'anchor-before-reuse', harm: /^damage: (block \d+ is lost|both anchors)/ },
  ]);

  const bypassesDuringDestage = async () => {
    const { clock, dcd, drives } = await Bench.open();
    await dcd.write(0, stamped(1, 4));
    const writeHome = drives[1].write.bind(drives[1]);
    drives[1].write = async (block, data) => {
      drives[1].write = writeHome;
      await dcd.discard(0, 4);
      await dcd.write(0, stamped(2, 4), 'bulk');
      await writeHome(block, data);
    };
    await clock.run(dcd.drain());
    return (await readBlocks(dcd, 0, 4)).equals(stamped(2, 4)) ? undefined : 'an old copy went home over new data';
  };
  itHolds('keeps new data in blocks that were discarded on their way home', bypassesDuringDestage, [
    { without: 'no-bypass-beside-destage', harm: /^an old copy went home over new data$/ },
  ]);

  itHolds('never revives records from beyond an earlier break', crashTwice, [
    { without: 'new-epoch', harm: /^records from beyond the first crash came back$/ },
  ]);

  itHolds('never takes file data for a record header', forgeHeader, [
    { without: 'escaped-magic', harm: /^file data was taken for a record$/ },
  ]);

  itHolds('never takes an old version of a self-checksummed block for a new one', loseSealedPayload, [
    { without: 'block-hash-is-no-crc', harm: /^version \d+ came back/ },
  ]);

  it('reads back the last write of every block, under each policy and through remounts', async () => {
    const step = fc.record({
      start: fc.nat(80),
      count: fc.integer({ min: 1, max: 15 }),
      after: fc.constantFrom('', '', '', 'sync', 'idle', 'remount'),
    });
    const property = fc.asyncProperty(
      fc.constantFrom(...DESTAGE_POLICIES),
      fc.array(step, { maxLength: 40 }),
      async (policy, steps) => {
        let bench = await Bench.open(undefined, { policy });
        const expected = newBlocks(96);
        for (const [index, { start, count, after }] of steps.entries()) {
          expected.set(stamped(index + 1, count), start * 4096);
          await bench.clock.run(bench.device.write(start, stamped(index + 1, count), index % 2 ? 'stream' : undefined));
          if (after === 'sync') await bench.clock.run(bench.device.sync());
          if (after === 'idle') await bench.idle(2000);
          if (after === 'remount')
            bench = await bench.clock.run(bench.dcd.close()).then(() => Bench.open(bench.crashImage(), { policy }));
          expect((await readBlocks(bench.device, 0, 96)).equals(expected)).to.equal(true);
        }
      },
    );
    await fc.assert(property, { seed: SEED, numRuns: 40 });
  });

  it('slows writers down when it is full, and never fails them', async () => {
    const { clock, device, dcd } = await Bench.open();
    const writer = async (block) => {
      for (const stamp of range(50)) await device.write(block, stamped(stamp, 3));
    };
    await clock.run(Promise.all(range(32).map((index) => writer(3 * index))));
    expect(dcd.stats.fullWaits).to.be.above(0);
    expect((await readBlocks(device, 0, 96)).equals(stamped(49, 96))).to.equal(true);
  });

  it('orders without any I/O, and syncs with one flush', async () => {
    const { drives, dcd } = await Bench.open();
    const before = { ...drives[0].counters };
    for (const block of [5, 50, 20]) await dcd.write(block, stamped(1)).then(() => dcd.order());
    expect(drives[0].counters).to.deep.equal(before);
    await dcd.sync();
    expect([drives[0].counters.writes - before.writes, drives[0].counters.flushes - before.flushes]).to.deep.equal([
      1, 1,
    ]);
  });

  for (const [policy, first] of [
    ['first-write-first', 0],
    ['last-write-first', 35],
    ['least-valid', 20],
  ]) {
    it(`starts with the right segment under ${policy}`, async () => {
      const { dcd, drives, clock } = await Bench.open(undefined, { policy });
      await dcd.write(0, stamped(1, 35));
      await dcd.discard(14, 6);
      await clock.run(dcd.write(35, stamped(1, 6)).then(() => dcd.sync()));
      expect(dcd.destager.nextBatch(100, 1)[0].map((slot) => dcd.log.map.homeBlock[slot])[0]).to.equal(first);
      expect(drives[1].counters.writes).to.equal(0);
    });
  }

  it('destages in idle time, merged and without what was superseded or discarded', async () => {
    const bench = await Bench.open();
    for (const block of [3, 1, 2, 0, 1, 9]) await bench.device.write(block, stamped(block + 1));
    await bench.device.discard(9, 1);
    await bench.idle(100);
    expect(bench.drives[1].counters.writes).to.equal(0);
    await bench.idle(2000);
    expect(bench.drives[1].counters).to.include({ writes: 1, writtenBytes: 4 * 4096 });
  });

  /** Leaves one lasting block in each of seven segments, and laps the log with rewrites of a few others. */
  const LASTING = [10, 20, 30, 40, 50, 60, 70];
  async function lap(bench) {
    const { clock, device } = bench;
    const write = (block, data) => clock.run(device.write(block, data).then(() => device.sync()));
    for (const round of range(30)) {
      if (round < LASTING.length) await write(LASTING[round], stamped(1));
      for (const _ of range(2)) await write(0, stamped(round, 2)).then(() => bench.idle(0));
    }
  }

  for (const policy of DESTAGE_POLICIES) {
    it(`makes room without a seek when little is current, and destages that when idle, under ${policy}`, async () => {
      const bench = await Bench.open(undefined, { policy });
      const homeBlocks = () => LASTING.filter((block) => bench.drives[1].medium.blocks.has(block));
      await lap(bench);
      bench.drives[1].writeBack();
      expect(bench.dcd.stats.anchors).to.be.above(3);
      expect(homeBlocks()).to.deep.equal([]);
      await bench.idle(5000);
      expect(homeBlocks()).to.deep.equal(LASTING);
    });
  }

  const writesDuringCompaction = async () => {
    const bench = await Bench.open();
    const { destager } = bench.dcd;
    const readSlots = destager.readSlots.bind(destager);
    destager.readSlots = async (slots, batch) => {
      await readSlots(slots, batch);
      if (!batch.has(LASTING[0])) return;
      destager.readSlots = readSlots;
      await bench.dcd.write(LASTING[0], stamped(2));
    };
    await lap(bench);
    return (await readBlocks(bench.dcd, LASTING[0])).equals(stamped(2)) ? undefined : 'an old copy came back';
  };
  itHolds('keeps a write that comes while the old copy is being compacted', writesDuringCompaction, [
    { without: 'compact-only-current', harm: /^an old copy came back$/ },
  ]);

  it('destages what it has just written without reading it back, and the rest from the drive', async () => {
    const bench = await Bench.open();
    await bench.clock.run(bench.dcd.write(0, stamped(1, 10)).then(() => bench.dcd.sync()));
    const later = await Bench.open(bench.crashImage());
    for (const [{ clock, dcd, drives }, readsBack] of [
      [bench, false],
      [later, true],
    ]) {
      const before = drives[0].counters.reads;
      await clock.run(dcd.drain());
      expect(drives[0].counters.reads > before).to.equal(readsBack);
      expect((await readBlocks(drives[1], 0, 10)).equals(stamped(1, 10))).to.equal(true);
    }
  });

  it('does not destage between the reads of a reader, even when nearly full, but does afterwards', async () => {
    const bench = await Bench.open();
    await bench.clock.run(readBlocks(bench.device, 90));
    await bench.clock.run(bench.device.write(0, stamped(1, 43)).then(() => bench.device.sync()));
    expect(bench.dcd.stats.fill).to.equal(0.75);
    for (const _ of range(100)) await bench.idle(50).then(() => readBlocks(bench.device, 90));
    expect(bench.drives[1].counters.writes).to.equal(0);
    await bench.idle(5000);
    expect(bench.dcd.stats.pendingBlocks).to.equal(0);
  });

  it('sends bulk home once however small its writes, also over discards, and makes it durable with one flush', async () => {
    const { clock, dcd, drives } = await Bench.open();
    const before = drives[1].counters.flushes;
    await dcd.discard(5, 40);
    for (const block of range(20)) await clock.run(dcd.write(block, stamped(1), 'bulk'));
    await clock.run(dcd.order());
    expect(dcd.stats).to.include({ bypassedBlocks: 20, appendedBlocks: 0 });
    expect(drives[1].counters.flushes - before).to.equal(1);
  });

  it('reads home in one request around logged blocks, unless one of those has a bad sector there', async () => {
    const { clock, dcd, drives } = await Bench.open();
    await clock.run(dcd.write(0, stamped(1, 9), 'bulk'));
    for (const block of [2, 5]) await dcd.write(block, stamped(2));
    const stamps = async () => {
      const data = await clock.run(readBlocks(dcd, 0, 9));
      return range(9)
        .map((block) => data.readUInt32LE(4096 * block))
        .join('');
    };
    expect([await stamps(), drives[1].counters.reads]).to.deep.equal(['112112111', 1]);
    drives[1].spoil(5);
    expect(await stamps()).to.equal('112112111');
  });

  for (const [title, syncIsCostly, seeks] of [
    ['leaves the arm at the log after idle destaging, and then rests', false, 0],
    ['spends no costly sync on moving the arm, so the next one seeks', true, 1],
  ]) {
    it(title, async () => {
      const { clock } = seededEnvironment(1);
      const drive = new SimulatedDrive(new MemoryMedium(4096), clock);
      const [log, home] = [0, 2048].map((start) => slice(drive, { start, count: 2048 }));
      await clock.run(Dcd.format(log, 7));
      const activity = new Activity(clock);
      const dcd = await clock.run(Dcd.open(log, home, { seed: 7, activity, syncIsCostly }));
      const device = foreground(dcd, activity);
      const syncOne = () => clock.run(device.write(900, stamped(1)).then(() => device.sync()));
      await syncOne();
      await clock.run(sleep(clock, 2000));
      const before = { ...drive.counters };
      await clock.run(sleep(clock, 60_000));
      expect(drive.counters).to.deep.equal(before);
      await syncOne();
      expect([dcd.stats.destagedBlocks, drive.counters.seeks - before.seeks]).to.deep.equal([1, seeks]);
    });
  }

  /** Five records of one block each, with a bit flipped in some blocks, counted from the second header. */
  async function damagedAt(...offsets) {
    const bench = await Bench.open();
    for (const block of range(5)) await bench.dcd.write(block, stamped(block + 1)).then(() => bench.dcd.sync());
    const headers = [...bench.drives[0].medium.blocks].filter(([, data]) => data.subarray(0, 8).equals(RECORD_MAGIC));
    for (const offset of offsets) bench.drives[0].flipBit(headers[1][0] + offset, 3000);
    return bench.crashImage();
  }
  const stampsOf = ({ dcd }) =>
    Promise.all(range(5).map((block) => readBlocks(dcd, block).then((data) => data.readUInt32LE(), codeOf)));

  it('loses nothing with a damaged header, and only that block with a damaged payload', async () => {
    expect(await stampsOf(await Bench.open(await damagedAt(0)))).to.deep.equal([1, 2, 3, 4, 5]);
    for (const offsets of [[1], [0, 1]])
      expect(await stampsOf(await Bench.open(await damagedAt(...offsets)))).to.deep.equal([1, 'lost-block', 3, 4, 5]);
  });

  it('reports two damaged headers in a row with durable records after them, and can salvage those', async () => {
    expect(await failureOf(Bench.open(await damagedAt(0, 2))))
      .to.be.instanceOf(Damage)
      .and.have.property('message')
      .that.matches(/record 2 of the DCD log, at its block \d+/);
    expect(await stampsOf(await Bench.open(await damagedAt(0, 2), { salvage: () => {} }))).to.deep.equal([
      1, 0, 0, 4, 5,
    ]);
  });

  it('salvages its records when both anchors are lost', async () => {
    const bench = await Bench.open();
    for (const block of range(5)) await bench.dcd.write(block % 4, stamped(block + 1)).then(() => bench.dcd.sync());
    const media = bench.crashImage();
    media[0].erase(0, 4);
    expect((await failureOf(Bench.open(media))).message).to.contain('both anchors');
    const { dcd } = await Bench.open(media, { salvage: () => {} });
    expect((await readBlocks(dcd, 0)).equals(stamped(5))).to.equal(true);
    expect((await readBlocks(dcd, 3)).equals(stamped(4))).to.equal(true);
  });
});
