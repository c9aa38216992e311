/** Crash scenarios for the DCD alone. Every sector that they write carries the number of its write. */
import { blockAt, newBlocks, range } from '../../src/base/blocks.js';
import { seal } from '../../src/base/crc.js';
import { Damage } from '../../src/base/errors.js';
import { Activity } from '../../src/base/idle.js';
import { Dcd } from '../../src/dcd/dcd.js';
import { EntryKind, entryAt, RECORD_MAGIC, RecordHeader } from '../../src/dcd/format.js';
import { DESTAGE_POLICIES } from '../../src/dcd/policies.js';
import { foreground, readBlocks, slice } from '../../src/device/block-device.js';
import { isLostBlock } from '../../src/device/salvage.js';
import { seededEnvironment } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { SEED } from '../support/seed.js';

const HOME_BLOCKS = 96;
const CRC_SEED = 7;

export function stamped(stamp, count = 1) {
  const data = newBlocks(count);
  for (let at = 0; at < data.length; at += 512) data.writeUInt32LE(stamp, at);
  return data;
}

export const LAZY = { commitMs: 1000, evictionCostBlocks: 1, mark: () => async () => false };

/** A drive that ignores every plain flush, and that an eviction empties without fail. */
const lying = (drive) => ({
  ...slice(drive, { start: 0, count: drive.blockCount }),
  sync: async (hint) => (hint === 'flush-only' ? undefined : drive.sync()),
});

export class Bench {
  /** The log and the home area are on drives of their own, so that a flush of one does nothing for the other. */
  static async open(media, options = {}) {
    const bench = new Bench();
    const { clock } = seededEnvironment(1);
    bench.clock = clock;
    bench.drives = (media ?? [new MemoryMedium(72), new MemoryMedium(HOME_BLOCKS)]).map(
      (medium) => new SimulatedDrive(medium, clock, { cacheBytes: 2 ** 22, timed: false }),
    );
    if (!media) await Dcd.format(bench.drives[0], CRC_SEED);
    const activity = new Activity(clock);
    const devices = options.lazy ? bench.drives.map(lying) : bench.drives;
    bench.dcd = await clock.run(Dcd.open(...devices, { seed: CRC_SEED, activity, bypassBlocks: 4, ...options }));
    bench.device = foreground(bench.dcd, activity);
    return bench;
  }

  crashImage(random) {
    return this.drives.map((drive) => {
      const medium = drive.medium.fork();
      if (random) drive.spillOnto(medium, random);
      return medium;
    });
  }

  idle(delayMs) {
    return this.clock.run(new Promise((resolve) => this.clock.after(delayMs, resolve)));
  }
}

/** `history` holds each write and discard. `synced` of them are durable, and each is ordered after its first `after`. */
async function violation(media, history, synced) {
  const { dcd } = await Bench.open(media, { readOnly: true });
  const data = await readBlocks(dcd, 0, HOME_BLOCKS);
  const stampsOf = (block) => range(8).map((sector) => blockAt(data, block).readUInt32LE(512 * sector));
  const covers = ({ start, count }, block) => block >= start && block < start + count;
  let required = synced;
  for (const block of range(HOME_BLOCKS))
    for (const stamp of stampsOf(block)) required = Math.max(required, history[stamp - 1]?.after ?? 0);
  for (const block of range(HOME_BLOCKS)) {
    const last = history.findLastIndex((change, index) => index < required && covers(change, block));
    // A discard may have happened only if all that was ordered before it has.
    const mayBeDiscarded = history.some(
      (change, index) =>
        change.isDiscard && index >= last && covers(change, block) && change.after <= survivingPrefix(),
    );
    if (mayBeDiscarded) continue;
    const stale = stampsOf(block).find(
      (stamp) => stamp < last + 1 || (stamp > 0 && !covers(history[stamp - 1], block)),
    );
    if (stale === undefined) continue;
    const harm = last < synced ? 'a synced write is lost' : 'a write is lost, and one ordered after it is not';
    return `${harm}: block ${block} holds write ${stale} for write ${last + 1}`;
  }
  return undefined;

  function survivingPrefix() {
    const isLost = (change, index) =>
      !change.isDiscard &&
      range(change.count).some((offset) => {
        const block = change.start + offset;
        const isGivenUp = history.some((later, at) => at > index && later.isDiscard && covers(later, block));
        return !isGivenUp && stampsOf(block).some((stamp) => stamp < index + 1);
      });
    const firstLost = history.findIndex(isLost);
    return firstLost < 0 ? history.length : firstLost;
  }
}

async function randomRun(seed, lazy) {
  const random = new Random(seed);
  const bench = await Bench.open(undefined, { policy: DESTAGE_POLICIES[seed % 3], lazy });
  const { device, clock } = bench;
  const history = [];
  const marks = { ordered: 0, synced: 0 };
  const cuts = [];
  const cut = () => cuts.push([bench.crashImage(random), [...history], marks.synced]);
  for (const drive of bench.drives) drive.onChange = cut;
  for (const _ of range(70)) {
    const action = random.pick([
      'write',
      'write',
      'write',
      'write',
      'stream',
      'stream',
      'discard',
      'order',
      'order',
      'order',
      'sync',
      'idle',
    ]);
    const count = action === 'write' ? 1 + random.below(3) : 4;
    const start = action === 'write' ? random.below(HOME_BLOCKS / 3) : 4 * random.below(HOME_BLOCKS / 4);
    if (action === 'idle') {
      const idleMs = random.pick([5, 2000]);
      await bench.idle(idleMs);
      if (idleMs > lazy?.commitMs) Object.assign(marks, { ordered: history.length, synced: history.length });
      cut();
    } else if (action === 'order' || action === 'sync') {
      await clock.run(device[action]());
      marks.ordered = history.length;
      if (action === 'sync' && !lazy) marks.synced = history.length;
      cut();
    } else {
      const stamp = history.push({ start, count, after: marks.ordered, isDiscard: action === 'discard' });
      await clock.run(
        action === 'discard' ? device.discard(start, count) : device.write(start, stamped(stamp, count), 'stream'),
      );
    }
  }
  for (const state of cuts) {
    const fault = await violation(...state);
    if (fault) return `seed ${seed}: ${fault}`;
  }
  return undefined;
}

export async function randomCrashes({ lazy }) {
  for (const run of range(36)) {
    const fault = await randomRun(1000 * SEED + run, lazy).catch((error) => {
      if (!(error instanceof Damage || isLostBlock(error))) throw error;
      return `seed ${1000 * SEED + run}: damage: ${error.message}`;
    });
    if (fault) return fault;
  }
  return undefined;
}

/** Loses the first of three records, and then crashes again with a record of the same size in its place. */
export async function crashTwice() {
  const first = await Bench.open();
  await first.dcd.write(0, stamped(1, 21));
  await first.dcd.sync();
  const media = first.crashImage();
  const [lost] = [...media[0].blocks].find(([, data]) => data.subarray(0, 8).equals(RECORD_MAGIC));
  media[0].erase(lost, 2);

  const second = await Bench.open(media);
  await second.dcd.write(50, stamped(2, 7));
  await second.dcd.sync();
  const { dcd } = await Bench.open(second.crashImage(), { readOnly: true });
  return (await readBlocks(dcd, 0, 21)).equals(newBlocks(21))
    ? undefined
    : 'records from beyond the first crash came back';
}

/** A record's header lands, and its slot keeps an older version of a block that ends in its own CRC. */
export async function loseSealedPayload() {
  const version = (number) => seal(stamped(number));
  const bench = await Bench.open();
  let staleSlots = 0;
  for (let number = 1; number < 80; number++) {
    const [before] = bench.crashImage();
    await bench.clock.run(bench.dcd.write(5, version(number)).then(() => bench.dcd.sync()));
    const media = bench.crashImage();
    const [block] = [...media[0].blocks].find(([, data]) => data.equals(version(number)));
    if (before.blocks.has(block)) {
      staleSlots++;
      media[0].blocks.set(block, before.blocks.get(block));
      const found = await readBlocks((await Bench.open(media, { readOnly: true })).dcd, 5);
      if (!found.equals(version(number - 1))) return `version ${found.readUInt32LE(0)} came back at write ${number}`;
    }
    await bench.idle(5);
  }
  if (staleSlots < 10) throw new Error('the log was hardly reused');
  return undefined;
}

/** Fills the log with file data that is a perfect copy of the next header that recovery will look for. */
export async function forgeHeader() {
  const run = async (filler) => {
    const bench = await Bench.open();
    for (const block of range(56)) await bench.clock.run(bench.dcd.write(block, filler));
    await bench.clock.run(bench.dcd.drain());
    for (const block of range(8))
      await bench.clock.run(bench.dcd.write(60 + block, stamped(1)).then(() => bench.dcd.sync()));
    await bench.clock.run(bench.dcd.write(90, stamped(2)).then(() => bench.dcd.sync()));
    return bench;
  };
  const { epoch, sequence, slot } = (await run(stamped(9))).dcd.log.head;
  const forged = RecordHeader.encode({ magic: RECORD_MAGIC, epoch, sequence, slot, entryCount: 1 }, 4096);
  Object.assign(entryAt(forged, 0), { kind: EntryKind.Discard, homeBlock: 90, value: 1 });
  const { dcd } = await Bench.open((await run(seal(forged, CRC_SEED))).crashImage(), { readOnly: true });
  if (!(await readBlocks(dcd, 3)).equals(forged)) return 'the file data was changed';
  return (await readBlocks(dcd, 90)).equals(stamped(2)) ? undefined : 'file data was taken for a record';
}
