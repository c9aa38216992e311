import fs from 'node:fs';
import { expect } from 'chai';
import { mountAt } from '../../src/os/mount-table.js';
import { isRunning, NOBODY, needs, PROJECT, until, useSandbox } from '../support/sandbox.js';
import { runAlone } from '../support/turns.js';

describe('mounting', () => {
  const box = useSandbox('fuse', 'e2fsck');
  beforeEach(() => box.sh('mkdir m; mkfs.dcdfs --size 64M --flush 1x1M v.img'));

  const expectKept = (volume = 'v.img') => {
    expect(box.json(`dcdfs info --json ${volume}`).state).to.equal('clean');
    box.mount(volume);
    expect(box.sh('cat m/f; dcdfs unmount m')).to.equal('kept');
  };

  it('lets a mount follow a plain unmount directly, and waits for the old daemon', () => {
    box.sh(
      'for i in 1 2 3; do dcdfs mount -o discreet v.img m; echo $i >> m/count; head -c 9M /dev/zero > m/big; fusermount3 -u m; done',
    );
    expect(box.sh('dcdfs mount v.img m; cat m/count')).to.equal('1\n2\n3');
  });

  for (const signal of ['SIGINT', 'SIGTERM']) {
    it(`ends in a clean volume on ${signal}, with what a busy writer has not yet synced`, async () => {
      const daemon = box.start(['dcdfs', 'mount', '-f', 'v.img', 'm']);
      await until(() => daemon.output.includes('mounted at'), 'it has mounted');
      const writer = box.start(['bash', '-c', 'exec 3> m/f; printf kept >&3; echo written; read']);
      await until(() => writer.output.includes('written'), 'the file is written');
      daemon.kill(signal);
      expect(await daemon.ended, daemon.output).to.equal(0);
      expect(box.isMounted()).to.equal(false);
      expectKept();
    });
  }

  it('stays in the foreground until the volume is durable', async () => {
    const daemon = box.start(['dcdfs', 'mount', '-f', 'v.img', 'm'], { env: { ...box.env, DEBUG: 'dcdfs:*' } });
    await until(() => daemon.output.includes('mounted at'), 'it has mounted');
    box.sh('printf kept > m/f; fusermount3 -u m');
    expect(await daemon.ended).to.equal(0);
    for (const layer of ['fuse', 'journal', 'dcd', 'volume']) expect(daemon.output).to.contain(`dcdfs:${layer}`);
    expectKept();
  });

  it('says how to clear the mount of a killed daemon, and keeps what was synced', async () => {
    box.mount();
    box.sh('printf kept > m/f; sync m/f');
    await box.killDaemon();
    box.expectRefusal('dcdfs mount v.img m', /daemon has died; clear it with 'dcdfs unmount/, 'v.img');
    expect(box.sh('dcdfs unmount m')).to.contain('cleared');
    expect(box.sh('dcdfs mount v.img m; cat m/f')).to.equal('kept');
  });

  it('commits by itself soon after work stops', async () => {
    box.mount('v.img', 'commit=600');
    box.sh('printf kept > m/f');
    await until(() => box.stats().journal.commits > 0 && box.stats().log.records > 0, 'it has committed');
    await box.killDaemon();
    expect(box.sh('dcdfs unmount m >&2; dcdfs mount v.img m; cat m/f')).to.equal('kept');
  });

  it('refuses to unmount a busy folder, and stays usable', async () => {
    box.mount();
    const user = box.start(['bash', '-c', 'cd m; echo in; read']);
    await until(() => user.output.includes('in'), 'the folder is in use');
    box.expectRefusal('dcdfs unmount m', /is busy/);
    user.stdin.end();
    await user.ended;
    box.sh('printf kept > m/f; dcdfs unmount m');
    expectKept();
  });

  it('mounts a crashed volume read-only, recovered and without a write', async () => {
    box.mount();
    box.sh('printf kept > m/f; exec 3> m/orphan; rm m/orphan; sync m/f');
    await box.killDaemon();
    box.sh('dcdfs unmount m; chmod 444 v.img');
    const before = box.digest('v.img');
    box.mount('v.img', 'ro');
    expect(box.sh('cat m/f')).to.equal('kept');
    expect(box.try('touch m/new').stderr).to.contain('Read-only file system');
    box.sh('dcdfs export -o export.img v.img; dcdfs unmount m');
    expect(box.digest('v.img')).to.equal(before);
    expect(box.sh('e2fsck -fn export.img >&2; debugfs -R "cat f" export.img')).to.equal('kept');
  });

  it('takes paths with spaces, commas, colons and other scripts', () => {
    const [volume, folder] = ['my disk, 1:2 \\ ü日本.img', 'the, folder ф'];
    box.sh(`mv v.img '${volume}'; mkdir '${folder}'; dcdfs mount '${volume}' '${folder}'; printf kept > '${folder}/f'`);
    expect(mountAt(box.path(folder)).source).to.equal(box.path(volume));
    box.expectRefusal(`dcdfs mount '${volume}' m`, /is already mounted at .*the, folder ф/);
    box.sh(`dcdfs unmount '${folder}/'`);
    expectKept(`'${volume}'`);
  });

  it('updates access times as relatime, noatime and strictatime say', () => {
    box.mount();
    box.sh('echo x > m/old; echo x > m/fresh; dcdfs unmount m');
    const readsUpdate = (options) => {
      box.sh(
        `dcdfs mount v.img m; touch -a -d 2001-01-01 m/old; touch -a -d '1 hour' m/fresh; dcdfs unmount m; dcdfs mount -o ${options} v.img m`,
      );
      const [before, after] = [
        box.sh('stat -c %X m/old m/fresh'),
        box.sh('cat m/old m/fresh >&2; stat -c %X m/old m/fresh; dcdfs unmount m'),
      ];
      return [0, 1].map((index) => before.split('\n')[index] !== after.split('\n')[index]).join();
    };
    expect(['relatime', 'noatime', 'strictatime'].map(readsUpdate)).to.deep.equal([
      'true,false',
      'false,false',
      'true,true',
    ]);
  });

  it('says so when fuse-native cannot load, and works without it', () => {
    fs.writeFileSync(
      box.path('block.cjs'),
      "const M = require('module'), load = M._load; M._load = (n, ...r) => { if (n === 'fuse-native') throw new Error('no build for this processor'); return load(n, ...r); };",
    );
    const env = `NODE_OPTIONS='--require ${box.path('block.cjs')}'`;
    box.expectRefusal(
      `${env} dcdfs mount -o driver=fuse-native v.img m`,
      /fuse-native cannot load.*no build for this processor/,
      'v.img',
    );
    box.sh(`${env} dcdfs mount v.img m; printf kept > m/f; dcdfs unmount m`);
    expectKept();
  });

  describe('as root', () => {
    beforeEach(function () {
      needs(this, 'loop', 'unshare', 'setpriv');
    });

    it('uses fuseblk on a block device, where umount waits and sync reaches the daemon', () => {
      const device = box.loop('v.img');
      box.mount(device);
      expect(mountAt(box.path('m')).type).to.equal('fuseblk.dcdfs');
      box.expectRefusal(`mkfs.dcdfs --force ${device}`, /already mounted/);
      box.sh('printf kept > m/f; sync -f m');
      const [major, minor] = box.sh('uname -r').split('.').map(Number);
      if (major * 100 + minor >= 618) expect(box.stats().operations.syncfs).to.be.above(0);
      box.sh('umount m; cp v.img at-once.img');
      expectKept('at-once.img');
    });

    it('mounts a read-only block device', () => {
      box.sh('dcdfs mount v.img m; printf kept > m/f; dcdfs unmount m');
      const device = box.loop('v.img', '--read-only');
      box.mount(device, 'ro');
      expect(box.sh('cat m/f')).to.equal('kept');
    });

    it('works through mount -t, fstab, remount and fsck -t, with the helpers linked by hand', () => {
      runAlone();
      const options =
        'defaults,discreet,noatime,nosuid,nodev,nofail,_netdev,x-systemd.automount,x-systemd.requires="a,b",comment=hi,errors=remount-ro';
      fs.writeFileSync(box.path('fstab'), `${box.path('v.img')} ${box.path('m')} dcdfs ${options} 0 2\n`);
      fs.writeFileSync(
        box.path('inside.sh'),
        `
        mkdir upper work; cp -P .bin/* upper; ln -s ${process.execPath} upper/node
        mount -t overlay -o lowerdir=/usr/sbin,upperdir=upper,workdir=work overlay /usr/sbin
        trap 'umount -l m 2>/dev/null || true' EXIT
        sed s/nofail,// fstab > checked; FSTAB_FILE=$PWD/checked fsck -T -A -a
        mount -T fstab -a; printf kept > m/f; findmnt -no OPTIONS m
        mount -o remount,ro m; touch m/g 2>&1 || true; mount -o remount,rw m; touch m/g; umount m
        mount -t dcdfs -o ro v.img m; cat m/f; echo; umount m
        mount -t fuse.dcdfs $PWD/v.img m; rm m/g; umount m
        mount -t dcdfs -o bogus v.img m 2>&1 || echo status $?
        fsck -T -t dcdfs $PWD/v.img -- -fn`,
      );
      const output = box.sh('unshare -m bash -e inside.sh');
      for (const part of [
        'v.img: clean',
        'nosuid,nodev,noatime',
        'Read-only file system',
        'kept',
        "unknown mount option 'bogus'",
        'status 32',
        'no problems',
      ]) {
        expect(output).to.contain(part);
      }
    });

    it('mounts for an ordinary user through fusermount3, and keeps other users from its controls', () => {
      runAlone();
      box.sh(
        `mkdir app; cp -r ${PROJECT}{dist,package.json} app; mkdir app/node_modules; chown -R ${NOBODY} v.img m; mv v.img 'a, b.img'`,
      );
      fs.writeFileSync(
        box.path('inside.sh'),
        `
        mount --bind ${PROJECT}node_modules app/node_modules
        mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        as() { user=$1; shift; setpriv --reuid $user --regid $user --clear-groups "$@"; }
        dcdfs="node app/dist/src/cli/bin/dcdfs.cjs"
        trap 'umount -l m 2>/dev/null || true' EXIT
        as ${NOBODY} $dcdfs mount -o discreet,noatime 'a, b.img' m
        findmnt -no SOURCE m
        as ${NOBODY} $dcdfs stats m | grep -c ^daemon; $dcdfs stats m | grep -c ^daemon
        as 1234 $dcdfs stats m 2>&1 || true
        as 1234 ls /tmp/dcdfs-${NOBODY} 2>&1 || true
        as ${NOBODY} $dcdfs unmount m
        as ${NOBODY} $dcdfs mkfs --force 'a, b.img' >&2
        as ${NOBODY} $dcdfs mount 'a, b.img' m; as ${NOBODY} sh -c 'printf kept > m/f'; as ${NOBODY} $dcdfs unmount m`,
      );
      const [source, owner, root, stranger, folder] = box.sh('unshare -m bash -e inside.sh').split('\n');
      expect([source, owner, root]).to.deep.equal([box.path('a, b.img'), '1', '1']);
      expect(stranger).to.contain('only root and the user who mounted');
      expect(folder).to.contain('Permission denied');
      expectKept("'a, b.img'");
    });

    it('says what to install where there is no FUSE', () => {
      runAlone();
      box.expectRefusal(
        "unshare -m sh -c 'mount -t tmpfs none /dev; mknod /dev/null c 1 3; dcdfs mount v.img m'",
        /no \/dev\/fuse; install FUSE 3/,
        'v.img',
      );
    });

    it('gives EIO when the host disk fills under a sparse image, and keeps what was synced', () => {
      box.sh(
        'mkdir host; mount -t tmpfs -o size=20M none host; mkfs.dcdfs --size 128M host/v.img; dcdfs mount host/v.img m; printf kept > m/f; sync m/f',
      );
      expect(box.try('dd if=/dev/urandom of=m/big bs=1M count=40 conv=fsync').stderr).to.match(
        /Input\/output error|Read-only/,
      );
      expect(box.stats().state.failure).to.contain('no space left on device');
      box.expectRefusal('dcdfs unmount m', /no space left on device/);
      box.sh('mount -o remount,size=200M host; dcdfs mount host/v.img m; dcdfs unmount m');
      expectKept('host/v.img');
      box.expectSound('host/v.img');
    });

    it('recovers a network volume whose server was killed, and lets another host have it only with takeover', async function () {
      needs(this, 'nbdkit', 'nbdfuse');
      runAlone();
      const attach = async (name) => {
        const server = box.start(['nbdkit', '-f', '-U', `${name}.sock`, 'file', 'v.img']);
        await until(() => fs.existsSync(box.path(`${name}.sock`)), 'the server listens');
        box.sh(`mkdir ${name}`);
        box.start(['nbdfuse', '-P', `${name}.pid`, `${name}/disk`, '--unix', `${name}.sock`]);
        await until(() => fs.existsSync(box.path(`${name}.pid`)), 'the disk is attached');
        return server;
      };
      const server = await attach('first');
      box.mount('first/disk');
      box.sh('printf kept > m/f; sync m/f');
      const { pid } = box.stats().daemon;
      server.kill('SIGKILL');
      await server.ended;
      expect(box.try('echo lost > m/g; sync m/g').stderr).to.contain('Input/output error');
      expect(box.try('dcdfs unmount m').status).to.equal(1);
      await until(() => !isRunning(pid), 'the daemon has ended');

      await attach('second');
      const disguise = 'echo 0123456789abcdef > id; mount --bind id /etc/machine-id; hostname elsewhere';
      const elsewhere = (script) => `unshare -mu sh -ec '${disguise}; ${script}'`;
      box.expectRefusal(elsewhere('dcdfs mount second/disk m'), /in use by host '.*'; .* -o takeover/, 'v.img');
      const info = box.json(
        elsewhere('dcdfs mount -o takeover second/disk m; dcdfs info --json second/disk; dcdfs unmount m'),
      );
      expect(info.host).to.equal('elsewhere');
      expectKept('second/disk');
      box.expectSound('second/disk');
    });
  });
});
