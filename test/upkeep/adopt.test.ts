import fs from 'node:fs';
import { expect } from 'chai';
import {
  CHANGE,
  CORPUS_NEEDS,
  CRASHES,
  crash,
  differences,
  FEATURES,
  KINDS,
  makeKind,
  mke2fs,
  withKernel,
} from '../ext4/corpus.js';
import { checkImage } from '../ext4/e2fsprogs.js';
import { format1Programs } from '../support/released.js';
import { PROJECT, until, useSandbox } from '../support/sandbox.js';

describe('an adopted drive', () => {
  const box = useSandbox('fuse', 'blkid', 'debugfs', ...CORPUS_NEEDS);
  const header = (image, fields) => box.sh(`dumpe2fs -h ${image} 2>/dev/null | grep -E "^(${fields}):"`);
  const IDENTITY = 'Filesystem (UUID|volume name|features)';
  const withFiles = (...how) => {
    box.sh(mke2fs(...how));
    withKernel(box, 'k.img', 'mkdir d; seq 99999 > d/f');
  };

  for (const [name, kind] of Object.entries(KINDS)) {
    it(`is changed, crashed and released with all as it should be, ${name}`, async () => {
      makeKind(box, kind);
      box.sh('cp k.img v.img; dcdfs adopt v.img');
      box.mount();
      box.sh(`cd m; ${CHANGE}; sync cut src/new/file`);
      await box.killDaemon();
      box.sh('umount -l m; dcdfs release v.img');
      checkImage(box, 'v.img');
      expect(header('v.img', IDENTITY)).to.equal(header('k.img', IDENTITY));
      withKernel(box, 'k.img', CHANGE);
      box.sh('mount -o loop k.img k; mount -o loop v.img m');
      expect(differences(box, 'k', 'm')).to.equal('');
    });
  }

  it('may be a sparse terabyte with a source tree, and gets all its space back', async () => {
    box.sh('mke2fs -q -t ext4 -E lazy_journal_init=1 -L big k.img 1T');
    box.sh(`cp -a ${PROJECT}src ${PROJECT}test .`);
    withKernel(box, 'k.img', 'cp -a ../src ../test .', 'noinit_itable');
    const before = header('k.img', `${IDENTITY}|Free blocks|Free inodes`);
    expect(box.sh('dcdfs adopt k.img')).to.contain(
      'a log of 256 MiB, a flushzone of 320 MiB and an ODSC area of 512 MiB',
    );
    box.mount('k.img');
    box.sh('cp -a m/src m/copy; rm -r m/copy; sync m');
    await box.killDaemon();
    box.sh('umount -l m; dcdfs release k.img');
    checkImage(box, 'k.img');
    expect(header('k.img', `${IDENTITY}|Free blocks|Free inodes`)).to.equal(before);
    expect(withKernel(box, 'k.img', 'rsync -aHAXcni ../src ../test .', 'ro')).to.equal('');
  });

  it('is refused by Linux, e2fsprogs and the first release, and every mkfs sees that it is in use', function () {
    withFiles();
    box.sh('dcdfs adopt k.img');
    const before = box.digest('k.img');
    const released = format1Programs(this);
    const refusals = {
      'mount -o loop k.img k': /wrong fs type/,
      'mount -o loop,ro k.img k': /wrong fs type/,
      'mount -o loop,sb=32768 k.img k': /wrong fs type/,
      'e2fsck -fy k.img': /unsupported feature/,
      'e2fsck -fy -b 8192 -B 4096 k.img': /unsupported feature/,
      'tune2fs -L other k.img': /unsupported feature/,
      'resize2fs k.img 150M': /unsupported feature/,
      [`${released}/dcdfs mount k.img k`]: /format version 2.*upgrade/,
      [`${released}/fsck.dcdfs -fy k.img`]: /format version 2.*upgrade/,
      [`${released}/dcdfs import k.img v.img`]: /unknown incompat feature/,
      [`${released}/mkfs.dcdfs k.img`]: /already holds a dcdfs volume/,
      'mkfs.dcdfs k.img': /already holds/,
      'dcdfs import k.img v.img': /holds a dcdfs volume/,
      'dcdfs adopt k.img': /adopted already/,
    };
    for (const [script, cause] of Object.entries(refusals)) {
      const { status, stdout, stderr } = box.try(script);
      expect(stdout + stderr, script).to.match(cause);
      expect(status, script).not.to.equal(0);
    }
    expect(box.sh('blkid -p k.img')).to.match(/LABEL="old-label".* TYPE="ext4"/);
    expect(box.digest('k.img')).to.equal(before);
  });

  it('takes tune, grow, both checks, export and the options of a mount, and keeps its old label', () => {
    withFiles(FEATURES.raspberry);
    const device = box.loop('k.img');
    box.sh(`dcdfs adopt -L new --log-size 6M --flush 1x256K ${device}; dcdfs tune --flush 1x3M ${device}`);
    box.sh(`truncate -s 1G k.img; losetup -c ${device}; dcdfs grow ${device}; dcdfs device-check ${device}`);
    const info = box.json(`dcdfs info --json ${device}`);
    expect(info).to.include({
      label: 'new',
      isAdopted: true,
      formatVersion: 2,
      logBytes: 6 * 2 ** 20,
      homeBytes: 2 ** 30,
    });
    expect(info.members[0]).to.include({ sizeBytes: 2 ** 30, flushWorkload: '1x3072K' });
    for (const options of ['discreet,data=journal', 'nodcd,noodsc,discard']) {
      box.mount(device, options);
      box.sh('cp m/d/f m/d/g; rm m/d/f; mv m/d/g m/d/f; dcdfs unmount m');
    }
    box.expectSound(device);
    box.sh(`dcdfs release ${device}`);
    checkImage(box, device);
    expect(header(device, 'Free blocks|Block count')).to.equal(header('export.img', 'Free blocks|Block count'));
    expect(box.sh(`blkid -p -s LABEL -o value ${device}`)).to.equal('old-label');
    expect(box.sh(`mount ${device} m; tail -1 m/d/f`)).to.equal('99999');
  });

  it('may be 90% full, with its free space in small holes', () => {
    box.sh(mke2fs(FEATURES.usual, '128M', '-m 0'));
    const holes =
      'for i in $(seq 0 10 $(($(stat -c %s fill) / 16384 - 1))); do echo "punch fill $((4 * i)) $((4 * i + 3))"; done';
    withKernel(box, 'k.img', `seq 9999 > f; fallocate -l 200M fill 2>/dev/null || true; ${holes} > ../holes`);
    box.sh('debugfs -w -f holes k.img >/dev/null 2>&1');
    box.expectRefusal(
      'dcdfs adopt --flush 1x8M k.img',
      /too full: .* delete some files, or ask for a smaller/,
      'k.img',
    );
    const [, pieces] = /in (\d+) pieces/.exec(box.sh('dcdfs adopt --flush 1x1M k.img'));
    expect(Number(pieces)).to.be.above(50);
    box.mount('k.img', 'discreet');
    box.sh('seq 400000 > m/g; sync m/g; dcdfs unmount m; dcdfs release k.img');
    checkImage(box, 'k.img');
    withKernel(box, 'k.img', 'seq 400000 | cmp - g; seq 9999 | cmp - f');
  });

  it('can be measured and tested by the commands that write in its flushzone, and udev is told of it', async () => {
    withFiles();
    box.sh('dcdfs adopt --flush 1x256K k.img; mkdir drive; dcdfs sim --cache 64K k.img drive');
    // Whether it recommends a workload depends on timing.
    expect(JSON.parse(box.try('dcdfs fingerprint --quick --json drive/disk').stdout).drives).to.have.length(1);
    box.sh('dcdfs unmount drive');
    const trial = box.start(['bash', '-c', 'exec dcdfs plug-test start --record - k.img 2>/dev/null']);
    await until(() => trial.output.split('\n').length > 5, 'the plug test has written');
    trial.kill('SIGINT');
    await trial.ended;
    fs.writeFileSync(box.path('record'), trial.output);
    // Nobody pulled the plug, so it may find that it cannot tell, but it must not find a loss.
    const verified = box.try('dcdfs plug-test verify --json --record record k.img');
    expect(verified.status, verified.stderr).to.be.oneOf([0, 3]);
    expect(box.sh('dcdfs probe k.img')).to.contain('ID_FS_TYPE=dcdfs');
    box.sh('dcdfs release k.img');
    checkImage(box, 'k.img');
  });

  it('is not touched by a dry run, which says what adopt then does', () => {
    crash(box);
    const before = box.digest('crashed.img');
    const planned = box.sh('dcdfs adopt --dry-run crashed.img');
    expect(planned).to.match(/would replay \d+ blocks/);
    expect(box.digest('crashed.img')).to.equal(before);
    expect(box.sh('dcdfs adopt crashed.img')).to.contain(/would take (.*)/.exec(planned)[1]);
  });

  it('is not made of one that is mounted, damaged, full or of another kind, and the cure is named', () => {
    const refused = (cause, command = 'adopt') => box.expectRefusal(`dcdfs ${command} k.img`, cause, 'k.img');
    withFiles();
    refused(/plain ext4 already/, 'release');
    refused(/but plain ext4; dcdfs adopt makes it one/, 'info');
    box.sh('mount -o loop,ro k.img k');
    refused(/mounted at .*unmount it/);
    box.sh('umount k; cp k.img sound.img; debugfs -w -R "freeb $(debugfs -R "bmap d/f 0" k.img)" k.img');
    refused(/damaged \(1 problem.*block bitmap.*run 'e2fsck -f /);
    box.sh('cp sound.img k.img');
    withKernel(box, 'k.img', 'fallocate -l 1G fill 2>/dev/null || true');
    box.sh(
      'for i in 1 2; do debugfs -w -f - k.img <<< "write /dev/null f$i\nfallocate f$i 0 600" &>/dev/null; done; e2fsck -fy k.img >/dev/null || true',
    );
    refused(/too full: the volume needs .* delete some files/);
    crash(box, CRASHES['after remount,abort noted an error in its journal']);
    box.sh('mv crashed.img k.img');
    refused(/Linux has noted errors in it; run 'e2fsck -f /);
    box.sh(`${mke2fs(`${FEATURES.usual},inline_data`)}`);
    refused(/feature inline_data.*rsync/);
    box.sh('mkfs.dcdfs --force k.img');
    refused(/holds a dcdfs volume/);
    refused(/was not adopted.*dcdfs export/, 'release');
  });
});
