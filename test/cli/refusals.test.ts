import fs from 'node:fs';
import { expect } from 'chai';
import { seal } from '../../src/base/crc.js';
import { needs, useSandbox } from '../support/sandbox.js';

describe('bad input gets one line, a failing status and no write', () => {
  const box = useSandbox('fuse');
  beforeEach(() => box.sh('mkdir m; mkfs.dcdfs --size 64M v.img'));
  const READERS = [
    'dcdfs mount v.img m',
    'dcdfs info v.img',
    'fsck.dcdfs -fy v.img',
    'dcdfs export -o e.img v.img',
    'dcdfs tune -L x v.img',
    'dcdfs grow v.img',
  ];
  const expectAllRefuse = (cause, commands = READERS) => {
    for (const command of commands) box.expectRefusal(command, cause, 'v.img');
  };

  it('for a file that is no volume', () => {
    box.sh('seq 100000 > v.img');
    expectAllRefuse(/v\.img is not a dcdfs volume/);
    box.sh(': > v.img');
    expectAllRefuse(/v\.img is not a dcdfs volume/, READERS.slice(0, 1));
    box.expectRefusal('dcdfs info nowhere.img', /cannot open .*nowhere\.img: no such file/);
    box.expectRefusal('dcdfs info m', /neither an image file nor a block device/);
  });

  it('for a truncated image', () => {
    box.sh('truncate -s 40M v.img');
    expectAllRefuse(/is truncated: it has 40 MiB.* of its 64 MiB.*dcdfs export/, READERS.toSpliced(3, 1));
  });

  it('for a newer format', () => {
    const image = fs.readFileSync(box.path('v.img'));
    image.writeUInt32LE(3, 8);
    seal(image.subarray(0, 512));
    fs.writeFileSync(box.path('v.img'), image);
    expectAllRefuse(/format version 3.*upgrade dcdfs/);
  });

  it('for a volume that is mounted', () => {
    // After a destage the daemon has nothing left to write by itself.
    box.sh('dcdfs mount v.img m; dcdfs destage m; mkdir n');
    expectAllRefuse(/already mounted at .*\/m;/, [
      'dcdfs mount v.img n',
      'mkfs.dcdfs --force v.img',
      ...READERS.slice(2),
    ]);
    expect(box.try('fsck.dcdfs -n v.img').status).to.equal(8);
    box.expectRefusal('mkfs.dcdfs --size 64M w.img >/dev/null; dcdfs mount w.img m', /a volume is already mounted at/);
  });

  it('for a missing log device', () => {
    box.sh('mkfs.dcdfs --force --log-device log.img v.img');
    expectAllRefuse(/the log device is missing/, [READERS[0], ...READERS.slice(4)]);
    box.expectRefusal('dcdfs mount v.img:gone.img m', /the log device is missing \(cannot open .*gone\.img/, 'v.img');
    box.expectRefusal('dcdfs mount log.img m', /drive 1 of 1 is missing/, 'log.img');
    expect(
      box.sh('dcdfs mount log.img:v.img m; echo kept > m/f; dcdfs unmount m; dcdfs mount v.img:log.img m; cat m/f'),
    ).to.equal('kept');
  });

  it('for a wrong mount option', () => {
    const causes = {
      discrete: /unknown mount option 'discrete'; did you mean 'discreet'\?/,
      'data=writeback': /data cannot be 'writeback'; choose ordered, journal/,
      'commit=soon': /commit cannot be 'soon'/,
      'destage=': /destage cannot be ''/,
      'nodcd=1': /unknown mount option 'nodcd=1'/,
      constructor: /unknown mount option/,
      discreet: /needs a flush workload.*dcdfs fingerprint --apply.*dcdfs tune --flush/,
    };
    for (const [option, cause] of Object.entries(causes))
      box.expectRefusal(`dcdfs mount -o ${option} v.img m`, cause, 'v.img');
    box.expectRefusal('dcdfs mount v.img absent', /create the folder first/, 'v.img');
  });

  it('for a wrong request to mkfs, which leaves no file behind', () => {
    const causes = {
      '--size big': /'big' is not a size/,
      '--size 10M': /at least 64 MiB/,
      '--size 900T': /at most 128 TiB/,
      '': /does not exist; give --size/,
      '--size 64M --log-size 60M': /leave no room for files/,
      '--size 64M --journal-size 1M': /journal size must be from 4 MiB/,
      '--size 64M --flush 2560K': /COUNTxSIZE/,
      '--size 64M --flush-profile wd': /choose hitachi-8/,
      '--size 64M --raid tiered': /needs at least 3 drives/,
      [`--size 64M -L ${'é'.repeat(33)}`]: /has 66 bytes, and 64 is the most/,
      '--sise 1G': /unknown option '--sise'; did you mean --size\?/,
    };
    for (const [flags, cause] of Object.entries(causes)) box.expectRefusal(`mkfs.dcdfs ${flags} new.img`, cause);
    expect(fs.existsSync(box.path('new.img'))).to.equal(false);
    box.expectRefusal('mkfs.dcdfs --size 64M a.img:./a.img', /listed twice/);
  });

  it('for mkfs over a filesystem, unless forced', function () {
    needs(this, 'mkfs.ext4', 'blkid');
    box.expectRefusal('mkfs.dcdfs v.img', /already holds a dcdfs volume; pass --force/, 'v.img');
    box.sh('mkfs.ext4 -qF v.img');
    box.expectRefusal('mkfs.dcdfs v.img', /already holds a filesystem \(ext4\)/, 'v.img');
    box.sh('mkfs.dcdfs --force v.img');
    expect(box.try('blkid -p v.img')).to.include({ stdout: '', status: 2 });
  });

  it('for the wrong kind of volume, command or folder', () => {
    box.sh('mkfs.dcdfs --raw --size 64M raw.img');
    box.expectRefusal('dcdfs mount raw.img m', /is a raw volume.*use dcdfs disk/, 'raw.img');
    box.expectRefusal('dcdfs disk v.img m', /holds a dcdfs filesystem; use dcdfs mount/, 'v.img');
    box.expectRefusal('dcdfs export --force -o v.img v.img', /is part of the volume/, 'v.img');
    box.expectRefusal('dcdfs export -o raw.img v.img', /already exists/, 'raw.img');
    expect(box.expectRefusal('dcdfs mout v.img m', /unknown command 'mout'; did you mean mount\?/)).to.equal(2);
    for (const command of ['unmount', 'stats', 'odsc list'])
      box.expectRefusal(`dcdfs ${command} m`, /m is not a dcdfs mount/);
    for (const command of ['fsck.dcdfs -ny v.img', 'dcdfs fsck', 'dcdfs device-check --bogus v.img'])
      expect(box.try(command).status, command).to.equal(16);
  });
});
