/**
 * Mixes power cuts with the other things that happen to drives. Each run picks some of them, at seeded moments. All
 * befall one drive, and none takes the only copy of anything, so whatever was synced must be there after every cut.
 */
import { range } from '../../src/base/blocks.js';
import { DeviceError, Errno } from '../../src/base/errors.js';
import { Random } from '../../src/sim/random.js';
import { Paths, Rig } from '../support/rig.js';
import { Harness } from './harness.js';
import { Model } from './model.js';
import { randomOperation, randomSyncPath } from './workloads.js';

const blocksOf = ({ start, count }) => range(count).map((index) => start + index);

/** What one drive can do without, even at a cut: on an array, anything but its first label. */
function dispensableBlocks({ label }, drive) {
  if (label.raid > 0) return [...drive.medium.blocks.keys()].filter((block) => block > 0);
  return [drive.blockCount - 1, ...blocksOf(label.odsc).slice(0, 8), label.flushzone.start];
}

/** Each starts a mishap, and returns what ends it, if it can end while the volume is mounted. */
export const MISHAPS = {
  'bad sectors': (rig, drive, random) => {
    const blocks = random.shuffled(dispensableBlocks(rig, drive));
    for (const block of blocks.slice(0, rig.label.raid > 0 ? 40 : 4)) drive.spoil(block);
  },
  'a loose cable': (_, drive) => {
    drive.dropOut();
    return () => drive.comeBack();
  },
  // It stays away, since a drive that came back unnoticed would have lost writes without a sign.
  'a drive without power': (_, drive) => {
    drive.dropOut({ losesCache: true });
    drive.comeBack = () => {};
  },
  'a full host': (rig, _, random) => {
    const host = { freeBlocks: random.below(60) };
    for (const drive of rig.drives) drive.host = host;
    return () => Object.assign(host, { freeBlocks: Infinity });
  },
};

const isDriveFailure = (error) =>
  error instanceof DeviceError || (error instanceof Errno && ['EIO', 'EROFS'].includes(error.code));

/** Returns whether `work` succeeded. It may fail only as a failing drive makes it. */
const succeeds = (work) =>
  work.then(
    () => true,
    (error) => (isDriveFailure(error) ? false : Promise.reject(error)),
  );

export async function runMishaps(config, tally, seed, { operations = 30, mishaps, ...options } = {}) {
  const random = new Random(`${config.name} mishaps ${seed}`);
  const names = mishaps ?? random.shuffled(Object.keys(MISHAPS)).slice(0, 1 + random.below(3));
  const rig = await Rig.format(config.shape, { ...config.drive, timed: true }, seed);
  const models = range(2).map((writer) => new Model(`/w${writer}`));
  await rig.with(async (paths) => {
    for (const { root } of models) await paths.mkdir(root);
  }, config.mount);

  // A drive that has failed takes no eviction, so lazy mode can no longer say how recent its instant is.
  const checked = { ...config, lagMs: config.lagMs && Infinity, hasMishaps: true };
  const harness = new Harness(checked, tally, `${config.name} ${names.join(', ')} seed=${seed}`, options);
  let step = 0;
  const cut = harness.watch(rig, models, () => `mishaps ${seed} ${step}`);
  const victim = random.pick(rig.drives);
  const events = names.map((name) => ({ name, step: 3 + random.below(operations), steps: 1 + random.below(8) }));
  const takeStep = () => {
    step++;
    for (const event of events) {
      if (step === event.step + event.steps) event.end?.();
      if (step !== event.step) continue;
      event.end = MISHAPS[event.name](rig, victim, random);
      tally.cover({ [event.name]: 1 });
    }
  };

  const write = async (paths, model) => {
    for (let done = 0; done < operations / models.length; takeStep()) {
      done += Number(await harness.perform(model, paths, randomOperation(random, { compressible: false })));
      if (random.chance(0.3)) await harness.sync(model, paths, randomSyncPath(random)).then(() => cut());
      if (random.chance(0.05)) await rig.sleep(2500);
    }
  };
  const work = async () => {
    const session = await rig.mount(config.mount);
    const writers = await Promise.all(models.map((model) => succeeds(write(new Paths(session.fs), model))));
    const isClosed = await succeeds(session.close());
    if (isClosed && writers.every(Boolean)) harness.noteUnmounted(models);
    tally.cover({ [isClosed ? 'survivedMishaps' : 'stoppedByMishaps']: 1 });
    cut(2);
  };
  await tally.notingBugs(harness.name, () => rig.run(work));
  await harness.verifyAll();
}
