/** What programs expect of a filesystem. Each check runs as root, in an empty folder of its own. */
import fs from 'node:fs';
import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { alignedBuffer } from '../../src/os/memory.js';
import * as sys from './calls.js';
import { aclOf, asUser, outcome } from './calls.js';

const { O_RDWR, O_WRONLY, O_CREAT, O_DIRECT, O_SYNC, O_DIRECTORY } = fs.constants;
const ALICE = { uid: 1001 };
const BOB = { uid: 1002, groups: [2000] };
const [SEEK_DATA, SEEK_HOLE] = [3, 4];
const modeOf = (path) => fs.lstatSync(path).mode & 0o7777;
const text = (path) => fs.readFileSync(path, 'latin1');
const pause = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30);

function withOpen(path, flags, work) {
  const fd = fs.openSync(path, flags);
  try {
    return work(fd);
  } finally {
    fs.closeSync(fd);
  }
}

export const CHECKS = {
  'reads back overwrites, holes and appends'() {
    fs.writeFileSync('f', 'x'.repeat(10_000));
    withOpen('f', 'r+', (fd) => [fs.writeSync(fd, 'middle', 4093), fs.writeSync(fd, 'far', 1_000_000)]);
    withOpen('f', 'a', (fd) => fs.writeSync(fd, 'end', 0));
    expect(text('f')).to.equal(`${'x'.repeat(4093)}middle${'x'.repeat(5901)}${'\0'.repeat(990_000)}farend`);
  },
  'truncates, and reads zeros where a file has grown'() {
    fs.writeFileSync('f', 'abcdefgh');
    fs.truncateSync('f', 3);
    fs.truncateSync('f', 6);
    expect(text('f')).to.equal('abc\0\0\0');
    fs.writeFileSync('f', 'z');
    expect(text('f')).to.equal('z');
  },
  'takes files of 16 TiB less a block, and no larger'() {
    const most = 2 ** 44 - 4096;
    withOpen('f', O_RDWR | O_CREAT | O_SYNC, (fd) => {
      fs.writeSync(fd, 'z', most - 1);
      expect(outcome(() => fs.ftruncateSync(fd, most + 1))).to.equal('EFBIG');
      expect(outcome(() => fs.writeSync(fd, 'z', most))).to.equal('EFBIG');
    });
  },
  'takes names of 255 bytes, and no longer'() {
    fs.writeFileSync('n'.repeat(255), '');
    fs.writeFileSync('a b,c:ü日本\n', '');
    expect(outcome(() => fs.writeFileSync('n'.repeat(256), ''))).to.equal('ENAMETOOLONG');
    expect(fs.readdirSync('.').sort()).to.deep.equal(['a b,c:ü日本\n', 'n'.repeat(255)]);
  },
  'takes names that are not UTF-8'() {
    const names = [Buffer.of(0xfe), Buffer.of(0xff)];
    for (const name of names) fs.writeFileSync(name, name);
    expect(fs.readdirSync('.', 'buffer').sort(Buffer.compare)).to.deep.equal(names);
  },
  'counts hard links, which share one inode'() {
    fs.writeFileSync('a', 'one');
    fs.linkSync('a', 'b');
    fs.appendFileSync('b', 'two');
    expect([fs.statSync('a').nlink, fs.statSync('a').ino, text('a')]).to.deep.equal([
      2,
      fs.statSync('b').ino,
      'onetwo',
    ]);
    fs.mkdirSync('d/e', { recursive: true });
    expect(fs.statSync('d').nlink).to.equal(3);
  },
  'keeps short and long symbolic links, and special files'() {
    for (const length of [1, 59, 60, 4095]) {
      fs.symlinkSync('t'.repeat(length), `l${length}`);
      expect(fs.readlinkSync(`l${length}`)).to.have.length(length);
    }
    sys.mknod('fifo', 0o10644, 0);
    for (const device of [0x103, 0x12345678]) {
      sys.mknod(`c${device}`, 0o20644, device);
      expect(fs.statSync(`c${device}`).rdev).to.equal(device);
    }
    expect(fs.statSync('fifo').isFIFO()).to.equal(true);
  },
  'renames over files and empty folders, and refuses the rest'() {
    for (const folder of ['d', 'e', 'full/x']) fs.mkdirSync(folder, { recursive: true });
    for (const file of ['a', 'b']) fs.writeFileSync(file, file);
    const tries = [
      ['a', 'b'],
      ['d', 'full'],
      ['d', 'b'],
      ['b', 'd'],
      ['full', 'full/x/y'],
      ['d', 'e'],
      ['e', 'full/x'],
    ];
    expect(tries.map(([from, to]) => outcome(() => fs.renameSync(from, to))).join()).to.equal(
      'ok,ENOTEMPTY,ENOTDIR,EISDIR,EINVAL,ok,ok',
    );
    expect([text('b'), fs.statSync('.').nlink]).to.deep.equal(['a', 3]);
  },
  'renames with the flags of renameat2'() {
    fs.writeFileSync('a', 'a');
    fs.mkdirSync('p/d', { recursive: true });
    expect(outcome(() => sys.rename2('a', 'p/d', 1))).to.equal('EEXIST');
    sys.rename2('a', 'p/d', 2);
    expect([text('p/d'), fs.statSync('a/..').ino, fs.statSync('p').nlink]).to.deep.equal([
      'a',
      fs.statSync('.').ino,
      2,
    ]);
    sys.rename2('p/d', 'moved', 4);
    expect([fs.statSync('p/d').isCharacterDevice(), text('moved')]).to.deep.equal([true, 'a']);
  },
  'keeps an unlinked file while it is open'() {
    withOpen('f', 'w+', (fd) => {
      fs.unlinkSync('f');
      fs.writeSync(fd, 'still here');
      fs.fsyncSync(fd);
      expect(text(`/proc/self/fd/${fd}`)).to.equal('still here');
    });
  },
  'shows no trace of an unlinked open file'() {
    withOpen('f', 'w+', (fd) => {
      fs.unlinkSync('f');
      expect([fs.readdirSync('.'), fs.fstatSync(fd).nlink]).to.deep.equal([[], 0]);
    });
  },
  'links a file made with O_TMPFILE'() {
    withOpen('.', O_RDWR | O_DIRECTORY | 0o20000000, (fd) => [fs.writeSync(fd, 'late'), sys.linkOpenFile(fd, 'named')]);
    expect([text('named'), fs.statSync('named').nlink]).to.deep.equal(['late', 1]);
  },
  'checks permissions for several users, and in sticky folders'() {
    fs.chmodSync('.', 0o1777);
    asUser(ALICE, () => fs.writeFileSync('f', 'x', { mode: 0o640 }));
    expect(fs.statSync('f')).to.include({ uid: 1001, gid: 1001 });
    const asBob = () =>
      asUser(BOB, () =>
        [() => text('f'), () => fs.unlinkSync('f'), () => fs.chmodSync('f', 0o777)].map(outcome).join(),
      );
    expect(asBob()).to.equal('EACCES,EPERM,EPERM');
    fs.chownSync('f', 1001, 2000);
    expect(asBob()).to.equal('ok,EPERM,EPERM');
  },
  'applies the umask, and passes on the group of a setgid folder'() {
    fs.chownSync('.', 0, 70_000);
    fs.chmodSync('.', 0o2777);
    process.umask(0o027);
    fs.mkdirSync('d');
    fs.writeFileSync('f', '');
    process.umask(0o022);
    expect([modeOf('d'), modeOf('f'), fs.statSync('f').gid]).to.deep.equal([0o2750, 0o640, 70_000]);
  },
  'clears setuid and setgid when a user writes, truncates or allocates'() {
    const changes = [
      () => fs.appendFileSync('f', 'x'),
      () => sys.truncate('f', 1),
      () => withOpen('f', 'r+', (fd) => sys.fallocate(fd, 0, 0, 9000)),
    ];
    for (const change of changes) {
      fs.writeFileSync('f', 'data');
      fs.chmodSync('f', 0o6777);
      change();
      expect(modeOf('f'), 'root keeps them').to.equal(0o6777);
      asUser(ALICE, change);
      expect(modeOf('f')).to.equal(0o777);
    }
    fs.chmodSync('f', 0o6755);
    fs.chownSync('f', 1, 1);
    expect(modeOf('f')).to.equal(0o755);
  },
  'keeps nanoseconds, and times before 1970 and after 2038'() {
    fs.writeFileSync('f', '');
    for (const [atime, mtime] of [
      [
        [-2e9, 5],
        [5e9, 999_999_999],
      ],
      [
        [-1, 123_456_789],
        [2 ** 31, 1],
      ],
    ]) {
      sys.setTimes('f', atime, mtime);
      const { atimeNs, mtimeNs } = fs.statSync('f', { bigint: true });
      expect([atimeNs, mtimeNs]).to.deep.equal(
        [atime, mtime].map(([sec, nsec]) => BigInt(sec) * 10n ** 9n + BigInt(nsec)),
      );
    }
  },
  'updates the times that each change should'() {
    fs.writeFileSync('f', '');
    const changed = (path, change) => {
      const before = fs.statSync(path);
      pause();
      change();
      return ['mtimeMs', 'ctimeMs'].map((time) => fs.statSync(path)[time] > before[time]).join();
    };
    expect(changed('f', () => fs.appendFileSync('f', 'x'))).to.equal('true,true');
    expect(changed('f', () => fs.chmodSync('f', 0o600))).to.equal('false,true');
    expect(changed('f', () => fs.linkSync('f', 'g'))).to.equal('false,true');
    expect(changed('.', () => fs.unlinkSync('g'))).to.equal('true,true');
  },
  'keeps extended attributes'() {
    fs.writeFileSync('f', '');
    const large = 'v'.repeat(3000);
    for (const [name, value] of [
      ['user.a', 'small'],
      ['user.b', large],
      ['trusted.c', 'c'],
      ['user.a', 'replaced'],
    ])
      sys.setXattr('f', name, value);
    expect([
      sys.listXattrs('f').join(),
      `${sys.getXattr('f', 'user.a')}`,
      `${sys.getXattr('f', 'user.b')}`,
    ]).to.deep.equal(['trusted.c,user.a,user.b', 'replaced', large]);
    const tries = [
      () => sys.setXattr('f', 'user.a', 'x', 1),
      () => sys.setXattr('f', 'user.z', 'x', 2),
      () => sys.setXattr('f', 'user.z', large),
      () => sys.setXattr('f', 'other.z', 'x'),
    ];
    expect(tries.map(outcome).join()).to.equal('EEXIST,ENODATA,ENOSPC,ENOTSUP');
    sys.removeXattr('f', 'user.b');
    expect(outcome(() => sys.getXattr('f', 'user.b'))).to.equal('ENODATA');
  },
  'refuses a buffer that is too small for an attribute, and hides trusted ones from users'() {
    fs.writeFileSync('f', '');
    sys.setXattr('f', 'trusted.a', 'a long value');
    expect(outcome(() => sys.getXattr('f', 'trusted.a', 3))).to.equal('ERANGE');
    expect(asUser(ALICE, () => sys.listXattrs('f'))).to.deep.equal([]);
  },
  'enforces and inherits POSIX ACLs'() {
    sys.setXattr('.', 'system.posix_acl_default', aclOf([1, 7], [2, 6, 1001], [4, 5], [16, 7], [32, 0]));
    fs.mkdirSync('d');
    fs.writeFileSync('f', 'x');
    expect([modeOf('d'), modeOf('f'), sys.listXattrs('d').length]).to.deep.equal([0o770, 0o660, 2]);
    const appends = () =>
      [ALICE, BOB].map((user) => asUser(user, () => outcome(() => fs.appendFileSync('f', 'y')))).join();
    expect(appends()).to.equal('ok,EACCES');
    fs.chmodSync('f', 0o640);
    expect(appends()).to.equal('EACCES,EACCES');
    sys.setXattr('f', 'system.posix_acl_access', aclOf([1, 4], [4, 2], [32, 1]));
    expect([modeOf('f'), sys.listXattrs('f')]).to.deep.equal([0o421, []]);
  },
  'allocates, punches and zeroes space'() {
    withOpen('f', 'w+', (fd) => {
      const state = () => [fs.fsyncSync(fd), fs.fstatSync(fd).size, fs.fstatSync(fd).blocks / 8].slice(1);
      sys.fallocate(fd, 1, 0, 40_960);
      expect(state()).to.deep.equal([0, 10]);
      sys.fallocate(fd, 0, 0, 50_000);
      fs.writeSync(fd, 'x'.repeat(20_000), 0);
      expect(state()).to.deep.equal([50_000, 13]);
      sys.fallocate(fd, 3, 4000, 8400);
      sys.fallocate(fd, 16, 13_000, 5000);
      expect(state()).to.deep.equal([50_000, 11]);
    });
    expect(text('f')).to.equal(
      [4000, 8400, 600, 5000, 2000, 30_000].map((length, index) => (index % 2 ? '\0' : 'x').repeat(length)).join(''),
    );
  },
  'finds data and holes, also before they are written back'() {
    withOpen('f', 'w+', (fd) => {
      const MIB = 2 ** 20;
      fs.ftruncateSync(fd, 16 * MIB);
      expect(outcome(() => sys.lseek(fd, 0, SEEK_DATA))).to.equal('ENXIO');
      fs.writeSync(fd, 'x'.repeat(4096), 4 * MIB);
      expect([
        sys.lseek(fd, 0, SEEK_DATA),
        sys.lseek(fd, 4 * MIB, SEEK_HOLE),
        sys.lseek(fd, 5, SEEK_HOLE),
      ]).to.deep.equal([4 * MIB, 4 * MIB + 4096, 5]);
      fs.writeSync(fd, 'tail', 32 * MIB);
      expect([sys.lseek(fd, 32 * MIB, SEEK_HOLE), sys.lseek(fd, 8 * MIB, SEEK_DATA)]).to.deep.equal([
        32 * MIB + 4,
        32 * MIB,
      ]);
      expect(outcome(() => sys.lseek(fd, 32 * MIB + 4, SEEK_HOLE))).to.equal('ENXIO');
    });
  },
  'writes through a shared mapping'() {
    fs.writeFileSync('f', '.'.repeat(9000));
    withOpen('f', 'r+', (fd) => [sys.writeThroughMapping(fd, 4094, Buffer.from('mapped')), fs.fsyncSync(fd)]);
    expect(text('f').slice(4093, 4101)).to.equal('.mapped.');
  },
  'locks files and ranges'() {
    const contend = (first, second) => {
      sys.flock(first, 2);
      sys.lockRange(first, 10, 10);
      return [() => sys.flock(second, 6), () => sys.lockRange(second, 15, 1), () => sys.lockRange(second, 20, 1)]
        .map(outcome)
        .join();
    };
    expect(withOpen('f', 'w', (first) => withOpen('f', 'w', (second) => contend(first, second)))).to.equal(
      'EAGAIN,EAGAIN,ok',
    );
  },
  'reads and writes with O_DIRECT and O_SYNC'() {
    const [block, back] = [alignedBuffer(8192).fill('d'), alignedBuffer(8192)];
    withOpen('f', O_WRONLY | O_CREAT | O_SYNC, (fd) => fs.writeSync(fd, 's'.repeat(6000)));
    withOpen('f', O_RDWR | O_DIRECT, (fd) => [
      fs.writeSync(fd, block, 0, 8192, 4096),
      fs.readSync(fd, back, 0, 8192, 0),
    ]);
    expect([`${back}`, text('f').length]).to.deep.equal(['s'.repeat(4096) + 'd'.repeat(4096), 12_288]);
  },
  'lists each entry once while others come and go'() {
    for (const count of [60, 1500]) {
      fs.mkdirSync(`${count}`);
      const kept = range(count).map((index) => `kept-${index}`);
      for (const name of kept) fs.writeFileSync(`${count}/${name}`, '');
      const listed = withOpen(`${count}`, 'r', (fd) => {
        const names = [];
        for (let round = 0, some = sys.readSomeNames(fd); some.length > 0; round++, some = sys.readSomeNames(fd)) {
          names.push(...some);
          for (const name of some.filter((each) => each.startsWith('new')))
            fs.rmSync(`${count}/${name}`, { force: true });
          for (const index of range(round < 3 ? 150 : 0)) fs.writeFileSync(`${count}/new-${round}-${index}`, '');
        }
        return names;
      });
      expect(listed.filter((name) => name.startsWith('kept')).sort()).to.deep.equal(kept.sort());
    }
  },
};
