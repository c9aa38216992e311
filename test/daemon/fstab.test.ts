import fs from 'node:fs';
import { expect } from 'chai';
import { itHolds } from '../support/controls.js';
import { useMachine } from '../support/machine.js';
import { examplesOf } from '../support/pages.js';
import { needs, until } from '../support/sandbox.js';

const linesIn = (page) => examplesOf(`docs/${page}`, 'fstab');
const GENERATOR = '/lib/systemd/system-generators/systemd-fstab-generator';

describe('a machine that is set up for dcdfs', () => {
  const box = useMachine();
  beforeEach(() => box.sh('dcdfs setup; mkdir m n'));

  /** As at boot: the programs are not in PATH. */
  const system = (script) => box.sh(`PATH=/usr/sbin:/usr/bin; ${script}`);
  const udev = (device) => system(`udevadm test --action=add /sys/class/block/${device.slice(5)} 2>&1`);
  const writeFstab = (text) => {
    fs.writeFileSync(box.path('fstab'), text);
    box.sh('cp fstab /etc/fstab');
  };
  const makeArray = () => {
    box.sh('mkfs.dcdfs -L pool --size 64M a.img:b.img:c.img');
    return ['a.img', 'b.img', 'c.img'].map((image) => box.loop(image));
  };

  it("mounts, checks and lists the manual's lines for a drive, an array and an image", function () {
    needs(this, 'udevadm', 'systemctl');
    system(`mkdir /srv/{backup,pool,mail,images}; mkfs -t dcdfs --size 64M /srv/images/mail.img`);
    box.sh('mkfs.dcdfs -L "my backup/é" --size 64M v.img; truncate -s 8M other.img; mkfs.ext4 -q other.img');
    const [drive, other, ...array] = [box.loop('v.img'), box.loop('other.img'), ...makeArray()];
    for (const device of [drive, other, ...array]) udev(device);
    const { uuid } = box.json('dcdfs info --json LABEL="my backup/é"');
    const listed = JSON.parse(system(`lsblk -fJ ${drive} ${other}`)).blockdevices;
    expect(listed.find(({ fstype }) => fstype === 'dcdfs')).to.include({ label: 'my backup/é', uuid });
    expect(listed.map(({ fstype }) => fstype)).to.have.members(['dcdfs', 'ext4']);
    expect(system('findfs LABEL="my backup/é"')).to.equal(drive);

    writeFstab(linesIn('mounting.md').replace(/(?<=UUID=)\S+/, uuid));
    system(`mkdir units; ${GENERATOR} $PWD/units $PWD/units $PWD/units`);
    const sources = system('grep -h ^What= units/srv-*.mount | cut -d= -f2').split('\n');
    expect(sources).to.deep.equal([`/dev/disk/by-uuid/${uuid}`, '/srv/images/mail.img', '/dev/disk/by-label/pool']);
    system(`ls ${sources.join(' ')}`);

    expect(system('fsck -T -A -a').match(/: clean/g)).to.have.length(2);
    system('mount -a; for each in backup pool mail; do echo $each > /srv/$each/f; done');
    // udev gives the name to whichever member it saw last.
    for (const member of [array[1], array[0]]) system(`ln -sf ${member} /dev/disk/by-label/pool; mount -a`);
    expect(system('findmnt -rno TARGET -t fuse.dcdfs,fuseblk.dcdfs | grep ^/srv').split('\n')).to.have.length(3);
    expect(system('cat /srv/{backup,pool,mail}/f; umount /srv/{backup,pool,mail}')).to.equal('backup\npool\nmail');
    const { state, members } = box.json(`dcdfs info --json ${array[2]}`);
    expect([state, ...members.map((member) => member.state)]).to.deep.equal(['clean', 'ok', 'ok', 'ok']);
  });

  it("mounts the manual's line for a lying drive, and only with a workload", function () {
    needs(this, 'udevadm');
    box.sh('mkfs.dcdfs --label backup --size 64M v.img; mkdir /srv/backup');
    udev(box.loop('v.img'));
    writeFstab(linesIn('lying-drives.md'));
    box.expectRefusal('mount /srv/backup', /needs a flush workload/, 'v.img');
    box.sh('dcdfs tune --flush 1x320K LABEL=backup; mount /srv/backup; mount -o remount,ro /srv/backup');
    expect(box.stats('/srv/backup').cce.mode).to.equal('lazy');
  });

  it('mounts the lines of the three set-ups', function () {
    needs(this, 'udevadm');
    writeFstab(linesIn('examples.md'));
    const modes = Object.entries({ sensors: '/srv/data', backup: '/srv/backup', mail: '/srv/mail' }).map(
      ([label, folder]) => {
        box.sh(`mkfs.dcdfs --label ${label} --size 64M ${label === 'backup' ? '' : '--flush 1x1M'} ${label}.img`);
        udev(box.loop(`${label}.img`));
        system(`mkdir ${folder}; mount ${folder}`);
        return box.stats(folder).cce.mode;
      },
    );
    expect(modes).to.deep.equal(['lazy', 'off', 'on']);
  });

  it("runs the probe where memory cannot be both written and executed, as in udev's sandbox", function () {
    needs(this, 'python3');
    box.sh("mkfs.dcdfs -L $'a\\nID_X=1' --size 64M v.img");
    const PR_SET_MDWE = 65;
    const confined = `import ctypes, os, sys; ctypes.CDLL(None).prctl(${PR_SET_MDWE}, 1, 0, 0, 0); os.execv(sys.argv[1], sys.argv[1:])`;
    const lines = box.sh(`python3 -c '${confined}' /sbin/dcdfs-helper probe v.img`).split('\n');
    expect(lines).to.include.members(['ID_FS_TYPE=dcdfs', 'ID_FS_LABEL_ENC=a\\x0aID_X=1']);
    expect(lines.filter((line) => !line.startsWith('ID_FS_'))).to.deep.equal([]);
  });

  it('takes the other members from device=, and a second mount -a changes nothing', () => {
    box.sh('mkfs.dcdfs --size 64M a.img:b.img; mv b.img "b, 2:.img"');
    writeFstab(`${box.path('a.img')} ${box.path('m')} dcdfs device="${box.path('b,\\0402:.img')}" 0 0\n`);
    expect(system('mount -a; mount -a; findmnt -no SOURCE m')).to.equal(box.path('a.img'));
    expect(box.stats().tiers.drivesOutOfService).to.deep.equal([]);
  });

  it('takes an image through the loop option', () => {
    box.sh('mkfs.dcdfs --size 64M v.img');
    // The machine's /dev has no free loop device, so it is given one that mount(8) can use again.
    const drive = box.loop('v.img');
    expect(system('mount -t dcdfs -o loop v.img m; findmnt -no SOURCE m')).to.equal(drive);
  });

  it('waits for a member that comes late, and does not drop it even with degraded', async () => {
    const [first, , last] = makeArray();
    box.sh(`mkdir /run/udev; touch /run/udev/control; mv ${last} /dev/hidden`);
    const mounting = box.start(['mount', '-t', 'dcdfs', '-o', 'degraded', first, 'm']);
    await until(() => mounting.output.includes('waiting'), 'it waits');
    box.sh(`mv /dev/hidden ${last}`);
    expect(await mounting.ended, mounting.output).to.equal(0);
    expect(box.stats().tiers.drivesOutOfService).to.deep.equal([]);
  });

  it('finds no member that another filesystem has taken over, and does not choose between clones', () => {
    const [first, second, third] = makeArray();
    box.sh(`cp b.img clone.img; mkfs.ext4 -qF -E nodiscard ${third}`);
    box.expectRefusal(`dcdfs mount ${first} m`, /drive 3 of 3 is missing/, 'c.img');
    box.loop('clone.img');
    box.expectRefusal('dcdfs mount -o degraded LABEL=pool m', /are both drive 2 of 3/, 'a.img', 'b.img', 'clone.img');
    box.sh(`dcdfs mount -o degraded,device=${second} ${first} m`);
    box.expectRefusal('dcdfs mount LABEL=other n', /no block device that you may read has LABEL=other/);
  });

  for (const kind of ['an image', 'a drive']) {
    it(`remounts ${kind}`, () => {
      box.sh('mkfs.dcdfs --size 64M --flush 1x1M v.img');
      const source = kind === 'a drive' ? box.loop('v.img') : 'v.img';
      system(`mount -t dcdfs ${source} m; echo x > m/f`);
      const readUpdatesAtime = (options) =>
        system(`
          touch -a -d @1 m/f; mount -o remount,${options} m
          dd if=m/f iflag=direct status=none >&2; stat --cached=never -c %X m/f`) !== '1';
      expect(['noatime', 'strictatime', 'ro'].map(readUpdatesAtime)).to.deep.equal([false, true, false]);
      expect(box.try('touch m/g').stderr).to.contain('Read-only file system');
      box.expectRefusal('mount -o remount,rw,discreet=strict m', /a remount cannot change discreet/);
      system('mount -o remount,rw,sync,data=ordered m; mkdir m/kept');
      box.signal(box.daemonOf(), 'KILL');
      expect(system(`umount m; mount -t dcdfs -r ${source} m; ls -d m/kept`)).to.equal('m/kept');
    });
  }

  itHolds(
    'goes from read-only to writable after a crash, under a program that has a file open',
    ({ env }) => {
      box.sh('mkfs.dcdfs --size 64M v.img; dcdfs mount v.img m; yes kept | head -c 1M > m/f || true; sync m/f');
      box.signal(box.daemonOf(), 'KILL');
      const drive = box.loop('v.img');
      box.sh(`umount m; dcdfs mount -o ro ${drive} m; dcdfs mount -o ro v.img n`, { env: { ...box.env, ...env } });
      box.expectRefusal('mount -o remount,rw m', /has another reader/, 'v.img');
      box.sh('dcdfs unmount n');
      box.expectRefusal('fsck.dcdfs -y v.img', /is already mounted/, 'v.img');
      const read = box.try('exec 3< m/f; mount -o remount,rw m; rm m/f; df m >&2; echo new > m/g; head -1 <&3');
      expect(box.sh(`cat m/g; umount m; fsck.dcdfs -fn v.img`)).to.match(/^new\n.*no problems/s);
      return read.stdout === 'kept\n' ? [] : 'the open file went with its name';
    },
    [{ without: 'keep-holds-at-remount', harm: /went with its name/ }],
  );

  it('shares one daemon between two mounts of a drive, and passes over unknown options with -s', () => {
    box.sh('mkfs.dcdfs --size 64M v.img');
    const drive = box.loop('v.img');
    box.expectRefusal(`mount -t dcdfs -s -o data=wrong ${drive} m`, /data cannot be 'wrong'/);
    system(`mount -t dcdfs -s -o bogus,noexec ${drive} m`);
    box.expectRefusal(`mount -t dcdfs -o nodcd ${drive} n`, /already mounted at .*another setting of nodcd/);
    expect(system(`mount -t dcdfs -o nosuid ${drive} n; echo both > m/f; umount m; cat n/f`)).to.equal('both');
    expect(system('findmnt -no VFS-OPTIONS n')).to.equal('rw,nosuid,relatime');
  });

  it('does not repeat in a second mount of a drive what is mounted below the first', () => {
    box.sh('mkfs.dcdfs --size 64M v.img');
    const drive = box.loop('v.img');
    system(`mount -t dcdfs ${drive} m; mount --make-shared m; mount -t dcdfs ${drive} n`);
    expect(system('mkdir m/d; mount -t tmpfs none m/d; touch m/d/f; ls n/d')).to.equal('');
  });

  it('mounts a drive read-only twice, and a write-protected drive or image read-only by itself', () => {
    box.sh('mkfs.dcdfs --size 64M v.img; dcdfs mount v.img m; echo kept > m/f; dcdfs unmount m');
    const before = box.digest('v.img');
    const drive = box.loop('v.img');
    const twice = `mount -t dcdfs -r ${drive} m; mount -t dcdfs -r ${drive} n; cat m/f; umount m; cat n/f; umount n`;
    expect(system(twice)).to.equal('kept\nkept');

    box.sh('mkdir cd; mount --bind -o ro . cd');
    for (const source of [box.loop('v.img', '--read-only'), 'cd/v.img']) {
      const output = system(`mount -t dcdfs ${source} m 2>&1; findmnt -no VFS-OPTIONS m; cat m/f; umount m`);
      expect(output).to.match(/is write-protected, so it is mounted read-only\nro,.*\nkept$/);
    }
    expect(box.digest('v.img')).to.equal(before);
  });
});
