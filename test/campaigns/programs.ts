/** npm run programs [-- PATTERN]: real programs at full size. DCDFS_PROGRAMS names a folder of installed programs to use. */
import fs from 'node:fs';
import { expect } from 'chai';
import { copyAndKill, MODES, PROGRAMS } from '../programs/everyday.js';
import { PROJECT, Sandbox } from '../support/sandbox.js';

const LONG = { timeout: 1_800_000 };
const STRESSORS =
  'access chdir chmod chown copy-file dentry dir dirdeep dirmany dnotify fallocate fcntl filename flock fpunch fsize fstat getdent hdd inotify io iomix lease link lockf lockofd mknod open rename symlink sync-file touch utime xattr';

const inFreshVolume = (size, work) => async (box) => {
  box.sh(`mkfs.dcdfs --size ${size} v.img`);
  box.mount();
  await work(box);
  box.sh('dcdfs unmount m', LONG);
  box.expectSound();
};

function millionFiles(box) {
  const COUNT = 1_000_000;
  box.sh(`mkdir m/d; cd m/d; seq -f 'message-%.0f' ${COUNT} | xargs touch`, LONG);
  expect(box.sh('ls -U m/d | sort -u | wc -l', LONG)).to.equal(String(COUNT));
  const peakMib = () =>
    Number(/VmHWM:\s*(\d+)/.exec(fs.readFileSync(`/proc/${box.stats().daemon.pid}/status`, 'utf8'))[1]) / 1024;
  const peaks = [peakMib()];
  box.sh('dcdfs unmount m', LONG);
  box.expectSound();
  box.mount();
  box.sh('rm -r m/d', LONG);
  peaks.push(peakMib());
  console.log(`  the daemon's peak: ${peaks.map(Math.round).join(' MiB creating and listing, ')} MiB removing`);
  expect(Math.max(...peaks)).to.be.below(256 + (256 * COUNT) / 2 ** 20);
}

/** Unmounting waits for the deletion, so that is the time of all of it. */
function removeHugeFile(box) {
  const seconds = (script) => {
    const startMs = performance.now();
    box.sh(script, LONG);
    return ((performance.now() - startMs) / 1000).toFixed(2);
  };
  const freeBlocks = () => box.sh('stat -fc %f m');
  const empty = freeBlocks();
  box.sh('fallocate -l 4T m/huge; dcdfs unmount m; dcdfs mount v.img m', LONG);
  const untilDf = seconds('rm m/huge; df m');
  expect(freeBlocks()).to.equal(empty);
  console.log(`  rm and df: ${untilDf} s; the unmount that follows: ${seconds('dcdfs unmount m')} s`);
  box.mount();
}

const JOBS = {
  ...Object.fromEntries(
    MODES.map((options) => [
      `copy, remount, export and kill, with ${options}`,
      (box) =>
        copyAndKill(box, options, { tree: `${PROJECT}node_modules/.`, fileMib: 300, transactions: 8000, size: '2G' }),
    ]),
  ),
  ...Object.fromEntries(
    Object.entries(PROGRAMS).map(([title, { run }]) => [title, inFreshVolume('1G', (box) => run(box, true))]),
  ),
  'npm ci and a build': inFreshVolume('2G', (box) => {
    box.sh(`cd ${PROJECT}; cp -r src mkfs fsck scripts *.json ${box.path('m')}`);
    expect(box.sh('cd m; npm ci --no-audit --no-fund >&2; dist/src/cli/bin/dcdfs.cjs --version', LONG)).to.match(
      /^\d+\.\d+/,
    );
  }),
  "stress-ng's filesystem stressors": inFreshVolume('4G', (box) => {
    for (const stressor of STRESSORS.split(' '))
      box.sh(`stress-ng --temp-path m --verify --timeout 3 --${stressor} 2`, LONG);
  }),
  'removing a preallocated file of 4 TiB': inFreshVolume('4300G', removeHugeFile),
  'a million files in one directory': inFreshVolume('20G', millionFiles),
};

for (const [title, job] of Object.entries(JOBS).filter(([name]) => new RegExp(process.argv[2] ?? '').test(name))) {
  const box = new Sandbox().open();
  try {
    await job(box);
    console.log(`ok: ${title}`);
  } catch (error) {
    console.log(`FAILED: ${title}\n${error.message}`);
    process.exitCode = 1;
  } finally {
    box.clear();
  }
}
