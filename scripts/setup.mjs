/** Makes a checkout ready to run or to pack. It is plain JavaScript, because nothing may be installed yet. */
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';

const changedMs = (file) => fs.statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const npm = (args, cwd) =>
  execFileSync('npm', [...args, '--global=false', '--location=project'], { cwd, stdio: ['ignore', 2, 2] });
const install = (kind, cwd = process.cwd()) =>
  npm(['ci', kind, `--prefix=${cwd}`, '--ignore-scripts', '--no-audit', '--no-fund', '--no-dry-run'], cwd);

/**
 * For `npm install -g GIT_URL`, npm prepares its temporary clone with a second `npm install`, which inherits `-g`. That
 * one replaces the half-installed package with a link to the clone, which is then deleted. This puts a folder back.
 */
function undoLinkToClone() {
  const { _PACOTE_NO_PREPARE_: isClone, npm_config_global: isGlobal, npm_config_global_prefix: prefix } = process.env;
  if (!isClone || isGlobal !== 'true') return;
  const installed = path.join(prefix, 'lib/node_modules/dcdfs');
  if (!fs.lstatSync(installed, { throwIfNoEntry: false })?.isSymbolicLink()) return;
  if (fs.realpathSync(installed) !== process.cwd()) return;
  fs.unlinkSync(installed);
  fs.mkdirSync(installed);
  for (const file of ['package.json', 'package-lock.json']) fs.copyFileSync(file, path.join(installed, file));
  install('--omit=dev', installed);
}

try {
  undoLinkToClone();
  const isCurrent = changedMs('node_modules/.package-lock.json') >= changedMs('package-lock.json');
  if (!isCurrent || !fs.existsSync('node_modules/.bin/tsc')) install('--include=dev');
  npm(['run', '--silent', 'build', `--prefix=${process.cwd()}`]);
} catch (error) {
  if (error.status === undefined) throw error;
  process.exit(error.status ?? 1);
}

const { fuseMissingBecause } = await import('../dist/src/fuse/mounting.js');
if (fuseMissingBecause()) console.error(`dcdfs cannot mount here: ${fuseMissingBecause()}`);
