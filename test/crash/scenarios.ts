/** Whole-stack scenarios for the journal's own rules. Each returns what went wrong, if anything did. */
import { range } from '../../src/base/blocks.js';
import { messageOf } from '../../src/base/errors.js';
import { Paths, Rig } from '../support/rig.js';
import { SEED } from '../support/seed.js';
import { Tally } from './harness.js';
import { ARRAY_CONFIGS, configOf, runRandom, runSequence } from './workloads.js';

export async function appendsInPlace() {
  const tally = new Tally();
  for (const kinds of [['append'], ['append', 'append', 'append'], ['truncate']]) {
    await runSequence(configOf('honest', 'ordered', 'nodcd'), tally, kinds, 1, { cutsPerWrite: 12, recoveryShare: 0 });
  }
  return tally.failures[0];
}

/** Runs `work` on a volume with no free blocks but those that it frees, and returns the drives after a power cut. */
async function onFullVolume(prepare, work) {
  const rig = await Rig.format();
  await rig.with(async (paths) => {
    await prepare(paths);
    await paths.put('/ballast', Buffer.alloc(2 ** 24, 1));
  });
  await rig.run(async () => {
    const session = await rig.mount({ noDcd: true });
    await work(new Paths(session.fs));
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
    (paths) => paths.put('/a', Buffer.from('kept')),
    (paths) => paths.write('/a', 4, Buffer.from('lost')),
  );
  const found = await rig.with((paths) => paths.truncate('/a', 8).then(() => paths.read('/a')));
  return found.equals(Buffer.from('kept\0\0\0\0')) ? undefined : 'bytes past the end came back';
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
    const check = async (paths) => {
      const cut = await paths.stat('/cut');
      if (cut.sizeBytes === 0 && (await paths.fs.usage()).freeBlocks !== free) throw new Error('space is lost');
    };
    const fault = await crashed.with(check).catch(messageOf);
    if (fault || (await crashed.fsck()).code !== 0) return fault ?? 'fsck finds problems';
  }
  return undefined;
}

export async function migratesStripes() {
  const tally = new Tally();
  const options = { operations: 15, mounts: 1, recoveryShare: 0, cutShare: 0.3, stopsAtFailure: true };
  await runRandom(ARRAY_CONFIGS[1], tally, SEED, options).catch((error) => tally.failures.push(messageOf(error)));
  return tally.failures[0];
}
