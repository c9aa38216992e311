/** Earlier releases, built from the project's own history, as oracles for the two promises. */
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { needs, PROGRAMS, PROJECT, skip } from './sandbox.js';

const FORMAT_1_COMMIT = 'e5a84d29956243e9e7001f3ce23ce6b34d82737c';

function build(commit, folder) {
  const draft = fs.mkdtempSync(`${folder}-`);
  fs.chmodSync(draft, 0o755);
  const archive = execFileSync('git', ['archive', commit], { cwd: PROJECT, maxBuffer: 2 ** 28 });
  execFileSync('tar', ['x'], { cwd: draft, input: archive });
  fs.symlinkSync(path.join(PROJECT, 'node_modules'), path.join(draft, 'node_modules'));
  execFileSync(path.join(PROJECT, 'node_modules/.bin/tsc'), { cwd: draft, timeout: 120_000 });
  fs.mkdirSync(path.join(draft, 'bin'));
  for (const [name, file] of Object.entries(PROGRAMS)) {
    fs.chmodSync(path.join(draft, `dist/src/cli/bin/${file}.cjs`), 0o755);
    fs.symlinkSync(`../dist/src/cli/bin/${file}.cjs`, path.join(draft, 'bin', name));
  }
  try {
    fs.renameSync(draft, folder);
  } catch (error) {
    fs.rmSync(draft, { recursive: true });
    // The other test process may have finished first.
    if (!fs.existsSync(folder)) throw error;
  }
}

/** The folder that holds the programs of the release that wrote format 1. */
export function format1Programs(context) {
  needs(context, 'git', 'tar');
  const folder = path.join(PROJECT, '.releases', FORMAT_1_COMMIT);
  if (!fs.existsSync(folder)) {
    const hasHistory = spawnSync('git', ['cat-file', '-e', FORMAT_1_COMMIT], { cwd: PROJECT }).status === 0;
    if (!hasHistory) skip(context, 'this checkout lacks the history of the project');
    fs.mkdirSync(path.dirname(folder), { recursive: true });
    build(FORMAT_1_COMMIT, folder);
  }
  return path.join(folder, 'bin');
}
