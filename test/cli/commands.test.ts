import fs from 'node:fs';
import { expect } from 'chai';
import { needs, PROJECT, until, useSandbox } from '../support/sandbox.js';

describe('the commands', () => {
  const box = useSandbox('fuse', 'e2fsck');

  it('make volumes from 64 MiB to 16 TiB that leave most of the drive to files', () => {
    for (const [size, sizeBytes, share] of [
      ['64M', 2 ** 26, 0.6],
      ['1G', 2 ** 30, 0.8],
      ['100G', 100 * 2 ** 30, 0.95],
    ]) {
      box.sh(`mkfs.dcdfs --force --size ${size} v.img`);
      expect(box.json('dcdfs info --json v.img').contents.availableBytes / sizeBytes, size).to.be.above(share);
      box.expectSound();
    }
    // The host may not allow a file of the full 16 TiB.
    box.sh(
      'mkfs.dcdfs --force --size 16383G v.img; mkdir m; dcdfs mount v.img m; fallocate -l 200G m/huge; truncate -s 15T m/huge; echo end >> m/huge; dcdfs unmount m',
    );
    expect(
      box.sh('fsck.dcdfs -fn v.img >&2; dcdfs mount v.img m; tail -c 4 m/huge; rm m/huge; stat -f -c %f m'),
    ).to.match(/^end\n42\d{8}$/);
  });

  it('keep a label as text, in the terminal, in JSON and in the export', () => {
    box.sh("mkfs.dcdfs --size 64M -L $'\\e[2J\\u009b日本語のラベル' v.img");
    expect(box.sh('dcdfs info v.img')).to.contain('\\x1b[2J\\x9b日本語のラベル');
    expect(box.sh('dcdfs info --json v.img')).to.contain('"\\u001b[2J\\u009b日本語のラベル"');
    expect(box.sh('dcdfs tune -L 日本語のラベル v.img >&2; dcdfs export -o e.img v.img >&2; e2label e.img')).to.equal(
      '日本語のラ',
    );
  });

  it('enlarge the flushzone to fit a workload, and say when they cannot', () => {
    const info = () => box.json('dcdfs info --json v.img');
    box.sh('mkfs.dcdfs --size 256M --flush-profile seagate-16 v.img');
    expect([info().flushzoneBytes, info().members[0].flushWorkload]).to.deep.equal([35 * 2 ** 20, '128x136K']);
    box.sh('dcdfs tune --flush 1x20M v.img; mkdir m; dcdfs mount -o discreet v.img m; dcdfs unmount m');
    expect([info().flushzoneBytes, info().odscBytes]).to.deep.equal([41 * 2 ** 20, 2 * 2 ** 20]);
    box.expectRefusal('dcdfs tune --flush-profile samsung-16 v.img', /needs a flushzone of 260 MiB/, 'v.img');
    box.expectSound();
  });

  it('leave blocks in the log at unmount, until destage or nodcd moves them', () => {
    const pending = () => box.json('dcdfs info --json v.img').contents.pendingLogBytes;
    const fill = 'dcdfs mount v.img m; seq 9999 >> m/f; dcdfs unmount m';
    box.sh(`mkfs.dcdfs --size 64M v.img; mkdir m; ${fill}`);
    expect(pending()).to.be.above(40_000);
    box.sh('dcdfs destage v.img');
    expect(pending()).to.equal(0);
    expect(box.sh(`${fill}; dcdfs mount -o nodcd v.img m; wc -l < m/f; dcdfs unmount m`)).to.equal('19998');
    expect(pending()).to.equal(0);
  });

  it('show counters, and watch them until the mount ends', async () => {
    box.sh(
      'mkfs.dcdfs --size 64M --flush 1x1M v.img; mkdir m; dcdfs mount -o discreet v.img m; for i in 1 2 3; do echo $i >> m/f; sync m/f; done',
    );
    const { fsync, operations, cce } = box.stats();
    expect([fsync.count, operations.fsync, operations.mknod]).to.deep.equal([3, 3, 1]);
    expect(fsync.p50Ms).to.be.within(0.001, fsync.maxMs);
    expect(cce.writeAmplification).to.be.above(2);
    expect(box.sh('dcdfs stats m')).to.match(/^fsync +count 3, p50 [\d.]+ ms/m);
    const watcher = box.start(['dcdfs', 'stats', '--watch', '--json', 'm']);
    await until(() => watcher.output.split('\n').length > 2, 'two lines have come');
    box.sh('dcdfs unmount m');
    expect(await watcher.ended, watcher.output).to.equal(0);
    expect(JSON.parse(watcher.output.split('\n')[1]).fsync.count).to.equal(3);
  });

  it('record, list, translate and remove ODSC sequences, which last across mounts', () => {
    const remount = 'dcdfs unmount m; dcdfs mount -o noatime v.img m';
    box.sh(`mkfs.dcdfs --size 128M v.img; mkdir m; dcdfs mount v.img m; cp -r ${PROJECT}src/fs m; ${remount}`);
    const sum = box.sh("dcdfs odsc record --name start m -- sh -c 'cat m/fs/*.ts | sha1sum'").split('\n')[0];
    const [sequence] = box.json(`${remount}; dcdfs odsc list --json m`);
    expect(sequence).to.include({ name: 'start', pinned: true, validBytes: sequence.sizeBytes });
    expect(box.sh('cat m/fs/*.ts | sha1sum')).to.equal(sum);
    expect(box.stats().odsc.hits).to.be.above(15);

    const block = box.sh(
      'dcdfs unmount m; dcdfs export -o e.img v.img >&2; dcdfs mount v.img m; debugfs -R "bmap fs/core.ts 0" e.img',
    );
    expect(box.json(`dcdfs odsc translate --json ${block} m`)[0]).to.include({ sequence: 'start', valid: true });
    box.expectRefusal('dcdfs odsc stop m', /no trace is running/);
    box.expectRefusal('dcdfs odsc start m; dcdfs odsc add empty m', /the trace is empty/);
    expect(box.sh('dcdfs odsc save m; dcdfs odsc remove start m; dcdfs odsc clear m; dcdfs odsc list m')).to.equal(
      'there are no sequences',
    );
  });

  describe('fsck.dcdfs', () => {
    const damage = (...requests) => {
      box.sh(
        `mkdir -p tree/d; seq 9999 > tree/d/one; seq 5000 > tree/two; mke2fs -q -t ext4 -b 4096 -d tree e.img 200M`,
      );
      for (const request of requests) box.sh(`debugfs -w -R "${request}" e.img`);
      box.sh('dcdfs import e.img v.img; mkdir m');
    };
    const statuses = (...flags) => flags.map((flag) => box.try(`fsck.dcdfs ${flag} v.img`).status);

    it('skips a clean volume without -f, and with -p mends what is safe', () => {
      damage('set_inode_field two links_count 5', 'freeb 20');
      const before = box.digest('v.img');
      expect(statuses('-p', '-fn', '-f')).to.deep.equal([0, 4, 4]);
      expect(box.digest('v.img')).to.equal(before);
      expect(statuses('-fp', '-fn')).to.deep.equal([1, 0]);
      box.expectSound();
    });

    it('leaves the rest to -y, clones shared blocks, and says which paths lost data', () => {
      damage();
      const block = box.sh('debugfs -R "bmap d/one 0" e.img');
      box.sh(
        `debugfs -w -R "set_inode_field two block[5] ${block}" e.img; debugfs -w -R "unlink d" e.img; dcdfs import --force e.img v.img`,
      );
      expect(statuses('-fp')).to.deep.equal([4]);
      const { status, stdout } = box.try('fsck.dcdfs -fy v.img');
      expect(status).to.equal(1);
      expect(stdout)
        .to.match(/shares blocks with another file/)
        .and.match(/These may have lost data:\n {2}\/(two|lost\+found\/#\d+\/one)\n/);
      box.expectSound();
      box.sh('debugfs -R "rdump lost+found ." export.img; cmp tree/d/one lost+found/*/one');
    });

    it('asks on a terminal', function () {
      needs(this, 'script');
      damage('clri two');
      const answer = (letter) =>
        box.try(`(sleep 2; echo ${letter}; sleep 1) | script -qec 'fsck.dcdfs -f v.img' /dev/null`);
      expect(answer('n'))
        .to.include({ status: 4 })
        .and.have.property('stdout')
        .that.matches(/\/two: the entry names inode[\s\S]*Repair \d problems\? \[y\/N\]/);
      expect(answer('y').status).to.equal(1);
    });

    it('restores the first label from the last', () => {
      box.sh('mkfs.dcdfs --size 64M v.img; mkdir m; dd if=/dev/zero of=v.img count=8 conv=notrunc');
      box.expectRefusal('dcdfs mount v.img m', /fsck\.dcdfs restores it from the backup/, 'v.img');
      expect(statuses('-p', '-y', '-fn')).to.deep.equal([4, 1, 0]);
      box.mount();
    });
  });

  describe('import', () => {
    for (const features of ['', '-O metadata_csum_seed,orphan_file']) {
      it(`takes a tree that the kernel wrote, which can be changed, grown and exported again, with mke2fs ${features || 'as it is'}`, function () {
        needs(this, 'loop', 'rsync', 'setfacl', 'setfattr');
        box.sh(
          `mke2fs -q -t ext4 -b 4096 ${features} k.img 300M; mkdir k m; mount -o loop k.img k; cp -a ${PROJECT}src k; cd k; mkdir many`,
        );
        box.sh(
          'cd k; seq -f "many/a-rather-long-name-ü-%g" 3000 | xargs touch; ln -s $(printf "x%.0s" {1..99}) long; mknod node b 300 70000',
        );
        box.sh(
          'cd k; for i in $(seq 0 2 800); do dd if=/dev/urandom of=fragments bs=4K seek=$i count=1 conv=notrunc status=none; done; fallocate -n -l 1M empty 2>/dev/null || true',
        );
        box.sh(
          'cd k; for f in s1 s2; do touch $f; setfattr -n user.shared -v $(printf "v%.0s" {1..500}) $f; done; setfacl -Rm u:1001:r src; setfacl -dm g:5:rx src; cd ..; umount k',
        );
        const before = box.digest('k.img');
        box.sh('dcdfs import k.img v.img; fsck.dcdfs -fn v.img; dcdfs mount v.img m');
        expect(box.digest('k.img')).to.equal(before);
        const differences = () => box.sh('rsync -aHAXcni -O --delete k/ m');
        box.sh('mount -o loop k.img k');
        expect(differences()).to.equal('');

        const change =
          'setfattr -n user.shared -v other s1; rm many/*7; seq -f "many/new-%g" 900 | xargs touch; truncate -s 1M fragments; mkdir src/new; rm -r src/fs';
        box.sh(`for d in k m; do (cd $d; ${change}; touch -d @1000 fragments many/new-*); done; dcdfs unmount m`);
        box.expectSound();
        box.sh('truncate -s 20G v.img; dcdfs grow v.img; dcdfs mount v.img m; fallocate -l 18G m/big; rm m/big');
        expect(differences()).to.equal('');
        box.sh('dcdfs unmount m');
        box.expectSound();
        box.sh('mount -o loop export.img m');
        expect(differences()).to.equal('');
      });
    }

    it('replays the journal of an image that the kernel had mounted', function () {
      needs(this, 'loop');
      box.sh(
        'mke2fs -q -t ext4 -b 4096 k.img 64M; mkdir k m; mount -o loop k.img k; mkdir k/d; echo kept > k/d/f; sync k/d/f; cp k.img live.img; umount k',
      );
      expect(box.sh('dumpe2fs -h live.img')).to.contain('needs_recovery');
      expect(
        box.sh('dcdfs import live.img v.img >&2; dcdfs mount v.img m; cat m/d/f; echo more > m/g; dcdfs unmount m'),
      ).to.equal('kept');
      box.expectSound();
    });

    it('refuses what it cannot take, by name', () => {
      const causes = {
        '-b 1024': /block size is 1024/,
        '-b 4096 -O inline_data': /feature inline_data.*rsync/,
        '-b 4096 -O ^has_journal': /lacks the feature has_journal/,
      };
      for (const [flags, cause] of Object.entries(causes))
        box.expectRefusal(`mke2fs -qF -t ext4 ${flags} e.img 64M >/dev/null; dcdfs import e.img v.img`, cause);
      box.expectRefusal('seq 9999 > e.img; dcdfs import e.img v.img', /not an ext4 image/);
      expect(fs.existsSync(box.path('v.img'))).to.equal(false);
    });
  });
});
