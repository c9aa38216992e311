/** npm run hosts [-- COUNT [WORD]]: power cuts on a lying drive, under an image on each host filesystem. */
import { range } from '../../src/base/blocks.js';
import { HOSTS, outcomeOfCut } from '../device/host-cuts.js';
import { SEED } from '../support/seed.js';
import { runJobs } from './parallel.js';

const CUTS = Number(process.argv[2] ?? 20);
const names = Object.keys(HOSTS).filter((name) => name.includes(process.argv[3] ?? ''));
const trials = names.flatMap((name) => range(CUTS).map((cut) => ({ name, seed: 1000 * SEED + cut })));
const outcomes = await runJobs(
  trials.map(
    ({ name, seed }) =>
      () =>
        outcomeOfCut(HOSTS[name], seed),
  ),
  (outcome, index) => `${trials[index].name}: ${outcome}`,
);

for (const name of names) {
  const own = outcomes.filter((_, index) => trials[index].name === name);
  const counts = [...new Set(own)].map((outcome) => `${own.filter((other) => other === outcome).length} ${outcome}`);
  console.log(`${name}: ${counts.join(', ')}`);
  // dcdfs says at mount that it cannot protect an image on btrfs.
  if (!name.startsWith('btrfs') && own.some((outcome) => outcome !== 'whole')) process.exitCode = 1;
}
