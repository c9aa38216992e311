import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { expect } from 'chai';
import { mapForReading, outcome, writeThroughMapping } from '../posix/calls.js';
import { itHolds } from '../support/controls.js';
import { isRunning, needs, until, useSandbox } from '../support/sandbox.js';

describe('a full volume', () => {
  const box = useSandbox('fuse', 'e2fsck');
  const free = () => box.sh("stat -f -c '%f %d' m");
  beforeEach(() => box.sh('mkfs.dcdfs --size 64M v.img; mkdir m; dcdfs mount v.img m'));

  it('stops an endless writer, reports ENOSPC to every other, and gives all space back', () => {
    const before = free();
    expect(box.try('cat /dev/urandom > m/endless').stderr).to.contain('No space left on device');
    for (const writer of [
      'head -c 100K /dev/urandom | dd of=m/a',
      'dd if=/dev/zero of=m/b count=100 conv=fsync',
      'dd if=/dev/zero of=m/c bs=4K count=9 oflag=direct',
      'fallocate -l 1M m/d',
      'mkdir m/e',
    ]) {
      expect(box.try(writer).stderr, writer).to.contain('No space left on device');
    }
    box.sh('sync m/endless');
    box.sh(
      'fallocate --punch-hole -o 1M -l 1M m/endless; head -c 900K /dev/urandom > m/fits; sync m/fits; rm m/[a-f]*',
    );
    expect(free()).to.equal(before);
    box.sh('head -c 30M /dev/zero > m/again; rm m/again; dcdfs unmount m');
    box.expectSound();
  });

  it('reports at fsync that a store through a mapping found no space', () => {
    box.try('truncate -s 1M m/sparse; cat /dev/zero > m/ballast');
    const fd = fs.openSync(box.path('m/sparse'), 'r+');
    writeThroughMapping(fd, 0, Buffer.alloc(100_000, 1));
    const synced = outcome(() => fs.fsyncSync(fd));
    outcome(() => fs.closeSync(fd));
    expect(synced).to.equal('ENOSPC');
  });

  const SPARSE_BYTES = 2 ** 20;

  /** Writes into the holes of a cached and mapped file, of which only the first 20 KiB find space. */
  async function writingIntoHoles(writes, expectRight) {
    box.try(`truncate -s ${SPARSE_BYTES} m/sparse; head -c 20K /dev/zero > m/spare; cat /dev/zero > m/ballast`);
    box.sh('rm m/spare; sync -f m; sync m');
    const fd = fs.openSync(box.path('m/sparse'), 'r+');
    const mapping = mapForReading(fd, SPARSE_BYTES);
    const accepted = Buffer.alloc(SPARSE_BYTES);
    const isRight = () => mapping.read().equals(accepted) && fs.readFileSync(box.path('m/sparse')).equals(accepted);
    try {
      expect(isRight()).to.equal(true);
      for (const [from, to] of writes) {
        outcome(() =>
          accepted.fill('w', from, from + fs.writeSync(fd, Buffer.alloc(to - from, 'w'), 0, to - from, from)),
        );
        expect(accepted[to - 1], 'the last byte is refused').to.equal(0);
        if (!(await expectRight(isRight))) return 'a reader sees bytes that were refused';
      }
    } finally {
      mapping.close();
      fs.closeSync(fd);
    }
  }

  itHolds(
    'shows no reader the pages of a write that it refused or cut short',
    ({ env }) => {
      box.sh('dcdfs unmount m; dcdfs mount v.img m', { env: { ...box.env, ...env } });
      const writes = [
        [100, 100 * 4096],
        [500_000, 124 * 4096],
        [200 * 4096, 201 * 4096],
      ];
      return writingIntoHoles(writes, (isRight) => isRight());
    },
    [{ without: 'refused-bytes-leave-the-cache', harm: /^a reader sees bytes that were refused$/ }],
  );

  it('soon takes back the refused part of a page too, each time', async () => {
    const writes = [
      [100, 500_000],
      [600_000, 600_001],
      [600_000, 600_001],
      [700_000, 709_000],
      [800_000, 196 * 4096],
    ];
    const soon = (isRight) => until(isRight, 'the refused bytes are gone').then(() => true);
    expect(await writingIntoHoles(writes, soon)).to.equal(undefined);
  });

  /** Starts a program that writes a byte to each of these places in turn, for as long as the volume is full. */
  async function retrying(offsets) {
    box.try(`truncate -s ${SPARSE_BYTES} m/sparse; cat /dev/zero > m/ballast`);
    const program = `
import errno, itertools, os
fd = os.open('m/sparse', os.O_WRONLY)
for count, offset in enumerate(itertools.cycle([${offsets}])):
  try: os.pwrite(fd, b'x', offset)
  except OSError as error:
    if error.errno != errno.ENOSPC: break
    if count == 100: print('refused', flush=True)`;
    const writer = box.start(['python3', '-c', program]);
    await until(() => writer.output.includes('refused'), 'the write is refused');
    return writer;
  }

  const PLACES = { 'at the end of a file': 2 ** 20, 'in a hole': 5000, 'up to the end of a page': 8191 };
  for (const [where, offsetBytes] of Object.entries(PLACES)) {
    it(`lets its daemon be killed while a program tries a write ${where} again and again`, async function () {
      needs(this, 'python3');
      const writer = await retrying([offsetBytes]);
      await box.killDaemon();
      await until(() => writer.exitCode === 0, 'the writer is let go');
    });
  }

  /** Stops the daemon at a moment when one of its threads waits for a page that an unanswered write holds. */
  async function stopWhileWaiting(pid) {
    const isWaiting = (task) => /folio|page/.test(fs.readFileSync(`/proc/${pid}/task/${task}/wchan`, 'latin1'));
    for (let tries = 0; tries < 2000; tries++) {
      process.kill(pid, 'SIGSTOP');
      await setTimeout(30);
      if (fs.readdirSync(`/proc/${pid}/task`).some(isWaiting)) return;
      process.kill(pid, 'SIGCONT');
      await setTimeout(5);
    }
    throw new Error('no thread of the daemon ever waited for a page');
  }

  itHolds(
    'lets its users go when the daemon is killed while it waits for a page',
    async function ({ env }) {
      needs(this, 'python3', 'root');
      box.sh('dcdfs unmount m; dcdfs mount v.img m', { env: { ...box.env, ...env } });
      const { pid } = box.stats().daemon;
      const writer = await retrying([5000, 5001]);
      await stopWhileWaiting(pid);
      process.kill(pid, 'SIGKILL');
      if ((await Promise.race([writer.ended, setTimeout(10_000, 'hangs')])) === 'hangs') return 'the writer hangs';
      box.sh('dcdfs unmount m; dcdfs mount v.img m; dcdfs unmount m');
      box.expectSound();
    },
    [{ without: 'abort-after-death', harm: /^the writer hangs$/ }],
  );

  it('is cleared by dcdfs unmount when the daemon was killed while it waited for a page, and its watch too', async function () {
    needs(this, 'python3', 'root');
    const { pid } = box.stats().daemon;
    const writer = await retrying([5000, 5001]);
    await stopWhileWaiting(pid);
    const watch = Number(fs.readFileSync(`/proc/${pid}/task/${pid}/children`, 'latin1'));
    expect(fs.readFileSync(`/proc/${watch}/cmdline`, 'latin1')).to.contain('dcdfs-watch');
    for (const victim of [watch, pid]) process.kill(victim, 'SIGKILL');
    await until(() => !isRunning(pid), 'the daemon is gone');
    expect(box.try('dcdfs stats m').stderr).to.contain('clear the mount with dcdfs unmount');
    expect(writer.exitCode).to.equal(null);
    box.sh('dcdfs unmount m; dcdfs mount v.img m; dcdfs unmount m');
    expect(await writer.ended).to.equal(0);
    box.expectSound();
  });

  it('reports ENOSPC when the inodes run out, and gives them back', () => {
    const before = free();
    expect(box.try('mkdir m/d; cd m/d; seq 20000 | xargs touch 2>&1 | head -1').stdout).to.contain(
      'No space left on device',
    );
    expect(free()).to.match(/ 0$/);
    box.sh('rm m/d/1; touch m/d/again; rm -r m/d');
    expect(free()).to.equal(before);
  });

  it('lets a sparse image shrink again', () => {
    const usedKib = () => Number(box.sh('dcdfs destage m >&2; du -k v.img | cut -f1'));
    box.sh('head -c 30M /dev/urandom > m/big');
    const full = usedKib();
    box.sh('rm m/big; stat -f m');
    expect(usedKib()).to.be.below(full - 29 * 1024);
  });
});
