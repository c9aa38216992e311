import fs from 'node:fs';
import { expect } from 'chai';
import { COMMANDS } from '../../src/cli/reference.js';
import { examplesOf } from '../support/pages.js';
import { needs, PROJECT, until, useSandbox } from '../support/sandbox.js';

const PROGRAMS = ['dcdfs', 'mkfs.dcdfs', 'fsck.dcdfs', 'mount.dcdfs'];
const NPM = '--prefer-offline --no-audit --no-fund';
const LONG = { timeout: 400_000 };

describe('the package', function () {
  this.timeout(500_000);
  const box = useSandbox('fuse', 'npm', 'git', 'e2fsck');
  const { version } = JSON.parse(fs.readFileSync(`${PROJECT}package.json`, 'utf8'));

  /** A repository of the working tree as it is now, with nothing built or installed. */
  beforeEach(() => {
    const ignored = '--exclude=./{.git,node_modules,dist,demo,.releases}';
    box.sh(
      `mkdir repo; tar -cC ${PROJECT} ${ignored} . | tar -xC repo --no-same-owner; cd repo; git init -q; git add -A`,
    );
    box.sh('git -C repo -c user.name=t -c user.email=t@example.com commit -qm all');
    // What npm tells the scripts of this checkout must not steer the npm that runs in another.
    for (const name of Object.keys(box.env)) if (/^npm_(?!config_(registry|cache)$)/.test(name)) delete box.env[name];
    box.env.PATH = box.env.PATH.replaceAll(/[^:]*node_modules\/\.bin:/g, '');
  });

  function expectInstalled() {
    box.sh('rm -rf repo .bin/*; mkdir m');
    box.env.PATH = `${box.path('prefix/bin')}:${box.env.PATH}`;
    for (const program of PROGRAMS) expect(box.sh(`prefix/bin/${program} --version`)).to.equal(version);
    box.sh(examplesOf('README.md'));
    expect(box.sh('mount.dcdfs my.img m; cat m/note; dcdfs unmount m')).to.equal('hello');
  }

  it('runs from a fresh clone with npm start, and from its tarball with man pages', async function () {
    needs(this, 'groff');
    for (const script of ['echo kept > repo/demo/files/f', 'grep -x kept repo/demo/files/f']) {
      const demo = box.start(['npm', 'start'], { cwd: box.path('repo'), detached: true });
      await until(
        () => demo.output.includes('mounted at') || demo.exitCode !== null,
        'the demo is mounted',
        LONG.timeout,
      );
      expect(demo.output).to.contain(`mounted at ${box.path('repo/demo/files')}`);
      box.sh(script);
      expect(box.stats('repo/demo/files').cce.count).to.be.above(0);
      // As Ctrl-C does, this signals the whole process group.
      process.kill(-demo.pid, 'SIGINT');
      await demo.ended;
      expect(box.isMounted('repo/demo/files')).to.equal(false);
      expect(box.json('dcdfs info --json repo/demo/demo.img').state, demo.output).to.equal('clean');
    }

    box.sh(
      `cd repo; npm pack --pack-destination ..; cd ..; npm install -g ${NPM} --prefix prefix ./dcdfs-${version}.tgz`,
      LONG,
    );
    expectInstalled();
    const page = (program) => box.sh(`groff -man -Tascii -P-cbou -rLL=300n prefix/share/man/man8/${program}.8`);
    for (const program of PROGRAMS) expect(page(program)).to.contain(`${program} - `).and.contain('SYNOPSIS');
    expect(page('mount.dcdfs')).to.contain('discreet[=lazy|strict]');
    const main = page('dcdfs');
    for (const { summary } of COMMANDS) expect(main).to.contain(summary);
  });

  it('installs from a git URL', () => {
    box.sh(`npm install -g ${NPM} --prefix "$PWD/prefix" "git+file://$PWD/repo"`, LONG);
    expectInstalled();
  });
});
