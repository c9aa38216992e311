import fs from 'node:fs';
import { expect } from 'chai';
import { expectHarm, itHolds } from '../support/controls.js';
import { useMachine } from '../support/machine.js';
import { needs, until } from '../support/sandbox.js';

describe('one writer for a volume', () => {
  const box = useMachine();
  beforeEach(() => box.sh('mkdir m n; mkfs.dcdfs --size 64M v.img'));

  /** Returns the harm if `script` goes ahead. It may fail only by the refusal that is expected. */
  const harmOf = (script, refusal, env) => {
    const { status, stderr } = box.try(script, { env: { ...box.env, ...env } });
    if (status === 0) return `a second writer got in: ${script}`;
    expect(stderr, script).to.match(refusal);
    return [];
  };
  const ALREADY = /is already mounted at .*\/m;/;

  itHolds(
    'refuses the image under a mounted loop device',
    ({ env }) => {
      box.sh(`dcdfs mount ${box.loop('v.img')} m`, { env: { ...box.env, ...env } });
      return harmOf('dcdfs mount v.img n', ALREADY, env);
    },
    [{ without: ['lock-under-loop', 'second-path'], harm: /a second writer got in/ }],
  );

  it('refuses every other name of a mounted image, to readers too', () => {
    box.sh('dcdfs mount v.img m; ln v.img link.img');
    const loop = box.loop('v.img');
    box.expectRefusal(`dcdfs mount ${loop} n`, ALREADY);
    box.expectRefusal(`dcdfs mount -o ro ${box.loop(loop)} n`, ALREADY);
    box.expectRefusal(`mkfs.dcdfs --force ${box.loop('v.img', '--offset 1M')}`, /is in use by another process/);
    box.expectRefusal('fsck.dcdfs -y link.img', /is in use by another process/);
  });

  it('lets two parts of one image each have a writer, but no part two', () => {
    box.sh('cat v.img > disk.img; truncate -s 128M disk.img');
    const [first, second] = ['--sizelimit 64M', '--offset 64M'].map((part) => box.loop('disk.img', part));
    box.sh(`dcdfs mount ${first} m; mkfs.dcdfs ${second}; dcdfs mount ${second} n; mkdir again`);
    box.expectRefusal(`dcdfs mount -o ro ${box.loop('disk.img', '--offset 64M')} again`, /is in use/);
  });

  it('refuses an image that the kernel has mounted through a loop device', () => {
    box.sh('truncate -s 64M ext4.img; mkfs.ext4 -q ext4.img');
    box.sh(`mount ${box.loop('ext4.img')} m`);
    box.expectRefusal('mkfs.dcdfs --force ext4.img', ALREADY);
  });

  describe('on a network disk that is attached twice', () => {
    beforeEach(async function () {
      needs(this, 'nbdkit', 'nbdfuse');
      box.start(['nbdkit', '-f', '-U', 'nbd.sock', 'file', 'v.img']);
      await until(() => fs.existsSync(box.path('nbd.sock')), 'the server listens');
      for (const name of ['one', 'two']) {
        box.sh(`mkdir ${name}`);
        box.start(['nbdfuse', '-P', `${name}.pid`, `${name}/disk`, '--unix', 'nbd.sock']);
        await until(() => fs.existsSync(box.path(`${name}.pid`)), 'the disk is attached');
      }
      box.sh('dcdfs mount one/disk m; echo kept > m/f; sync m/f');
    });
    const mountSecond = ({ env }) => harmOf('dcdfs mount two/disk n', /is already mounted by another name/, env);

    it('refuses the second, and takes a snapshot of the same volume', () => {
      expect(mountSecond({})).to.deep.equal([]);
      box.expectRefusal('mkfs.dcdfs --force two/disk', /is already mounted by another name/);
      expect(box.sh('cp v.img snapshot.img; dcdfs mount snapshot.img n; cat n/f')).to.equal('kept');
    });

    it('control: without second-path, both write', () =>
      expectHarm({ without: 'second-path', harm: /a second writer got in/ }, mountSecond));
  });

  it('knows its own machine by the id after a crash, and by the name only where there is no id', () => {
    const crash = () => {
      box.signal(box.daemonOf(), 'KILL');
      box.sh('umount m');
    };
    box.sh('hostname from-dhcp; dcdfs mount v.img m');
    crash();
    box.sh('hostname localhost; dcdfs mount v.img m; dcdfs unmount m; : > /etc/machine-id; dcdfs mount v.img m');
    crash();
    box.expectRefusal('hostname other; dcdfs mount v.img m', /in use by host 'localhost'/, 'v.img');
  });
});
