import fs from 'node:fs';
import { expect } from 'chai';
import koffi from 'koffi';
import { outcome, writeThroughMapping } from '../posix/calls.js';
import { expectHarm } from '../support/controls.js';
import { isRunning, NOBODY, PROJECT, TSX, until } from '../support/sandbox.js';
import { describeBesideExt4 } from './beside-ext4.js';

const libc = koffi.load(null);
const mmap = libc.func('intptr_t mmap(void *, size_t, int, int, int, int64_t)');
const memcpy = libc.func('intptr_t memcpy(intptr_t, void *, size_t)');
const munmap = libc.func('int munmap(intptr_t, size_t)');
const [READ_AND_WRITE, SHARED] = [3, 1];

const ATTEMPT = `${TSX.join(' ')} ${PROJECT}test/programs/flag-attempts.ts`;
const POPULATE =
  'mkdir folder; printf old > file; touch other spare folder/entry; setfattr -n user.old -v 1 file folder';

const ALLOWED = {
  i: { file: [], folder: ['write to an entry'] },
  a: {
    file: ['append', 'allocate', 'touch'],
    folder: [
      ...['create', 'mkdir', 'symlink', 'link into', 'move into', 'make an unnamed file'],
      ...['write to an entry', 'touch'],
    ],
  },
};

describeBesideExt4("chattr's flags", ['chattr', 'setfattr', 'setpriv'], (subject, box) => {
  const flagsOf = (paths) => box.sh(`cd m; lsattr -d ${paths} | cut -d' ' -f1 | tr -d -`).split('\n');
  const text = (path) => fs.readFileSync(box.path('m', path), 'utf8');

  for (const [flag, title] of Object.entries({ i: 'immutable', a: 'append-only' })) {
    it(`refuse all that ${title} forbids, to root too, until it is cleared`, () => {
      subject.start();
      box.sh(`cd m; ${POPULATE}; chattr +${flag} file folder`);
      expect(box.json(`cd m; ${ATTEMPT} file folder`)).to.deep.equal(ALLOWED[flag]);
      subject.remount();
      expect(text('file')).to.equal(flag === 'a' ? 'old+' : 'old');
      expect(flagsOf('file folder')).to.deep.equal([`${flag}e`, `${flag}e`]);
      box.sh(`cd m; chattr -${flag} file folder; echo new > file; rm -r file folder`);
      subject.finish();
    });
  }

  it('hold on files that had them in an ext4 image', () => {
    box.sh(`mkdir tree; cd tree; ${POPULATE}`);
    const set = (path, flags) => `debugfs -wR 'sif ${path} flags ${flags}' ext4.img`;
    subject.startImported(`${set('file', 0x80010)}; ${set('folder', 0x80020)}`, { tree: 'tree' });
    expect(box.json(`cd m; ${ATTEMPT} file folder`)).to.deep.equal({ file: ALLOWED.i.file, folder: ALLOWED.a.folder });
    subject.finish();
  });

  it('keep what a mapping stored before the file became immutable, and stop a writer that has it open', async () => {
    subject.start();
    box.sh('printf old > m/file');
    const fd = fs.openSync(box.path('m/file'), 'r+');
    const address = mmap(null, 3, READ_AND_WRITE, SHARED, fd, 0);
    try {
      memcpy(address, Buffer.from('new'), 3);
      box.sh('chattr +i m/file');
      expect(outcome(() => fs.writeSync(fd, 'X', 0))).to.equal('EPERM');
    } finally {
      munmap(address, 3);
      fs.closeSync(fd);
    }
    await until(() => text('file') === 'new', 'the refused byte is gone');
    subject.remount();
    expect(text('file')).to.equal('new');
  });

  it("are the owner's to set, but for immutable and append-only, and setting one is a change", () => {
    subject.start();
    box.sh(`cd m; touch mine theirs; chown ${NOBODY} mine; sleep 0.02`);
    const changed = box.sh('stat -c %z m/mine');
    const maySet = (words) => box.try(`cd m; setpriv --reuid ${NOBODY} chattr ${words}`).status === 0;
    const attempts = ['+d mine', '+d theirs', '+i mine', '+a mine', '+T mine', '+C mine', '-p 5 mine'];
    expect(attempts.filter(maySet)).to.deep.equal(['+d mine']);
    expect(box.sh('stat -c %z m/mine')).not.to.equal(changed);
    expect(box.try('chattr +i m/mine; chattr -d m/mine').status).not.to.equal(0);
    expect(flagsOf('mine theirs')).to.deep.equal(['ide', 'e']);
  });

  it('pass from a folder to what is made in it', () => {
    subject.start();
    box.sh('cd m; mkdir top; chattr +aAdDST top; mkdir top/folder; touch top/file; ln -s x top/link; mkfifo top/fifo');
    expect(flagsOf('top top/folder top/file')).to.deep.equal(['SDadATe', 'SDdAe', 'SdAe']);
    subject.finish();
  });

  it('keep the access time still, with noatime', () => {
    subject.start();
    box.sh('cd m; mkdir folder; echo a | tee still moves; touch -ad @5 *; chattr +A still folder');
    subject.remount({ options: 'strictatime' });
    box.sh('cd m; cat still moves; ls folder');
    subject.remount();
    expect(box.sh('cd m; stat -c %X still folder')).to.equal('5\n5');
    expect(box.sh('stat -c %X m/moves')).not.to.equal('5');
  });

  it('refuse the open itself, which on dcdfs takes -o checkopen', () => {
    subject.start({ options: subject.isOurs ? 'checkopen' : 'defaults' });
    box.sh('cd m; touch i a plain; chattr +i i; chattr +a a');
    const opens = (path) => (mode) => outcome(() => fs.closeSync(fs.openSync(box.path('m', path), mode))) === 'ok';
    const modesOf = (path) => ['r', 'r+', 'a', 'a+'].filter(opens(path)).join(' ');
    expect(['i', 'a', 'plain'].map(modesOf)).to.deep.equal(['r', 'r a a+', 'r r+ a a+']);
  });

  if (!subject.isOurs) return;

  // Any sync makes all that came before it durable, so each change is the last before a kill of its own.
  const DURABLE = {
    'a write with sync': ['touch file; chattr +S file', 'printf new >> file', 'grep new file'],
    'a chmod with sync': ['touch file; chattr +S file', 'chmod 600 file', 'stat -c %a file | grep 600'],
    'a new name in a root with dirsync': ['chattr +D .', 'mkdir new', 'ls new'],
    'a move into a folder with dirsync': ['mkdir from to; touch from/f; chattr +D to', 'mv from/f to', 'ls to/f'],
  };

  async function lostAtKill({ env }, changes) {
    const lost = [];
    subject.start({ env });
    for (const title of changes) {
      const [prepare, change, check] = DURABLE[title];
      box.sh(`cd m; rm -rf ./*; chattr -D .; ${prepare}`);
      subject.remount({ env });
      const { pid } = box.stats().daemon;
      box.sh(`cd m; ${change}; kill -9 ${pid}`);
      await until(() => !isRunning(pid), 'the daemon is gone');
      subject.remount({ env });
      if (box.try(`cd m; ${check}`).status !== 0) lost.push(`${title} is lost`);
    }
    return lost;
  }

  it('make each change durable at once, with sync and dirsync', async () => {
    expect(await lostAtKill({ env: {} }, Object.keys(DURABLE))).to.deep.equal([]);
  });

  it('control: without a sync after it, a write to a file with sync is lost', () =>
    expectHarm({ without: 'sync-flags', harm: /^a write with sync is lost$/ }, (given) =>
      lostAtKill(given, ['a write with sync']),
    ));

  it('control: without a look at them, an immutable file is changed', () =>
    expectHarm({ without: 'inode-flags', harm: /^it holds "new"$/ }, ({ env }) => {
      subject.start({ env });
      box.sh('cd m; printf old > file; chattr +i file');
      box.try('printf new > m/file');
      return text('file') === 'old' ? [] : `it holds "${text('file')}"`;
    }));

  it('undo a store through a mapping of an immutable file, and report it', async () => {
    subject.start();
    box.sh('cd m; printf old > file; chattr +i file');
    const fd = fs.openSync(box.path('m/file'), 'r+');
    try {
      writeThroughMapping(fd, 0, Buffer.from('new'));
      expect(outcome(() => fs.fsyncSync(fd))).not.to.equal('ok');
    } finally {
      fs.closeSync(fd);
    }
    await until(() => text('file') === 'old', 'the kernel has dropped the page');
    subject.finish();
  });
});
