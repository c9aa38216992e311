/** npm run mishaps [-- RUNS [FIRST_SEED]]: cuts, bad sectors, drop-outs, a full host, copies and wrong commands, mixed. */
import { range } from '../../src/base/blocks.js';
import { SEED } from '../support/seed.js';
import { runMishaps } from '../volume/mishaps.js';
import { runJobs } from './parallel.js';

const RUNS = Number(process.argv[2] ?? 400);
const FIRST = Number(process.argv[3] ?? 1000 * SEED);
const attempt = (seed) => runMishaps(seed, { length: 14 }).catch((error) => ({ story: [], harm: error.message }));
const outcomes = await runJobs(
  range(RUNS).map((index) => () => attempt(FIRST + index)),
  ({ harm }, index) => (harm ? `${harm}; replay it with: npm run mishaps -- 1 ${FIRST + index}` : 'no harm'),
);

const tally = {};
for (const step of outcomes.flatMap(({ story }) => story)) {
  const kind = step.startsWith('(') ? (step.endsWith('refused)') ? 'commands refused' : undefined) : step;
  if (kind) tally[kind] = (tally[kind] ?? 0) + 1;
}
console.table(tally);
const harmed = outcomes.filter(({ harm }) => harm).length;
console.log(`${RUNS - harmed} of ${RUNS} runs did no harm`);
if (harmed > 0) process.exitCode = 1;
