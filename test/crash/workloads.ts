/** The settings and the operations that the crash harness goes through. */
import { range } from '../../src/base/blocks.js';
import { DESTAGE_POLICIES } from '../../src/dcd/policies.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { Paths, Rig } from '../support/rig.js';
import { Harness } from './harness.js';
import { Model } from './model.js';

const LAZY = { discreet: 'lazy', commitMs: 1000 };
/** For the eviction itself, and for what the small log has the drive do before the commit fits. */
const LAZY_MARGIN_MS = 400;

const SAFETY = {
  honest: { drive: { lying: false }, mount: {} },
  discreet: { drive: { lying: true }, mount: { discreet: 'on' } },
  strict: { drive: { lying: true }, mount: { discreet: 'strict' } },
  lazy: { drive: { lying: true }, mount: LAZY, lagMs: LAZY.commitMs + LAZY_MARGIN_MS },
  'lazy-honest': { drive: { lying: false }, mount: LAZY },
};

export function configOf(safety, data = 'ordered', log = 'dcd', shape = {}) {
  const { drive, mount, lagMs } = SAFETY[safety] ?? { drive: { lying: true }, mount: {} };
  const small = { bypassBlocks: 6, checkpointBlocks: 60, transactionBlocks: 24 };
  const name = [
    safety,
    data,
    log,
    ...Object.entries(shape).map(([key, value]) => `${key}=${JSON.stringify(value)}`),
  ].join(',');
  return {
    name,
    shape,
    drive,
    // Without the log, lazy mode keeps every fsync.
    lagMs: log === 'nodcd' ? undefined : lagMs,
    mount: { ...mount, ...small, journalsData: data === 'journal', noDcd: log === 'nodcd' },
  };
}

export const CONFIGS = ['honest', 'discreet', 'strict'].flatMap((safety) =>
  ['ordered', 'journal'].flatMap((data) => ['dcd', 'nodcd'].map((log) => configOf(safety, data, log))),
);

const ARRAY_SHAPES = [
  { driveCount: 4, dataBlocks: 1800 },
  { driveCount: 3, dataBlocks: 2600 },
  { driveCount: 2, dataBlocks: 4400 },
];

export const ARRAY_CONFIGS = ['honest', 'discreet'].flatMap((safety) =>
  ARRAY_SHAPES.map((shape, index) => configOf(safety, 'ordered', index === 1 ? 'nodcd' : 'dcd', shape)),
);

/**
 * Each kind of cache, with a workload that fits it. The random one keeps a write through it once in a billion times,
 * and takes three seconds over it. On an array the small log fills, and a commit then waits for three more evictions.
 */
const CACHES = {
  lru: { cache: { replacement: 'lru' } },
  fifo: { cache: { replacement: 'fifo' } },
  segmented: { cache: { replacement: 'segmented', segments: 4 } },
  'segmented, by scattered writes': {
    cache: { replacement: 'segmented', segments: 4 },
    workload: { count: 5, blocksEach: 1 },
  },
  'passed by streams': { cache: { streamBytes: 8 * 4096 }, workload: { count: 6, blocksEach: 4 } },
  random: {
    cache: { replacement: 'random' },
    workload: { count: 1, blocksEach: 330 },
    zoneBlocks: 662,
    lagsMs: { single: 8000, array: 14_000 },
  },
};

function lazyConfigOf(cacheName, data = 'ordered', shape = {}) {
  const { cache, lagsMs, ...fitting } = CACHES[cacheName];
  const lagMs = lagsMs?.[shape.driveCount ? 'array' : 'single'] ?? SAFETY.lazy.lagMs;
  const config = configOf('lazy', data, 'dcd', { ...shape, ...fitting });
  return { ...config, name: `${config.name},cache=${cacheName}`, drive: { ...config.drive, ...cache }, cache, lagMs };
}

export const LAZY_CONFIGS = [
  ...Object.keys(CACHES).map((name, index) => lazyConfigOf(name, index % 2 ? 'journal' : 'ordered')),
  configOf('lazy', 'ordered', 'nodcd'),
  configOf('lazy-honest'),
];

export const LAZY_ARRAY_CONFIGS = [
  ...Object.keys(CACHES).map((name, index) => lazyConfigOf(name, 'ordered', ARRAY_SHAPES[index % 3])),
  configOf('lazy-honest', 'ordered', 'dcd', ARRAY_SHAPES[1]),
];

const bytes = (seed, length) => new Random(seed).bytes(length);

const SETUP = [
  { kind: 'create', path: '/a' },
  { kind: 'append', path: '/a', data: bytes('a', 6000) },
  { kind: 'mkdir', path: '/d' },
  { kind: 'create', path: '/d/b' },
  { kind: 'append', path: '/d/b', data: bytes('b', 8192) },
  { kind: 'mkdir', path: '/e' },
];

/** Each takes its place in the sequence, so that the same operation twice does two different things. */
const SMALL_SET = {
  create: (at) => ({ kind: 'create', path: at === 1 ? '/a' : `/c${at}` }),
  write: (at) => ({ kind: 'write', path: '/d/b', offset: 700, data: bytes(`w${at}`, 5000) }),
  append: (at) => ({ kind: 'append', path: at === 1 ? '/d/b' : '/a', data: bytes(`p${at}`, at === 2 ? 3000 : 30_000) }),
  truncate: (at) => ({ kind: 'truncate', path: at === 2 ? '/d/b' : '/a', size: [1000, 9000, 4096][at] }),
  link: (at) => ({ kind: 'link', path: '/a', to: `/e/l${at}` }),
  unlink: (at) => ({ kind: 'unlink', path: at === 2 ? '/d/b' : '/a' }),
  rename: (at) =>
    [
      { kind: 'rename', path: '/a', to: '/d/b' },
      { kind: 'rename', path: '/d/b', to: '/a' },
      { kind: 'rename', path: '/e', to: '/d/e' },
    ][at],
  mkdir: (at) => ({ kind: 'mkdir', path: `/e/m${at}` }),
  rmdir: (at) => ({ kind: 'rmdir', path: ['/e', '/e/m0', '/e/m1'][at] }),
};

/** Every sequence of one to three operations. */
export const SEQUENCES = range(3).flatMap((more) =>
  range(more + 1).reduce(
    (heads) => heads.flatMap((head) => Object.keys(SMALL_SET).map((kind) => [...head, kind])),
    [[]],
  ),
);

const bases = new Map();

async function baseFor(config) {
  if (!bases.has(config.name)) {
    const rig = await Rig.format(config.shape);
    const model = new Model('/w');
    await rig.with(async (paths) => {
      await paths.mkdir('/w');
      for (const operation of SETUP) await model.perform(paths, operation);
    });
    bases.set(config.name, { rig, state: model.state });
  }
  return bases.get(config.name);
}

/** Bit n of `syncs` asks for an fsync after operation n. The last always has one. */
export async function runSequence(config, tally, kinds, syncs, options) {
  const base = await baseFor(config);
  const rig = base.rig.reboot(config.drive, 1);
  const model = new Model('/w', base.state);
  const harness = new Harness(config, tally, `${config.name} ${kinds} syncs=${syncs}`, options);
  let history = '';
  const work = async () => {
    const session = await rig.mount(config.mount);
    const cut = harness.watch(rig, [model], () => history);
    for (const [at, kind] of kinds.entries()) {
      history += ` ${kind}`;
      await harness.perform(model, new Paths(session.fs), SMALL_SET[kind](at));
      if (at < kinds.length - 1 && !(syncs & (1 << at))) continue;
      await session.fs.sync();
      harness.noteSynced(model);
      history += ' sync';
      cut(2);
    }
    if (config.lagMs) await rig.sleep(config.lagMs + 1).then(() => cut(2));
    await session.abandon();
  };
  await tally.notingBugs(harness.name, () => rig.run(work));
  await harness.verifyAll();
}

const PATHS = ['/a', '/b', '/c', '/d', '/d/a', '/d/b', '/e', '/e/a', '/d/e', '/d/e/a'];

/** Half of the syncs are of everything. */
export const randomSyncPath = (random) => (random.chance(0.5) ? random.pick(PATHS) : undefined);

export function randomOperation(random, { compressible }) {
  const kind = random.pick([
    'create',
    'create',
    'write',
    'write',
    'append',
    'append',
    'append',
    'truncate',
    'link',
    'unlink',
    'rename',
    'mkdir',
    'rmdir',
  ]);
  const size = 1 + random.below(random.pick([300, 6000, 20_000, compressible ? 400_000 : 70_000]));
  const data = compressible ? Buffer.alloc(size, random.bytes(61)) : random.bytes(size);
  const isFolder = (path) => /\/[de]$/.test(path);
  const path = random.pick(PATHS.filter((each) => kind === 'rename' || isFolder(each) === kind.endsWith('dir')));
  const to = random.pick(PATHS.filter((each) => isFolder(each) === isFolder(path)));
  return {
    kind,
    path,
    to,
    data,
    size: random.pick([0, 4096, size]),
    offset: random.pick([0, 8192, random.below(30_000)]),
  };
}

async function migrate(random, { controls, geometry }) {
  if (geometry.kind === 'raid1') return;
  const stripes = random
    .shuffled((await controls.map(0, geometry.logicalStripes)).map(({ stripe }) => stripe))
    .slice(0, 4);
  await random.pick([
    () => controls.migrate(stripes, 'raid5'),
    () => controls.migrate(stripes, 'raid1'),
    () => controls.compress(stripes),
    () => controls.compress(stripes).then(() => controls.move(stripes)),
    () => controls.move(stripes),
    () => controls.punch(stripes),
  ])();
}

function coverageOf({ fs, volume }) {
  const { commits, checkpoints, journaledBlocks } = fs.stats;
  const {
    anchors = 0,
    destagedBlocks = 0,
    bypassedBlocks = 0,
    fullWaits = 0,
    sparedEvictions = 0,
  } = volume.dcd?.stats ?? {};
  const { copiedBlocks = 0, hits = 0 } = volume.odsc?.stats ?? {};
  const rest = {
    cces: volume.members.stats.cce.count,
    odscCopies: copiedBlocks,
    odscHits: hits,
    ...volume.tiers?.stripes.stats,
  };
  return {
    commits,
    checkpoints,
    journaledBlocks,
    anchors,
    destagedBlocks,
    bypassedBlocks,
    fullWaits,
    sparedEvictions,
    ...rest,
  };
}

/** Three concurrent writers over several mounts, with pauses in which the background work runs. */
export async function runRandom(config, tally, seed, { operations = 40, mounts = 3, ...options } = {}) {
  const random = new Random(`${config.name} ${seed}`);
  const isArray = config.shape.driveCount > 1;
  const replacement = config.drive.lying ? random.pick(['lru', 'fifo', 'segmented']) : 'random';
  const hasLogDevice = !isArray && random.chance(0.25);
  const cache = config.cache ?? { replacement, segments: 4 };
  const rig = await Rig.format({ ...config.shape, hasLogDevice }, { ...config.drive, timed: true, ...cache }, seed);
  const models = range(3).map((writer) => new Model(`/w${writer}`));
  const harness = new Harness(config, tally, `${config.name} seed=${seed}`, options);
  await rig.with(async (paths) => {
    for (const { root } of models) await paths.mkdir(root);
    // Scattered files that every mount reads give the ODSC a sequence to learn.
    for (const index of range(24)) await paths.put(`/cold${index}`, random.bytes(5000));
    // This takes the journal's head near its end, so that the run wraps around.
    for (const index of range(isArray ? 0 : 100 + random.below(60)))
      await paths.truncate('/cold0', 5000 + index).then(() => paths.fs.sync());
  }, config.mount);
  const coldOrder = random.shuffled(range(24));
  let step = 0;
  const cut = harness.watch(rig, models, () => `${seed} ${step}`);

  const write = async (paths, { volume }, model) => {
    for (let done = 0; done < operations / models.length; step++) {
      done += Number(await harness.perform(model, paths, randomOperation(random, { compressible: isArray })));
      if (random.chance(0.2)) {
        await harness.sync(model, paths, randomSyncPath(random));
        cut();
      }
      if (random.chance(0.03)) await rig.sleep(random.pick([3, 200, 2500])).then(() => cut());
      if (volume.tiers && random.chance(0.08)) await migrate(random, volume.tiers);
    }
  };
  for (const _ of range(mounts)) {
    const work = async (paths, session) => {
      for (const index of coldOrder) await paths.read(`/cold${index}`);
      await Promise.all(models.map((model) => write(paths, session, model)));
      await rig.sleep(4000);
      cut();
      tally.cover(coverageOf(session));
    };
    const destage = random.pick(DESTAGE_POLICIES);
    await tally.notingBugs(harness.name, () => rig.with(work, { ...config.mount, destage }));
    harness.noteUnmounted(models);
    cut(2);
    await harness.verifyAll();
  }
}

/** Rebuilds onto a new drive while a writer goes on. */
export async function runRebuild(config, tally, seed, options) {
  const random = new Random(`${config.name} rebuild ${seed}`);
  const whole = await Rig.format(config.shape, config.drive, seed);
  const model = new Model('/w');
  const perform = async (paths, count) => {
    for (let done = 0; done < count; )
      done += Number(await model.perform(paths, randomOperation(random, { compressible: true })));
  };
  await whole.with(async (paths, { volume }) => {
    await paths.mkdir('/w');
    await perform(paths, 30);
    await volume.dcd?.drain();
    for (const _ of range(4)) await migrate(random, volume.tiers);
  }, config.mount);
  model.noteDurable();

  const rig = whole.reboot({ ...config.drive, timed: true });
  const [lost] = rig.drives.splice(random.below(rig.drives.length), 1);
  const survivors = rig.named;
  rig.drives.push(rig.newDrive(new MemoryMedium(lost.blockCount)));
  const harness = new Harness({ ...config, replaces: true }, tally, `${config.name} rebuild seed=${seed}`, options);
  harness.watch(rig, [model], () => `${seed} ${model.state.files.size} ${model.allowed.length}`);
  const work = async (paths, { volume }) => {
    await volume.rebuilder.enrol('new', rig.drives.at(-1));
    const writing = perform(paths, 8)
      .then(() => paths.fs.sync())
      .then(() => harness.noteSynced(model));
    await Promise.all([volume.rebuilder.finish(), writing]);
    tally.cover({ rebuilds: 1 });
  };
  await tally.notingBugs(harness.name, () => rig.with(work, { ...config.mount, degraded: true }, survivors));
  await harness.verifyAll();
}
