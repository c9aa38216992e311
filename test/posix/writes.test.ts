/** What a write that has returned means. Each case runs on kernel ext4 too, which shows that it is right. */
import { expect } from 'chai';
import { isRunning, needs, PROJECT, TSX, until, useSandbox } from '../support/sandbox.js';

const WRITERS = `${TSX.join(' ')} ${PROJECT}test/posix/writers.ts`;
const NO_SPACE = 'No space left on device';

const EXT4 = {
  needs: 'loop',
  make: (box, size) => box.sh(`truncate -s ${size} v.img; mkfs.ext4 -q -b 4096 -m 0 v.img; mkdir m`),
  mount: (box, options = 'defaults') => box.sh(`mount -o loop,${options} v.img m`),
  unmount: (box) => box.sh('umount m'),
  daemonPid: () => 0,
};
const DCDFS = {
  needs: 'fuse',
  make: (box, size) => box.sh(`mkfs.dcdfs --size ${size} v.img`),
  mount: (box, options) => box.mount('v.img', options),
  unmount: (box) => box.sh('dcdfs unmount m'),
  daemonPid: (box) => box.stats().daemon.pid,
};

/** Makes the calls, and ends the mount in a crash as soon as the last has returned. */
async function crashAfter(box, target, path, ...calls) {
  const pid = target.daemonPid(box);
  box.sh(`cd m; ${WRITERS} crashAfter ${path} ${pid} ${calls.map((call) => `'${call}'`).join(' ')}`);
  await until(() => !isRunning(pid), 'the daemon is gone');
  target.unmount(box);
}

for (const [title, target] of Object.entries({ 'kernel ext4': EXT4, dcdfs: DCDFS })) {
  describe(`writes on ${title}`, () => {
    const box = useSandbox('root', target.needs, 'rsync', 'getfattr');
    const run = (name) => box.json(`cd m; UV_THREADPOOL_SIZE=40 ${WRITERS} ${name}`);
    const remount = (options) => {
      target.unmount(box);
      target.mount(box, options);
    };
    /** ext4 gives a little space back when it writes, so it is filled more than once. */
    const fill = () => box.sh('for _ in 1 2 3 4; do dd if=/dev/zero bs=4K >> m/ballast || true; sync -f m; done 2>&1');
    beforeEach(() => {
      target.make(box, '64M');
      target.mount(box);
    });

    it('fail at once on a full volume, so that neither a rename nor an append loses anything', () => {
      box.sh('echo old > m/conf; head -c 4096 /dev/urandom | tee block > m/log');
      fill();
      expect(box.try('echo new > m/tmp && mv m/tmp m/conf').stderr).to.contain(NO_SPACE);
      expect(box.try('cat block >> m/log').stderr).to.contain(NO_SPACE);
      remount();
      expect(box.sh('cat m/conf; cmp block m/log')).to.equal('old');
    });

    it('report a full volume to the writer, and not to a reader who closes the file', () => {
      box.sh('head -c 1M /dev/zero > m/spare');
      fill();
      box.sh('rm m/spare; sync -f m');
      const { writtenBytes, ...outcomes } = run('writeBesideReader');
      expect(outcomes).to.deep.equal({ writer: 'ENOSPC', reader: 'ok', close: 'ok' });
      expect(writtenBytes).to.be.above(900_000);
      remount();
      expect(box.sh('tr -cd w < m/shared | wc -c; stat -c %s m/shared')).to.equal(`${writtenBytes}\n${writtenBytes}`);
    });

    it('leave a copy that did not fit at the size that it reached, so that rsync --append finishes it', () => {
      box.sh('head -c 3M /dev/urandom > source; head -c 1M /dev/zero > m/spare');
      fill();
      box.sh('rm m/spare; sync -f m');
      expect(box.try('cp source m/copy').stderr).to.contain(NO_SPACE);
      box.sh('rm m/ballast; sync -f m; rsync --append source m/copy');
      remount();
      box.sh('cmp source m/copy');
    });

    it('count in the blocks of a file that is still open, so that tar -S takes it whole', () => {
      box.sh(`head -c 1M /dev/urandom > source
        exec 3> m/synced 4> m/held; cat source >&3; sync m/synced; cat source >&4
        tar -cSf archive.tar -C m synced held; cp --sparse=auto m/held copied`);
      box.sh('tar -xf archive.tar; cmp source synced; cmp source held; cmp source copied');
    });

    it('are durable once an AIO write with O_DIRECT and O_SYNC has completed', async () => {
      box.sh('head -c 4096 /dev/zero > m/file; sync m/file');
      await crashAfter(box, target, 'file', 'aio');
      target.mount(box);
      expect(box.sh('cat m/file')).to.equal('n'.repeat(4096));
    });

    it('are seen by buffered readers once a direct AIO write has completed', () => {
      expect(run('aioBesideReaders')).to.equal(0);
    });

    it('are durable with -o sync, and so are truncate, chmod and setxattr', async () => {
      box.sh('echo old > m/file');
      remount('sync');
      const cases = [
        [['write'], 'stat -c %s m/file', '4096'],
        [['truncate'], 'stat -c %s m/file', '0'],
        // ext4 leaves a chmod to the next commit, which the write brings about.
        [target === EXT4 ? ['chmod', 'write'] : ['chmod'], 'stat -c %a m/file', '611'],
        [['setxattr'], 'getfattr --only-values -n user.mark m/file', 'set'],
      ];
      for (const [calls, look, expected] of cases) {
        await crashAfter(box, target, 'file', ...calls);
        target.mount(box, 'sync');
        expect(box.sh(look), calls[0]).to.equal(expected);
      }
    });

    it('go on in 40 threads that each append and look for a hole', () => {
      expect(run('appendAndSeek')).to.equal(0);
    });

    it('leave the access time alone, which a plain read moves, and with strictatime every one', () => {
      const make = () => box.sh('for name in appended quiet read; do echo text > m/$name; done');
      make();
      remount();
      expect(run('atimeMovers')).to.deep.equal(['read']);
      make();
      remount('strictatime');
      expect(run('atimeMovers')).to.deep.equal(['read', 'second read']);
    });
  });
}

describe('a durable write', () => {
  const box = useSandbox('root', 'fuse');

  it('outlives the daemon of a raw disk', async () => {
    box.sh('mkfs.dcdfs --raw --size 64M v.img; mkdir m');
    for (const [options, call] of [
      ['defaults', 'O_SYNC write'],
      ['defaults', 'aio'],
      ['sync', 'write'],
    ]) {
      box.sh(`dcdfs disk -o ${options} v.img m; dd if=/dev/zero of=m/disk bs=4K count=1 conv=notrunc,fsync 2>&1`);
      await crashAfter(box, DCDFS, 'disk', call);
      expect(box.sh('dcdfs disk v.img m >&2; head -c 4096 m/disk; dcdfs unmount m >&2'), call).to.equal(
        'n'.repeat(4096),
      );
    }
  });

  it('outlives the daemon with driver=fuse-native', async function () {
    needs(this, 'fuse-native');
    DCDFS.make(box, '64M');
    for (const [options, call, sizeBytes] of [
      ['async', 'O_SYNC write', 4096],
      ['async', 'fdatasync', 4096],
      ['sync', 'truncate', 0],
    ]) {
      DCDFS.mount(box, `driver=fuse-native,${options}`);
      box.sh('echo old > m/file; sync m/file; cat m/file');
      await crashAfter(box, DCDFS, 'file', call);
      DCDFS.mount(box);
      expect(box.sh('stat -c %s m/file; rm m/file; dcdfs unmount m >&2'), call).to.equal(String(sizeBytes));
    }
  });
});
