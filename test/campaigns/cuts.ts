/**
 * npm run cuts [-- COUNT [files|programs]]: power cuts on a lying drive, through real mounts. `files` are synced one by
 * one, with the kernel's ext4 beside dcdfs. `programs` are SQLite and git, in lazy mode.
 */
import { range, sum } from '../../src/base/blocks.js';
import { COMMIT_MS, cutUnderPrograms } from '../sim/program-cuts.js';
import { STACKS, survivesCut } from '../sim/real-cuts.js';
import { SEED } from '../support/seed.js';
import { runJobs } from './parallel.js';

const CUTS = Number(process.argv[2] ?? 100);
const FEWER_CUTS = Math.ceil(0.3 * CUTS);

/** Each is protected, and must always come back whole, or is a contrast, and must not. */
const PARTS = {
  files: Object.entries(STACKS).map(([name, stack]) => ({
    name,
    isProtected: name.includes('-o discreet'),
    cuts: ['dcdfs -o discreet', 'kernel ext4'].includes(name) ? CUTS : FEWER_CUTS,
    trial: async (seed) => ((await survivesCut(stack, seed)) ? {} : { harm: 'not whole' }),
  })),
  programs: ['discreet=lazy', 'nodiscreet'].map((options) => ({
    name: `SQLite and git on dcdfs -o ${options}`,
    isProtected: options !== 'nodiscreet',
    cuts: options === 'nodiscreet' ? FEWER_CUTS : CUTS,
    trial: (seed) => cutUnderPrograms(options, seed),
  })),
};

const groups = process.argv[3] ? PARTS[process.argv[3]] : Object.values(PARTS).flat();
const trials = groups.flatMap((group) => range(group.cuts).map((cut) => ({ group, seed: 1000 * SEED + cut })));
const outcomes = await runJobs(
  trials.map(
    ({ group, seed }) =>
      () =>
        group.trial(seed),
  ),
  ({ harm }, index) => `${trials[index].group.name}, ${harm ?? 'whole'}`,
);

for (const group of groups) {
  const whole = outcomes.filter(({ harm }, index) => trials[index].group === group && !harm);
  console.log(`${group.name}: ${whole.length} of ${group.cuts} came back whole`);
  if (group.isProtected !== (whole.length === group.cuts)) process.exitCode = 1;
  if (!group.isProtected || whole[0]?.kept === undefined) continue;
  const [kept, lost] = ['kept', 'lost'].map((key) => sum(whole.map((outcome) => outcome[key])));
  const oldestMs = Math.round(Math.max(...whole.map((outcome) => outcome.oldestMs)));
  console.log(
    `  ${kept} commits kept and ${lost} lost, the oldest ${oldestMs} ms before its cut, with commit=${COMMIT_MS / 1000}`,
  );
}
