/** Scenarios in which a stale or damaged copy could be served. Each returns what went wrong, if anything did. */
import fc from 'fast-check';
import { ExitCode } from '../../fsck/outcome.js';
import { blockAt, newBlocks, range } from '../../src/base/blocks.js';
import { seal } from '../../src/base/crc.js';
import { readBlocks } from '../../src/device/block-device.js';
import { OdscControls } from '../../src/odsc/controls.js';
import { areaShape } from '../../src/odsc/saved-map.js';
import { Random } from '../../src/sim/random.js';
import { SEED } from '../support/seed.js';
import { Bench, scattered } from './bench.js';

const PLACES = scattered(36);
const BLOCKS_EACH = 2;

class Harm extends Error {}

function harmOf(error) {
  if (error instanceof Harm) return error.message;
  throw error;
}

/** Even blocks end in their own CRC, as ext4's extent blocks do. */
function version(block, number) {
  const data = newBlocks().fill(`${block} ${number} `);
  return block % 2 === 0 ? seal(data, block) : data;
}

/** A volume beside what each of its blocks must read as. A block that the model lacks may read as anything. */
class Trial extends Bench {
  model = new Map();
  /** For each block changed since the last sync, all that a power cut may leave in it. */
  unsynced = new Map();
  versions = 0;

  constructor(rig, covered = {}) {
    super(rig);
    this.covered = covered;
  }

  async start() {
    await this.mount();
    this.bitmap = (await this.read(1)).readUInt32LE();
    this.routes = [PLACES.slice(0, 14), PLACES.slice(10, 24).reverse(), PLACES.slice(22)];
    for (const place of PLACES) await this.change(place, BLOCKS_EACH);
    await this.rig.run(this.volume.dcd.drain());
    await this.remount();
    await this.adoptMetadata();
    return this;
  }

  count(name, amount = 1) {
    this.covered[name] = (this.covered[name] ?? 0) + amount;
  }

  expect(block, data) {
    if (!this.unsynced.has(block)) this.unsynced.set(block, [this.model.get(block)]);
    this.unsynced.get(block).push(data);
    this.model.set(block, data);
  }

  async change(start, count = 1) {
    const blocks = range(count).map((index) => version(start + index, ++this.versions));
    for (const [index, data] of blocks.entries()) this.expect(start + index, data);
    await this.write(start, Buffer.concat(blocks));
  }

  async check(start, count) {
    const before = this.odsc?.stats;
    const found = await this.read(start, count);
    for (const name of before ? ['hits', 'badCopies'] : []) this.count(name, this.odsc.stats[name] - before[name]);
    for (const index of range(count)) {
      if (this.model.get(start + index)?.equals(blockAt(found, index)) === false)
        throw new Harm(`block ${start + index} reads as ${JSON.stringify(`${blockAt(found, index).subarray(0, 12)}`)}`);
    }
  }

  async walk(route) {
    await this.check(this.bitmap, 1);
    for (const place of this.routes[route]) await this.check(place, BLOCKS_EACH);
  }

  async walkAll() {
    for (const route of this.routes.keys()) await this.walk(route);
  }

  async unmount() {
    this.count('copiedBlocks', this.odsc?.stats.copiedBlocks ?? 0);
    await super.unmount();
    this.unsynced.clear();
  }

  /** What the blocks hold below the ODSC. */
  readUncached(blocks) {
    const rig = this.rig.successor(this.rig.crashImage({ pick: () => 0, chance: () => false }), { timed: false }, 1);
    return rig.run(async () => {
      const { device } = await rig.openVolume({ readOnly: true, noOdsc: true });
      return Promise.all(blocks.map((block) => readBlocks(device, block)));
    });
  }

  async adoptMetadata() {
    this.model.set(this.bitmap, (await this.readUncached([this.bitmap]))[0]);
  }

  /** The unsynced blocks may have kept any of their versions, but the ODSC must agree with the layers below on which. */
  async recoverFrom(crashed) {
    this.rig = crashed;
    const blocks = [...this.unsynced.keys()];
    for (const [index, found] of (await this.readUncached(blocks)).entries()) {
      const allowed = this.unsynced.get(blocks[index]);
      if (!allowed.some((data) => data?.equals(found) ?? true)) throw new Harm(`block ${blocks[index]} is lost`);
      this.model.set(blocks[index], allowed.includes(undefined) ? undefined : found);
    }
    this.unsynced.clear();
    await this.mount();
  }

  /** Returns the rigs that a power cut at each write of an unmount would leave. */
  async cutsOfUnmount() {
    const cuts = [this.rig.afterCrash()];
    for (const drive of this.rig.drives) drive.onChange = () => cuts.push(this.rig.afterCrash());
    await super.unmount();
    return cuts;
  }
}

const place = fc.constantFrom(...PLACES);
const route = fc.nat(2);

/** Each kind of step: how often it comes, its argument, and what it does. */
const STEPS = {
  walk: [6, route, (trial, number) => trial.walk(number)],
  rehearse: [
    4,
    route,
    async (trial, number) => {
      for (const _ of range(2)) await trial.walk(number).then(() => trial.idle());
    },
  ],
  write: [6, fc.tuple(place, fc.nat(1)), (trial, [start, skip]) => trial.change(start + skip, BLOCKS_EACH - skip)],
  discard: [
    2,
    place,
    async (trial, start) => {
      trial.expect(start, undefined);
      await trial.rig.run(trial.volume.device.discard(start, 1));
    },
  ],
  // Copying starts after 1500 ms, so the next step may come in the middle of it.
  idle: [4, fc.oneof(fc.integer({ min: 1500, max: 1700 }), fc.constant(8000)), (trial, delayMs) => trial.idle(delayMs)],
  destage: [2, fc.constant(0), (trial) => trial.rig.run(trial.volume.dcd.drain())],
  sync: [1, fc.constant(0), (trial) => trial.rig.run(trial.volume.device.sync()).then(() => trial.unsynced.clear())],
  remount: [2, fc.constant(0), (trial) => trial.remount()],
  noOdsc: [
    2,
    place,
    async (trial, start) => {
      await trial.remount({ noOdsc: true });
      await trial.change(start, BLOCKS_EACH);
      await trial.remount();
    },
  ],
  repair: [
    1,
    fc.nat(7),
    async (trial, bit) => {
      const damaged = Buffer.from(trial.model.get(trial.bitmap));
      damaged[0] ^= 1 << bit;
      trial.expect(trial.bitmap, damaged);
      await trial.write(trial.bitmap, damaged);
      await trial.idle();
      trial.count('repairsOfCopiedBlocks', Number(trial.odsc.copies.has(trial.bitmap)));
      await trial.unmount();
      const { code } = await trial.rig.fsck({ repair: true });
      if (code !== ExitCode.Repaired) throw new Error(`fsck ends with ${code}`);
      await trial.adoptMetadata();
      await trial.mount();
    },
  ],
  powerCut: [2, fc.constant(0), (trial) => trial.recoverFrom(trial.rig.afterCrash())],
  powerCutInUnmount: [
    1,
    fc.nat(99),
    async (trial, nth) => {
      const cuts = await trial.cutsOfUnmount();
      await trial.recoverFrom(cuts[nth % cuts.length]);
    },
  ],
  damage: [
    3,
    fc.record({ kind: fc.constantFrom('flip', 'erase', 'misplace'), hitsMap: fc.boolean(), seed: fc.nat() }),
    async (trial, { kind, hitsMap, seed }) => {
      if (hitsMap) await trial.unmount();
      const random = new Random(seed);
      const [drive] = trial.rig.drives;
      const { start, count } = trial.rig.label.odsc;
      const { mapBlocks, slotCount } = areaShape(count);
      const anyBlock = () => start + (hitsMap ? random.below(2) : mapBlocks + random.below(slotCount));
      drive.writeBack();
      for (const block of range(hitsMap ? 1 : 70).map(anyBlock)) {
        if (kind === 'flip') drive.flipBit(block, random.below(8 * (hitsMap ? 512 : 4096)));
        else drive.medium.write(block, (kind === 'misplace' && drive.medium.blocks.get(anyBlock())) || newBlocks());
      }
      if (hitsMap) await trial.mount();
    },
  ],
};

const anyStep = fc.oneof(
  ...Object.entries(STEPS).map(([name, [weight, argument]]) => ({
    weight,
    arbitrary: fc.tuple(fc.constant(name), argument),
  })),
);

/** Returns the first fault, and counts of what the runs made the ODSC do. */
export async function mixEverything(numRuns) {
  const bases = [await Bench.format(), await Bench.format({ driveCount: 3, dataBlocks: 2700 })];
  const covered = {};
  const runs = fc.asyncProperty(fc.nat(1), fc.array(anyStep, { minLength: 40, maxLength: 40 }), async (base, steps) => {
    const trial = await new Trial(bases[base].rig.reboot(undefined, 1), covered).start();
    for (const [name, argument] of steps) {
      await STEPS[name][2](trial, argument);
      trial.count(name);
    }
    await trial.walkAll();
    await trial.unmount();
  });
  const { failed, errorInstance, counterexample } = await fc.check(runs, { seed: SEED, numRuns, endOnFailure: true });
  const fault = failed ? `${harmOf(errorInstance)}, with SEED=${SEED} in ${JSON.stringify(counterexample)}` : undefined;
  return { fault, covered, stepNames: Object.keys(STEPS) };
}

async function trialWithCopies() {
  const trial = await new Trial((await Bench.format()).rig).start();
  await STEPS.rehearse[2](trial, 0);
  return trial;
}

/** Copies of unsynced writes, and their map, reach the platters in an unmount that the writes do not survive. */
export async function copiesOutliveTheirWrites() {
  const trial = await trialWithCopies();
  await trial.change(PLACES[0], BLOCKS_EACH);
  await trial.rig.run(trial.odsc.copyNow());
  await trial.rig.run(trial.odsc.close().then(() => trial.volume.members.present[0].device.sync()));
  await trial.recoverFrom(trial.rig.afterCrash());
  return trial.walkAll().catch(harmOf);
}

/** A block is written just after the copier has read it. */
export async function writesDuringCopy() {
  const trial = await trialWithCopies();
  const { rig, odsc } = trial;
  await trial.change(PLACES[0]);
  const write = odsc.home.write.bind(odsc.home);
  odsc.home.write = (...request) => odsc.copyNow().then(() => write(...request));
  await trial.change(PLACES[0]);
  await rig.run(odsc.streamer.clear());
  return trial.walkAll().catch(harmOf);
}

/** A copy is refreshed while its old contents are in memory, and is read before the rest of the copying is done. */
export async function refreshesBehindReadAhead() {
  const bench = await (await Bench.format({ isRaw: true, odscBlocks: 1400 })).mount();
  const { rig, odsc } = bench;
  const controls = new OdscControls(odsc);
  const starts = range(11).map((index) => 200 * index);
  const [first, last] = [starts[0], starts.at(-1)];
  await bench.write(first, version(first, 1));
  controls.start();
  for (const start of starts) await bench.read(start, 100);
  await rig.run(controls.add('long'));
  await bench.read(first + 1);
  for (const block of [first, last + 99]) await bench.write(block, version(block, 2));
  await rig.run(bench.volume.dcd.drain());

  const copying = odsc.copyNow();
  await rig.run(odsc.copier.oneAtATime.runExclusive(() => {}));
  const found = await bench.read(first);
  await rig.run(copying);
  if (odsc.stats.badCopies > 0) return 'the old contents of a refreshed copy were taken for damage';
  return found.equals(version(first, 2)) ? undefined : 'the old contents of a refreshed copy were served';
}
