/** npm run cuts [-- COUNT]: power cuts on a lying drive, through real mounts, with the kernel's ext4 beside dcdfs. */
import { range } from '../../src/base/blocks.js';
import { STACKS, survivesCut } from '../sim/real-cuts.js';
import { SEED } from '../support/seed.js';
import { runJobs } from './parallel.js';

const CUTS = Number(process.argv[2] ?? 100);
const trials = Object.keys(STACKS).flatMap((name) =>
  range(['dcdfs -o discreet', 'kernel ext4'].includes(name) ? CUTS : Math.ceil(0.3 * CUTS)).map((cut) => ({
    name,
    cut,
  })),
);
const outcomes = await runJobs(
  trials.map(
    ({ name, cut }) =>
      () =>
        survivesCut(STACKS[name], 1000 * SEED + cut),
  ),
  (isWhole, index) => `${trials[index].name}, ${isWhole ? 'whole' : 'not whole'}`,
);

for (const name of Object.keys(STACKS)) {
  const own = outcomes.filter((_, index) => trials[index].name === name);
  const whole = own.filter(Boolean).length;
  console.log(`${name}: ${whole} of ${own.length} came back whole`);
  // The others are controls, and must not all come back.
  if (name.includes('-o discreet') !== (whole === own.length)) process.exitCode = 1;
}
