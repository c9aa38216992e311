/** npm run bench: real mounts, with the peers in the same run. docs/benchmarks.md gives the method. */
import fs from 'node:fs';
import path from 'node:path';
import { program } from 'commander';
import { range, sum } from '../src/base/blocks.js';
import { messageOf } from '../src/base/errors.js';
import { formatTable } from '../src/cli/terminal.js';
import { type Contender, ours, released } from './contenders.js';
import { measure, perform } from './measure.js';
import { writePage } from './page/page.js';
import { formatSeconds, type Result, terminalRows } from './results.js';
import { store, thisMachine } from './saved.js';
import { inScratch, timed } from './shell.js';
import { EXPERIMENTS, type Experiment } from './suite.js';

interface Options {
  list?: boolean;
  rounds?: string;
  only?: string;
  with?: string[];
  release?: string;
  dir?: string;
  save?: boolean;
  page?: boolean;
}

const DEFAULT_GROUPS = ['everyday', 'image', 'syncs', 'reads', 'aged'];
const MAX_ROUNDS = 3;
/** A contender that has taken this long over one experiment is not measured again. */
const PATIENCE_SEC = 5;

program
  .name('npm run bench --')
  .argument('[NAME...]', `experiments or groups (default: ${DEFAULT_GROUPS.join(' ')})`)
  .option('--list', 'list the groups and their experiments')
  .option(
    '--rounds <COUNT>',
    'measure each contender so often (default: dcdfs and its peer up to 3 times, and the others once)',
  )
  .option('--only <NAMES>', 'only these contenders, like dcdfs,ext4')
  .option('--with <OPTIONS>', 'also dcdfs with these mount options', (value, all: string[] = []) => [...all, value])
  .option('--release <FOLDER>', 'also the build of dcdfs whose programs are in this folder')
  .option('--dir <FOLDER>', 'run the workloads in a folder of your own, and mount nothing')
  .option('--save', 'put each result into docs/benchmarks.md as soon as it is there')
  .option('--page', 'only write docs/benchmarks.md again, from the saved results')
  .parse();
const options = program.opts<Options>();

async function contendersOf(experiment: Experiment): Promise<Contender[]> {
  const only = options.only?.split(',');
  const chosen = experiment.contenders.filter(({ name }) => only?.includes(name) ?? true);
  const variants = (options.with ?? []).map((mountOptions) => ours(mountOptions));
  const release = options.release ? [await released(options.release)] : [];
  return [...chosen, ...variants, ...release];
}

/** The order alternates, so that a machine that drifts favours nobody. One that fails drops out. */
async function compare(experiment: Experiment, scratch: string): Promise<Result> {
  const contenders = new Set(await contendersOf(experiment));
  const samples: Result['samples'] = {};
  const spentSec = new Map<Contender, number[]>([...contenders].map((contender) => [contender, []]));
  for (const round of range(Number(options.rounds ?? MAX_ROUNDS))) {
    for (const contender of round % 2 === 0 ? [...contenders] : [...contenders].reverse()) {
      const spent = spentSec.get(contender) as number[];
      const isInRatio = contender.name === 'dcdfs' || contender.name === experiment.peer;
      if (!options.rounds && round > 0 && (!isInRatio || sum(spent) > PATIENCE_SEC)) continue;
      const attempt = async (): Promise<void> => {
        const sample = await measure(experiment, contender, scratch);
        samples[contender.name] = [...(samples[contender.name] ?? []), sample];
      };
      try {
        const tookSec = await timed(attempt);
        spent.push(experiment.measure ? tookSec : (samples[contender.name].at(-1)?.seconds as number));
      } catch (error) {
        console.error(`${experiment.name}: ${contender.name} failed: ${messageOf(error)}`);
        contenders.delete(contender);
        process.exitCode = 1;
      }
    }
  }
  return { name: experiment.name, samples };
}

/** Nothing is remounted, so what the workload prepared is still cached. */
async function runInFolder(experiment: Experiment, parent: string, scratch: string): Promise<void> {
  const folder = fs.mkdtempSync(path.join(path.resolve(parent), 'dcdfs-bench-'));
  try {
    await experiment.workload.contents?.fill(folder, scratch);
    const work = await perform(experiment, scratch);
    const { seconds } = await work(folder);
    console.log(`${experiment.name}: ${formatSeconds(seconds)}, with a warm cache`);
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

function named(wanted: string): Experiment[] {
  const found = EXPERIMENTS.filter(({ name, group }) => name === wanted || group === wanted);
  if (found.length === 0) program.error(`there is no experiment or group '${wanted}'; --list shows them`);
  return found;
}

function list(): void {
  for (const group of new Set(EXPERIMENTS.map((experiment) => experiment.group))) {
    const names = named(group).map(({ name }) => name);
    console.log(`${group}: ${names.join(' ')}`);
  }
}

async function runAll(scratch: string): Promise<void> {
  for (const experiment of chosen) {
    if (options.dir) {
      await runInFolder(experiment, options.dir, scratch);
      continue;
    }
    const result = await compare(experiment, scratch);
    console.log(await formatTable(terminalRows(experiment, result)));
    if (!options.save) continue;
    store({ ...result, machine: thisMachine() });
    await writePage();
  }
}

const chosen = new Set((program.args.length > 0 ? program.args : DEFAULT_GROUPS).flatMap(named));
if (options.save && (options.only || options.with || options.release || options.dir))
  program.error('--save takes whole experiments as they are; leave out --only, --with, --release and --dir');
if (options.list) list();
else if (options.page) await writePage();
else if (options.dir || process.getuid?.() === 0) await inScratch(runAll);
else program.error('the peers need root for their loop devices; run as root, or pass --dir');
