/** Tests the controls. With a call to an undefined function in place of its change, every one of them must fail. */
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { PROJECT } from '../support/sandbox.js';

const folder = fs.mkdtempSync(path.join(tmpdir(), 'dcdfs-controls-'));
try {
  const report = path.join(folder, 'report.json');
  const reporter = ['--reporter', 'json', '--reporter-option', `output=${report}`];
  spawnSync(path.join(PROJECT, 'node_modules/.bin/mocha'), ['--fgrep', ' control: ', ...reporter], {
    cwd: PROJECT,
    env: { ...process.env, SABOTAGE: '1' },
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  const { tests, passes, pending, failures } = JSON.parse(fs.readFileSync(report, 'utf8'));
  for (const { fullTitle } of passes) console.log(`passes on a bug: ${fullTitle}`);
  for (const { fullTitle } of pending) console.log(`did not run: ${fullTitle}`);
  console.log(`${tests.length} controls: ${failures.length} failed as they should, and ${passes.length} passed`);
  process.exitCode = failures.length > 0 && passes.length === 0 ? 0 : 1;
} finally {
  fs.rmSync(folder, { recursive: true });
}
