import fs from 'node:fs';
import { expect } from 'chai';
import { itHolds } from '../support/controls.js';
import { useMachine } from '../support/machine.js';
import { NOBODY, needs, PROJECT, until } from '../support/sandbox.js';

/** Changes every other page of a file through a mapping, so that only the kernel has the new bytes. */
const MAPPER = `
import mmap, os, sys
mapping = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
for at in range(0, len(mapping), 8192): mapping[at:at + 4] = b'kept'
print('written', flush=True)
sys.stdin.read()`;

describe('stopping a daemon', () => {
  const box = useMachine('python3');
  beforeEach(() => box.sh('mkdir -p top/m m n; mkfs.dcdfs --size 64M v.img'));

  const mapAndWrite = async (file, fill = 'printf lost') => {
    box.sh(`${fill} > ${file}; sync ${file}`);
    const mapper = box.start(['python3', '-c', MAPPER, file]);
    await until(() => mapper.output.includes('written'), 'the mapping is written');
  };
  const contentsAfterStop = () => {
    expect(box.json('dcdfs info --json v.img').state).to.equal('clean');
    return box.sh('mkdir after; dcdfs mount -o ro v.img after; cat after/f');
  };
  const mountsLeft = () => box.sh(`grep -c '${box.dir}.*dcdfs ' /proc/self/mountinfo || true`);

  itHolds(
    'keeps mapped pages on SIGTERM, with its PATH on the volume, its folder renamed, and a bind mount',
    async ({ env }) => {
      box.sh('PATH=$PWD/top/m/bin:$PWD/moved/m/bin:$PATH dcdfs mount v.img top/m', { env: { ...box.env, ...env } });
      box.sh('mv top moved; mkdir moved/m/bin; mount --bind moved/m/bin n');
      await mapAndWrite('moved/m/f');
      expect(box.signal(box.daemonOf('moved/m'), 'TERM'), 'the wait for its end').to.equal(0);
      expect(mountsLeft()).to.equal('0');
      const contents = contentsAfterStop();
      return contents === 'kept' ? [] : `the file holds '${contents}'`;
    },
    [{ without: 'flush-before-hang-up', harm: /^the file holds 'lost'$/ }],
  );

  describe('with many more mapped pages than the kernel sends at once', () => {
    const PAGES = 8000;
    const mountAndDirty = async (options, env) => {
      box.sh(`mkfs.dcdfs --force --size 256M v.img; dcdfs mount -o ${options} v.img m`, {
        env: { ...box.env, ...env },
      });
      box.sh('mount --bind m n');
      await mapAndWrite('n/f', `head -c ${PAGES * 8192} /dev/zero`);
      return box.daemonOf();
    };
    const lostPages = () => {
      const kept = Number(box.sh('mkdir after; dcdfs mount v.img after; grep -ao kept after/f | wc -l'));
      return kept === PAGES ? [] : `${PAGES - kept} pages are lost`;
    };
    const control = { without: 'wait-for-queued-pages', harm: /^\d+ pages are lost$/ };

    for (const driver of ['kernel', 'fuse-native']) {
      itHolds(
        `keeps them all on SIGTERM, with driver=${driver}`,
        async function ({ env }) {
          if (driver !== 'kernel') needs(this, driver);
          expect(box.signal(await mountAndDirty(`driver=${driver}`, env), 'TERM')).to.equal(0);
          return lostPages();
        },
        [control],
      );
    }

    it('keeps them all, and ends, while other programs go on writing', async () => {
      const pid = await mountAndDirty('rw', {});
      const write = 'dd if=/dev/zero of=n/other$0 bs=64k count=64 conv=notrunc,fsync status=none';
      const users = [1, 2, 3, 4].map((user) => box.start(['sh', '-c', `while ${write}; do echo written; done`, user]));
      await until(() => users.every(({ output }) => output.includes('written')), 'they are at work');
      expect(box.signal(pid, 'TERM')).to.equal(0);
      expect(lostPages()).to.deep.equal([]);
    });

    itHolds(
      'has them all on the drive when an unmount says that it has synced',
      async ({ env }) => {
        const pid = await mountAndDirty('commit=600', env);
        box.expectRefusal('dcdfs unmount m', /m is unmounted and synced/);
        box.signal(pid, 'KILL');
        return lostPages();
      },
      [control],
    );
  });

  it('closes a volume that another mount covers, and leaves that one alone', () => {
    box.sh('dcdfs mount v.img top/m; printf kept > top/m/f');
    const pid = box.daemonOf('top/m');
    box.sh('mount -t tmpfs none top; mkdir top/m; mount -t tmpfs none top/m; touch top/m/other');
    expect(box.signal(pid, 'TERM')).to.equal(0);
    expect(box.sh('ls top/m')).to.equal('other');
    expect(contentsAfterStop()).to.equal('kept');
  });

  it('waits for its own mount in a thread that does not hold the connection, so that a kill can end it', async function () {
    needs(this, 'strace');
    box.sh('dcdfs mount v.img m');
    const pid = box.daemonOf();
    const tracer = box.start(['strace', '-fp', pid, '-e', 'trace=syncfs', '-e', 'inject=syncfs:delay_enter=600s']);
    await until(() => tracer.output.includes('attached'), 'strace has attached');
    box.sh(`kill -TERM ${pid}`);
    await until(() => tracer.output.includes('syncfs('), 'the sync begins');
    const connections = box.sh(`ls -l /proc/${pid}/task/*/fd 2>&1 | grep -c /dev/fuse`);
    const threads = box.sh(`ls /proc/${pid}/task | wc -l`);
    expect(Number(connections)).to.equal(Number(threads) - 1);
  });

  it("stops an ordinary user's daemon, whose control folder someone else has taken", async function () {
    needs(this, 'setpriv');
    // The machine gets a /tmp of its own, with the sandbox and the build inside it again.
    box.sh(`
      mkdir /run/{app,tmp}; mount --bind ${PROJECT} /run/app; mount -t tmpfs none /run/tmp
      mkdir -p /run/tmp/\${PWD#/tmp/} /run/tmp/dcdfs-${NOBODY}; chown 1234 /run/tmp/dcdfs-${NOBODY}
      mount --bind . /run/tmp/\${PWD#/tmp/} ; chown ${NOBODY} v.img m; mount --rbind /run/tmp /tmp`);
    const asUser = `setpriv --reuid ${NOBODY} --regid ${NOBODY} --clear-groups`;
    const dcdfs = `${asUser} env PATH=${box.path('m/bin')}:/usr/bin ${process.execPath} /run/app/dist/src/cli/bin/dcdfs.cjs`;
    box.sh(`${dcdfs} mkfs --force v.img; ${dcdfs} mount v.img m; ${asUser} sh -c 'printf kept > m/f'`);
    expect(box.sh(`ls /tmp/dcdfs-${NOBODY}`)).to.equal('');
    expect(box.signal(box.json(`${dcdfs} stats --json m`).daemon.pid, 'TERM')).to.equal(0);
    expect(mountsLeft()).to.equal('0');
    expect(box.sh(`${dcdfs} mount v.img m; ${asUser} cat m/f; ${dcdfs} unmount m`)).to.equal('kept');
  });

  it('says where else the volume is mounted, and has synced it', async () => {
    box.sh('dcdfs mount -o commit=600 v.img m; mount --bind m n; printf kept > m/f');
    box.expectRefusal('dcdfs unmount m', /m is unmounted and synced, .* still mounted at .*\/n; unmount it there too/);
    const container = box.start(['unshare', '-m', 'sh', '-c', 'echo up; read _']);
    await until(() => container.output.includes('up'), 'the container runs');
    const pid = box.daemonOf('n');
    box.sh('printf kept > n/g');
    box.expectRefusal('dcdfs unmount n', /still mounted in another mount namespace/);
    box.signal(pid, 'KILL');
    expect(box.sh('dcdfs mount v.img m; cat m/f m/g')).to.equal('keptkept');
  });

  describe('when memory is short', () => {
    beforeEach(function () {
      needs(this, 'strace');
      box.sh('mkfs.dcdfs --force --raw v.img');
    });

    /** Every prctl is made to succeed, since the tests may lack the capability that the mark needs. */
    const traced = async (...args) => {
      const tracing = [
        'strace',
        '--seccomp-bpf',
        '-s256',
        '-fo',
        'trace',
        '-e',
        'trace=prctl,execve,openat',
        '-e',
        'inject=prctl:retval=0',
      ];
      const program = box.start([...tracing, 'dcdfs', 'disk', ...args, 'v.img', 'm']);
      await until(() => box.try('test -e m/disk').status === 0, 'the disk is served', 120_000);
      box.sh('umount m');
      expect(await program.ended, program.output).to.equal(0);
      return fs.readFileSync(box.path('trace'), 'utf8');
    };

    it('starts the daemon with the mark of an I/O flusher, and keeps it from the OOM killer', async () => {
      const order = (program) =>
        new RegExp(`PR_SET_IO_FLUSHER, (0x)?1\\b.*execve\\([^\\n]*${program}.*oom_score_adj`, 's');
      expect(await traced()).to.match(order('daemon.cjs'));
      expect(await traced('-f')).to.match(order('"-f"'));
    });

    it('warns if it may not have the mark', function () {
      needs(this, 'setpriv');
      const { stderr } = box.try('setpriv --bounding-set -sys_resource dcdfs disk v.img m');
      expect(stderr).to.contain('without CAP_SYS_RESOURCE');
      expect(box.stats().daemon.isIoFlusher).to.equal(false);
    });
  });
});
