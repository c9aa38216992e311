/** npm run bench:papers: the papers' own experiments. The clock is virtual, so any machine gives the same figures. */
import { program } from 'commander';
import { present } from '../page/page.js';
import { flushCost } from './cce.js';
import { logFill, readResponse, writeSize } from './dcd.js';

const EXPERIMENTS = {
  'write-size': writeSize,
  'read-response': readResponse,
  'log-fill': logFill,
  'flush-cost': flushCost,
};
const NAMES = Object.keys(EXPERIMENTS);

program
  .name('npm run bench:papers --')
  .argument('[NAME...]', `the experiments to run (default: ${NAMES.join(' ')})`)
  .option('--save', 'put the results into docs/benchmarks.md')
  .parse();
const unknown = program.args.find((name) => !NAMES.includes(name));
if (unknown) program.error(`there is no experiment '${unknown}'; choose from ${NAMES.join(', ')}`);

for (const [name, perform] of Object.entries(EXPERIMENTS)) {
  if (program.args.length === 0 || program.args.includes(name)) await present({ name, lines: await perform() });
}
