/** Makes a checkout ready to run. It is plain JavaScript, because nothing may be installed yet. */
import { execFileSync } from 'node:child_process';
import { statSync } from 'node:fs';

const changedMs = (file) => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const isInstalled = changedMs('node_modules/.package-lock.json') >= changedMs('package-lock.json');

try {
  // Installing also builds, through the prepare script.
  const args = isInstalled ? ['run', '--silent', 'build'] : ['ci', '--include=dev', '--no-audit', '--no-fund'];
  execFileSync('npm', args, { stdio: 'inherit' });
} catch (error) {
  process.exit(error.status ?? 1);
}

const { fuseMissingBecause } = await import('../dist/src/fuse/mounting.js');
if (fuseMissingBecause()) console.error(`dcdfs cannot mount here: ${fuseMissingBecause()}`);
