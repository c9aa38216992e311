/** Whole-stack scenarios for the journal's own rules. Each returns what went wrong, if anything did. */
import { range } from '../../src/base/blocks.js';
import { Random } from '../../src/sim/random.js';
import { Paths, Rig } from '../support/rig.js';
import { SEED } from '../support/seed.js';
import { Harness, Tally } from './harness.js';
import { Model } from './model.js';
import { ARRAY_CONFIGS, configOf, runSequence } from './workloads.js';

async function withoutLog(sequences) {
  const tally = new Tally();
  for (const kinds of sequences) {
    await runSequence(configOf('honest', 'ordered', 'nodcd'), tally, kinds, 1, { cutsPerWrite: 12, recoveryShare: 0 });
  }
  return tally.failures;
}

export const appendsInPlace = () => withoutLog([['append'], ['append', 'append', 'append']]);
export const truncatesInPlace = () => withoutLog([['truncate']]);

/** Runs `work` on a volume with no free blocks but those that it frees, and returns the drives after a power cut. */
async function onFullVolume(prepare, work) {
  const rig = await Rig.format();
  await rig.with(async (paths) => {
    await prepare(paths);
    await paths.put('/ballast', Buffer.alloc(2 ** 24, 1));
  });
  await rig.run(async () => {
    const session = await rig.mount({ noDcd: true });
    const paths = new Paths(session.fs);
    paths.wrapAllocator();
    await work(paths);
    await session.fs.placer.placeAll();
    await session.volume.device.sync();
    await session.abandon();
  });
  return rig.afterCrash();
}

export async function reusesFreedBlock() {
  const old = Buffer.alloc(4096, 'o');
  const prepare = (paths) => paths.put('/old', old).then(() => paths.create('/new'));
  const rig = await onFullVolume(prepare, (paths) =>
    paths.truncate('/old', 0).then(() => paths.write('/new', 0, Buffer.alloc(4096, 'n'))),
  );
  const found = await rig.with((paths) => paths.read('/old'));
  return found.length === 0 || found.equals(old) ? undefined : "a file shows another's bytes";
}

export async function reusesJournaledBlock() {
  const data = Buffer.alloc(4096, 'n');
  const work = async (paths) => {
    await paths.create('/folder/x').then(() => paths.fs.sync());
    await paths.remove('/folder/x').then(() => paths.remove('/folder', true));
    await paths.put('/new', data).then(() => paths.fs.sync());
  };
  const rig = await onFullVolume((paths) => paths.mkdir('/folder'), work);
  return (await rig.with((paths) => paths.read('/new'))).equals(data) ? undefined : 'the replay overwrote a file';
}

/** An append's data lands, and its size does not. */
export async function growsOverLostAppend() {
  const rig = await onFullVolume(
    (paths) => paths.put('/a', Buffer.from('kept')).then(() => paths.put('/spare', Buffer.from('x'))),
    (paths) => paths.write('/a', 4, Buffer.from('lost')),
  );
  const ways = {
    truncate: (paths) => paths.truncate('/a', 8),
    write: (paths) => paths.remove('/spare').then(() => paths.write('/a', 9000, Buffer.from('far'))),
  };
  const harms = [];
  for (const [name, grow] of Object.entries(ways)) {
    const found = await rig.reboot().with((paths) => grow(paths).then(() => paths.read('/a')));
    if (found.toString('latin1', 0, 8) !== 'kept\0\0\0\0') harms.push(`bytes past the end came back after a ${name}`);
  }
  return harms;
}

/** Deletes and truncates files of more extents than a transaction holds, with a cut at every write. */
export async function freesHugeFiles() {
  const rig = await Rig.format();
  const free = await rig.with(async (paths) => {
    await paths.create('/cut');
    const { freeBlocks } = await paths.fs.usage();
    await paths.create('/gone');
    for (const index of range(1400)) await paths.write(index % 2 ? '/cut' : '/gone', index * 8192, Buffer.alloc(1, 1));
    return freeBlocks;
  });
  const cuts = [];
  rig.drives[0].onChange = () => cuts.push(rig.afterCrash());
  await rig.with((paths) => paths.remove('/gone').then(() => paths.truncate('/cut', 0)), {
    transactionBlocks: 1,
    noDcd: true,
  });
  for (const crashed of cuts.filter((_, index) => index % 2 === 0)) {
    const losesSpace = async (paths) =>
      (await paths.stat('/cut')).sizeBytes === 0 && (await paths.fs.usage()).freeBlocks !== free;
    if (await crashed.with(losesSpace)) return 'space is lost';
    if ((await crashed.fsck()).code !== 0) return 'fsck finds problems';
  }
  return undefined;
}

/** Cuts the power at each write of `work`, on an array that holds one synced file. */
async function onArray(work) {
  const config = ARRAY_CONFIGS[1];
  const tally = new Tally();
  const rig = await Rig.format(config.shape, { ...config.drive, cacheBytes: 2 ** 22 }, SEED);
  const model = new Model('/w');
  const harness = new Harness(config, tally, `array seed=${SEED}`, {
    recoveryShare: 0,
    cutsPerWrite: 2,
    stopsAtFailure: true,
  });
  await rig.run(async () => {
    const session = await rig.mount(config.mount);
    const paths = new Paths(session.fs);
    await paths.mkdir('/w');
    await model.perform(paths, { kind: 'create', path: '/a' });
    await model.perform(paths, { kind: 'append', path: '/a', data: new Random('old').bytes(40_000) });
    await model.fsync(paths, '/a');
    harness.watch(rig, [model]);
    await work(paths, model, session.volume.tiers);
    await session.abandon();
  });
  await harness.verifyAll();
  return tally.failures;
}

export function migratesStripes() {
  return onArray(async (_paths, _model, { controls, geometry }) => {
    const stripes = (await controls.map(0, geometry.logicalStripes)).map(({ stripe }) => stripe);
    await controls.migrate(stripes, 'raid5');
    await controls.sync();
  });
}

export function overwritesMirror() {
  return onArray(async (paths, model) => {
    await model.perform(paths, { kind: 'write', path: '/a', offset: 0, data: new Random('new').bytes(40_000) });
    await model.fsync(paths, '/a');
  });
}
