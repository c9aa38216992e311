import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { expect } from 'chai';
import { NODE_FLAGS } from '../../src/daemon/job.js';
import { PROJECT, useSandbox } from '../support/sandbox.js';

const { CODE_CACHE, compile } = createRequire(import.meta.url)('../../dist/src/cli/bin/launch.cjs');

describe('the bundle of the programs', () => {
  it('has a code cache that the Node which built it accepts', () => {
    expect(compile(fs.readFileSync(CODE_CACHE)).cachedDataRejected).to.equal(false);
  });

  it('has the cache accepted under the flags of a daemon too', () => {
    const script = `const launch = require('./dist/src/cli/bin/launch.cjs');
      launch.load();
      String(launch.compile(fs.readFileSync(launch.CODE_CACHE)).cachedDataRejected)`;
    const isRefused = execFileSync(process.execPath, [...NODE_FLAGS, '-p', script], { cwd: PROJECT, encoding: 'utf8' });
    expect(isRefused).to.equal('false\n');
  });

  const CHANGES = {
    missing: (cache) => fs.rmSync(cache),
    empty: (cache) => fs.truncateSync(cache),
    'from another version of Node': (cache) => fs.writeFileSync(cache, fs.readFileSync(cache).fill(1, 4, 8)),
  };
  for (const [state, change] of Object.entries(CHANGES)) {
    it(`runs, from a folder with an awkward name, when the cache is ${state}`, () => {
      const copy = fs.mkdtempSync(path.join(tmpdir(), 'dcdfs #1 100% '));
      try {
        for (const part of ['dist/src/cli/bin', 'package.json'])
          fs.cpSync(path.join(PROJECT, part), path.join(copy, part), { recursive: true });
        fs.symlinkSync(path.join(PROJECT, 'node_modules'), path.join(copy, 'node_modules'));
        change(path.join(copy, 'dist/src/cli/bin', path.basename(CODE_CACHE)));
        const args = [path.join(copy, 'dist/src/cli/bin/dcdfs.cjs'), '--version'];
        expect(execFileSync(process.execPath, args, { encoding: 'utf8' })).to.match(/^\d+\.\d+\.\d+\n$/);
      } finally {
        fs.rmSync(copy, { recursive: true });
      }
    });
  }
});

describe('a daemon', () => {
  const box = useSandbox('fuse');

  it('keeps the environment of its starter, but for the certificates that would slow its start', () => {
    box.sh('mkfs.dcdfs --size 64M v.img; mkdir m; KEPT=1 NODE_EXTRA_CA_CERTS=/dev/null dcdfs mount v.img m');
    const environment = fs.readFileSync(`/proc/${box.stats().daemon.pid}/environ`, 'latin1');
    expect(environment).to.contain('KEPT=1').and.not.to.contain('NODE_EXTRA_CA_CERTS');
  });
});
