/** npm run crash [-- single|arrays|lazy|mishaps [N]]: the whole crash campaign, or about one in N of a part's runs. */
import { range } from '../../src/base/blocks.js';
import { Tally } from '../crash/harness.js';
import { runMishaps } from '../crash/mishaps.js';
import {
  ARRAY_CONFIGS,
  CONFIGS,
  configOf,
  LAZY_ARRAY_CONFIGS,
  LAZY_CONFIGS,
  runRandom,
  runRebuild,
  runSequence,
  SEQUENCES,
} from '../crash/workloads.js';
import { SEED } from '../support/seed.js';
import { runJobs } from './parallel.js';

const THINNING = Number(process.argv[3] ?? 1);
const WANTED_STATES = 100_000 / THINNING;
const OPTIONS = { recoveryShare: 0.01, e2fsckShare: 0.005 };

const job = (group, work) => async () => {
  const tally = new Tally();
  await work(tally).catch((error) => tally.failures.push(`${group}: ${error.stack ?? error.code}`));
  return { ...tally, group, checked: undefined };
};

/** Every sequence runs in every setting, or they are shared among `every` settings. Where the fsyncs fall differs from one setting to the next. */
const sequences = (config, index, { every = 1 } = {}) =>
  job(config.name, async (tally) => {
    const stride = every * THINNING;
    for (const [at, kinds] of SEQUENCES.filter((_, at) => at % stride === index % stride).entries())
      await runSequence(config, tally, kinds, (index + Math.floor(index / 4) + at) % 4, {
        ...OPTIONS,
        cutsPerWrite: 2,
      });
  });
const seeds = (count) => range(Math.ceil(count / THINNING)).map((index) => 1000 * SEED + index);
const contrasts = [
  configOf('trusting'),
  configOf('discreet', 'ordered', 'dcd', { workload: { count: 1, blocksEach: 2 } }),
];

const ARRAY_OPTIONS = { ...OPTIONS, recoveryShare: 0.002 };
const onArray = (config) =>
  seeds(1).flatMap((seed) => [
    job(config.name, (tally) => runRandom(config, tally, seed, { ...ARRAY_OPTIONS, operations: 30, mounts: 2 })),
    job(config.name, (tally) => runRebuild(config, tally, seed, ARRAY_OPTIONS)),
  ]);

const PARTS = {
  single: [
    ...CONFIGS.map((config, index) => sequences(config, index)),
    ...CONFIGS.flatMap((config) =>
      seeds(4).map((seed) =>
        job(config.name, (tally) => runRandom(config, tally, seed, { ...OPTIONS, operations: 90 })),
      ),
    ),
    ...contrasts.map((config) =>
      job(`contrast: ${config.name}`, (tally) => runRandom(config, tally, SEED, { recoveryShare: 0 })),
    ),
  ],
  arrays: ARRAY_CONFIGS.flatMap(onArray),
  lazy: [
    ...LAZY_CONFIGS.flatMap((config, index) => [
      sequences(config, index, { every: 4 }),
      ...seeds(2).map((seed) =>
        job(config.name, (tally) => runRandom(config, tally, seed, { ...OPTIONS, operations: 60, mounts: 2 })),
      ),
    ]),
    ...LAZY_ARRAY_CONFIGS.flatMap(onArray),
  ],
  mishaps: [
    configOf('honest'),
    configOf('discreet', 'journal', 'nodcd'),
    LAZY_CONFIGS[0],
    ...ARRAY_CONFIGS,
    LAZY_ARRAY_CONFIGS[0],
  ].map((config) =>
    job(`mishaps: ${config.name}`, async (tally) => {
      for (const seed of seeds(12)) await runMishaps(config, tally, seed, { cutShare: 0.1, recoveryShare: 0.002 });
    }),
  ),
};
const chosen = process.argv[2] ? [process.argv[2]] : Object.keys(PARTS);
const results = await runJobs(
  chosen.flatMap((part) => PARTS[part]),
  ({ group, states, failures }) => `${group}, ${states.size} states, ${failures.length} failed`,
);

const table = {};
const covered = new Tally();
for (const group of new Set(results.map((result) => result.group))) {
  const own = results.filter((result) => result.group === group);
  const total = (count) => own.reduce((sum, result) => sum + count(result), 0);
  const states = new Set(own.flatMap((result) => [...result.states])).size;
  table[group] = {
    states,
    'in recovery': total((r) => r.inRecovery),
    'drive lost': total((r) => r.degraded),
    e2fsck: total((r) => r.passedE2fsck),
    failed: total((r) => r.failures.length),
  };
  if (!group.startsWith('contrast')) for (const result of own) covered.cover(result.covered);
}
console.table(table);
console.log('the random runs went through', covered.covered);

const states = Object.entries(table)
  .filter(([group]) => !group.startsWith('contrast'))
  .reduce((sum, [, row]) => sum + row.states, 0);
const failures = results.filter(({ group }) => !group.startsWith('contrast')).flatMap((result) => result.failures);
for (const failure of [...new Set(failures)].slice(0, 20)) console.log(failure);
console.log(
  `${states} distinct crash states, ${failures.length} lost or damaged; replay with SEED=${SEED} npm run crash -- ${process.argv.slice(2).join(' ')}`,
);
const isEnough = !chosen.includes('single') || states >= WANTED_STATES;
const unprotected = results.filter(({ group }) => group.startsWith('contrast'));
const contrastsLose = unprotected.every((result) => result.failures.some((failure) => failure.includes(': lost: ')));
const hasBug = unprotected.some((result) => result.failures.some((failure) => failure.includes(': bug: ')));
process.exitCode = failures.length === 0 && isEnough && contrastsLose && !hasBug ? 0 : 1;
