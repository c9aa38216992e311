import { expect } from 'chai';
import { newBlocks, range } from '../../src/base/blocks.js';
import { OdscControls } from '../../src/odsc/controls.js';
import { areaShape } from '../../src/odsc/saved-map.js';
import { Random } from '../../src/sim/random.js';
import { Bench, scattered } from './bench.js';

async function mounted(odscBlocks = 800, driveOptions = {}) {
  return (await Bench.format({ isRaw: true, odscBlocks }, driveOptions)).mount();
}

describe('the ODSC', () => {
  const blocks = scattered(400);
  const [route, others] = [blocks.slice(0, 100), blocks.slice(100)];

  it('learns a sequence whose runs are each in another mount, and then reads it ten times faster', async () => {
    const bench = await mounted();
    const runs = [];
    for (const _ of range(3)) {
      runs.push(await bench.episode(route));
      await bench.remount();
    }
    expect(runs.map(({ hits }) => hits)).to.deep.equal([0, 0, route.length]);
    expect(runs[2].tookMs).to.be.below(runs[0].tookMs / 10);
  });

  it('lays the copies out in the order of the requests', async () => {
    const bench = await mounted();
    await bench.learn(route);
    expect(route.flatMap((block) => bench.odsc.copies.slotsOf(block))).to.deep.equal(range(route.length));
  });

  it('finds a sequence among reads that never repeat, and copies none of those', async () => {
    const bench = await mounted();
    for (const run of range(2)) await bench.episode(route.flatMap((block, at) => [block, others[100 * run + at]]));
    expect(bench.odsc.stats.copiedBlocks).to.equal(route.length);
    expect((await bench.episode(route)).hits).to.equal(route.length);
  });

  it('serves two sequences that were learned apart and are read interleaved', async () => {
    const bench = await mounted();
    await bench.learn(route);
    await bench.learn(others.slice(0, 100));
    const both = route.flatMap((block, at) => [block, others[at]]);
    const { hits, tookMs } = await bench.episode(both);
    expect(hits).to.equal(both.length);
    expect(tookMs).to.be.below((await (await mounted()).episode(both)).tookMs / 10);
  });

  it('is three times faster on a sequence of which a tenth differs in every run', async () => {
    const bench = await mounted();
    const runs = [];
    for (const run of range(3))
      runs.push(await bench.episode(route.map((block, at) => (at % 10 === 0 ? others[100 * run + at] : block))));
    expect(runs[2].hits).to.equal(90);
    expect(runs[2].tookMs).to.be.below(runs[0].tookMs / 3);
  });

  it('replaces the sequence that has saved the least when the area is full', async () => {
    const bench = await mounted(160);
    const [useful, unused, newcomer] = range(3).map((index) => blocks.slice(60 * index, 60 * index + 60));
    expect(bench.odsc.copies.slotCount).to.be.within(120, 179);
    await bench.learn(useful);
    await bench.learn(unused);
    for (const _ of range(5)) await bench.episode(useful);
    for (const _ of range(2)) await bench.learn(newcomer);
    const copied = (sequence) => sequence.filter((block) => bench.odsc.copies.has(block)).length;
    expect([useful, unused, newcomer].map(copied)).to.deep.equal([60, 0, 60]);
  });

  it('never replaces a named sequence', async () => {
    const bench = await mounted(160);
    const controls = new OdscControls(bench.odsc);
    controls.start();
    await bench.episode(route);
    await bench.rig.run(controls.add('kept'));
    for (const _ of range(3)) await bench.learn(others.slice(0, 100));
    await bench.remount();
    expect(new OdscControls(bench.odsc).list().map(({ name }) => name)).to.deep.equal(['kept']);
    expect((await bench.episode(route)).hits).to.equal(route.length);
  });

  it('leaves a long sequential read out of the sequence that it is part of', async () => {
    const bench = await mounted();
    await bench.learn(route.flatMap((block, at) => [block, ...range(3).map((index) => 3 * at + index)]));
    expect(bench.odsc.stats.copiedBlocks).to.equal(route.length);
    expect(route.every((block) => bench.odsc.copies.has(block))).to.equal(true);
  });

  it('copies nothing when popular blocks are read again at random, in short bursts', async () => {
    const bench = await mounted();
    const random = new Random(1);
    for (const _ of range(80)) await bench.episode(random.shuffled(blocks).slice(0, 12));
    expect(bench.odsc.stats).to.include({ misses: 80 * 12, copiedBlocks: 0 });
  });

  it('copies nothing, and writes nothing to its area, where reads show no seek cost', async () => {
    const bench = await mounted(800, { timed: false });
    for (const _ of range(2)) await bench.learn(route);
    expect(bench.odsc.stats).to.include({ misses: 4 * route.length, sequences: 0, copiedBlocks: 0 });
    const [drive] = bench.rig.drives;
    const { start, count } = bench.rig.label.odsc;
    const written = [];
    drive.onChange = (block) => written.push(block);
    await bench.unmount();
    expect(written.filter((block) => block >= start && block < start + count)).to.deep.equal([]);
  });

  it('reads the nearest of several copies of a block', async () => {
    const bench = await mounted();
    const controls = new OdscControls(bench.odsc);
    const shared = 10;
    const traces = { low: [shared, ...blocks.slice(0, 200)], high: [...blocks.slice(200), shared] };
    for (const [name, trace] of Object.entries(traces)) {
      controls.start();
      for (const block of trace) await bench.read(block);
      await bench.rig.run(controls.add(name));
    }
    await bench.idle();
    const copies = controls.translate(shared);
    expect(copies).to.have.length(2);

    const { start, count } = bench.rig.label.odsc;
    const firstSlotBlock = start + areaShape(count).mapBlocks;
    const [drive] = bench.rig.drives;
    for (const { sequence, slot } of copies) {
      // A first hit brings in its own window alone, which leaves the head near one copy with neither in memory.
      await bench.episode([traces[sequence][sequence === 'low' ? 70 : 140]]);
      const requests = [];
      drive.fails = (_, block, length) => requests.push([block, block + length - 1]) < 0;
      await bench.episode([shared]);
      expect(firstSlotBlock + slot, sequence).to.be.within(...requests[0]);
    }
  });

  it('refreshes in idle time the copies that writes made stale', async () => {
    const bench = await mounted();
    await bench.learn(route);
    const data = new Random(1).bytes(4096);
    for (const block of route.slice(0, 30)) await bench.write(block, data);
    expect(bench.odsc.stats.staleBlocks).to.equal(30);
    await bench.idle();
    expect((await bench.episode(route)).hits).to.equal(route.length);
    expect((await bench.read(route[0])).equals(data)).to.equal(true);
  });

  it('keeps its sequences through a mount under noodsc, and copies them again', async () => {
    const bench = await mounted();
    await bench.learn(route);
    await bench.remount({ noOdsc: true });
    await bench.write(route[0], newBlocks());
    await bench.remount();
    expect(bench.odsc.stats.staleBlocks).to.equal(route.length);
    await bench.idle();
    expect((await bench.episode(route)).hits).to.equal(route.length);
  });

  it('stops copying when the foreground wants the drive', async () => {
    const bench = await mounted();
    await bench.episode(route);
    for (const block of route) await bench.read(block);
    const { counters } = bench.rig.drives[0];
    const readsAtRest = counters.reads;
    await bench.idle(1600);
    expect(counters.reads - readsAtRest).to.be.within(1, route.length - 1);
    const readsBefore = counters.reads;
    for (const block of others.slice(0, 20)) await bench.read(block);
    expect(counters.reads - readsBefore).to.equal(20);
  });
});
