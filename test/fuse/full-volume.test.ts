import fs from 'node:fs';
import { expect } from 'chai';
import { outcome, withMapping, writeThroughMapping } from '../posix/calls.js';
import { itHolds } from '../support/controls.js';
import { useSandbox } from '../support/sandbox.js';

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

  itHolds(
    'shows no reader the bytes of a write that it refused or cut short',
    ({ env }) => {
      const SIZE = 2 ** 20;
      box.sh('dcdfs unmount m; dcdfs mount v.img m', { env: { ...box.env, ...env } });
      box.try(`truncate -s ${SIZE} m/sparse; head -c 20K /dev/zero > m/spare; cat /dev/zero > m/ballast; rm m/spare`);
      box.sh('sync -f m; sync m');
      const fd = fs.openSync(box.path('m/sparse'), 'r+');
      const accepted = Buffer.alloc(SIZE);
      const write = (offset, length) =>
        outcome(() =>
          accepted.fill('w', offset, offset + fs.writeSync(fd, Buffer.alloc(length, 'w'), 0, length, offset)),
        );
      try {
        return withMapping(fd, SIZE, (readMapped) => {
          const isRight = () => readMapped().equals(accepted) && fs.readFileSync(box.path('m/sparse')).equals(accepted);
          expect(isRight()).to.equal(true);
          for (const [offset, length] of [
            [100, 500_000],
            [600_000, 1],
            [700_000, 9000],
            [819_200, 4096],
          ]) {
            write(offset, length);
            expect(accepted[offset + length - 1], 'the last byte is refused').to.equal(0);
            if (!isRight()) return 'a reader sees bytes that were refused';
          }
        });
      } finally {
        fs.closeSync(fd);
      }
    },
    [{ without: 'refused-bytes-leave-the-cache', harm: /^a reader sees bytes that were refused$/ }],
  );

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
