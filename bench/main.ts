/** npm run bench: real mounts, with the peers in the same run. docs/benchmarks.md gives the method. */
import fs from 'node:fs';

import path from 'node:path';
import { program } from 'commander';
import { range } from '../src/base/blocks.js';
import { formatTable } from '../src/cli/terminal.js';
import type { Contender } from './contenders.js';
import { measure, perform, type Sample } from './measure.js';
import { formatSeconds, type Result, rowsOf, summarise, writeReport } from './report.js';
import { inScratch } from './shell.js';
import { type Experiment, experiments } from './suite.js';

interface Options {
  quick?: boolean;
  list?: boolean;
  rounds?: string;
  only?: string;
  dir?: string;
  out: string;
}

program
  .name('npm run bench --')
  .argument('[EXPERIMENT...]', 'the experiments to run (default: all)')
  .option('--quick', 'fewer experiments, contenders and rounds')
  .option('--list', 'list the experiments')
  .option(
    '--rounds <COUNT>',
    'measurements of each contender (default: 3 where it has an aim, otherwise or with --quick 1)',
  )
  .option('--only <PATTERN>', 'only the contenders whose names match')
  .option('--dir <FOLDER>', 'run the workloads in a folder of your own, and mount nothing')
  .option('--out <FOLDER>', 'where the JSON and the plots go', 'bench-results')
  .parse();
const options = program.opts<Options>();

async function compare(experiment: Experiment, scratch: string): Promise<Result> {
  const contenders = experiment.contenders.filter(({ name }) => new RegExp(options.only ?? '').test(name));
  const samples = new Map<string, Sample[]>(contenders.map(({ name }) => [name, []]));
  const isJudged = ({ name }: Contender): boolean =>
    (experiment.targets ?? []).some(({ of, against }) => of === name || against.includes(name));
  const rounds = Math.min(experiment.maxRounds ?? Infinity, Number(options.rounds ?? (options.quick ? 1 : 3)));
  for (const round of range(rounds)) {
    for (const contender of round % 2 === 0 ? contenders : contenders.toReversed()) {
      if (round > 0 && !options.rounds && !isJudged(contender)) continue;
      samples.get(contender.name)?.push(await measure(experiment, contender, scratch));
    }
  }
  return summarise(experiment, samples);
}

/** Nothing is remounted, so what the workload prepared is still cached. */
async function runInFolder(experiment: Experiment, parent: string, scratch: string): Promise<void> {
  const folder = fs.mkdtempSync(path.join(path.resolve(parent), 'dcdfs-bench-'));
  try {
    await experiment.workload.prepare?.(folder, scratch);
    const { seconds } = await (await perform(experiment, scratch))(folder);
    console.log(`${experiment.name}: ${formatSeconds(seconds)}, with a warm cache`);
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

const known = experiments(options.quick ?? false);
const unknown = program.args.find((name) => !known.some((experiment) => experiment.name === name));
if (unknown) program.error(`there is no experiment '${unknown}'; --list shows them`);
if (!options.list && !options.dir && process.getuid?.() !== 0)
  program.error('the peers need root for their loop devices; run as root, or pass --dir');

const results: Result[] = [];
await inScratch(async (scratch) => {
  for (const experiment of known.filter(({ name }) => program.args.length === 0 || program.args.includes(name))) {
    if (options.list) console.log(experiment.name);
    else if (options.dir) await runInFolder(experiment, options.dir, scratch);
    else {
      results.push(await compare(experiment, scratch));
      console.log(await formatTable(rowsOf(results[results.length - 1])));
      await writeReport(options.out, results);
    }
  }
});
