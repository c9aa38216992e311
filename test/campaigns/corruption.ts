/** npm run corruption [-- TRIALS]: fsck against e2fsck for each kind of structure, and the fuzzing of our own parsers. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { range } from '../../src/base/blocks.js';
import { fuzzOnce, fuzzTarget, PARSERS } from '../corruption/fuzz.js';
import { olderSubject, olderTrial } from '../corruption/older.js';
import { KINDS, Subject } from '../corruption/subject.js';
import { trial } from '../corruption/trial.js';
import { Sandbox } from '../support/sandbox.js';
import { SEED } from '../support/seed.js';
import { runJobs } from './parallel.js';

const TRIALS = Number(process.argv[2] ?? 2000);
const BATCH = 100;

const batches = (group, count, prepare, attempt) =>
  range(Math.ceil(count / BATCH)).map((batch) => async () => {
    const subject = await prepare();
    const folder = mkdtempSync(join(tmpdir(), 'dcdfs-corruption-'));
    const result = { group, trials: BATCH, 'e2fsck flags': 0, 'fsck.dcdfs flags': 0, failures: [] };
    for (const index of range(BATCH)) {
      const flags = await attempt(subject, 1e6 * SEED + batch * BATCH + index, join(folder, 'e.img')).catch(
        (error) => void result.failures.push(error.message),
      );
      result['e2fsck flags'] += Number(flags?.byE2fsck ?? 0);
      result['fsck.dcdfs flags'] += Number(flags?.byUs ?? 0);
    }
    rmSync(folder, { recursive: true });
    return result;
  });

function older() {
  const box = new Sandbox().open();
  return olderSubject(box).finally(() => box.clear());
}

const results = await runJobs(
  [
    ...PARSERS.flatMap((parser) => batches(`fuzzed ${parser}`, TRIALS / 4, () => fuzzTarget(parser), fuzzOnce)),
    ...batches('no checksums', TRIALS, older, olderTrial),
    ...KINDS.flatMap((kind) =>
      batches(
        kind,
        TRIALS,
        () => Subject.make(kind === 'orphan'),
        (subject, seed, image) => trial(subject, kind, seed, image),
      ),
    ),
  ],
  ({ group, failures }) => `${group}, ${failures.length} failed ${failures[0]?.slice(0, 300) ?? ''}`,
);
const table = {};
for (const { group, failures, ...counts } of results) {
  table[group] ??= {};
  for (const [name, count] of Object.entries({ ...counts, failed: failures.length }))
    table[group][name] = (table[group][name] ?? 0) + count;
}
console.table(table);
const failures = results.flatMap((result) => result.failures);
for (const failure of failures.slice(0, 60)) console.log(`${failure.slice(0, 900)}\n`);
console.log(`${failures.length} trials failed; replay with SEED=${SEED} npm run corruption`);
process.exitCode = failures.length === 0 ? 0 : 1;
