import fs from 'node:fs';
import { expect } from 'chai';
import { expectHarm } from '../support/controls.js';
import { PROJECT, TSX } from '../support/sandbox.js';
import { describeBesideExt4 } from './beside-ext4.js';

const CALLS = `${TSX.join(' ')} ${PROJECT}test/programs/handle-calls.ts`;

describeBesideExt4('a file handle, as an NFS server keeps it', [], (subject, box) => {
  const save = (paths) => box.sh(`cd m; ${CALLS} save ${paths} > ../handles`);
  const open = () => box.json(`cd m; ${CALLS} open < ../handles`);

  it('opens after a rename and a remount, and a folder finds its path again', () => {
    subject.start();
    box.sh('cd m; mkdir -p a/b/c other; printf one > a/b/c/file; printf two > linked; ln linked other/link');
    save('. a/b/c a/b/c/file linked');
    box.sh('cd m; mv a/b other/moved; rm linked');
    subject.remount();
    expect(open()).to.deep.equal({ '.': '.', 'a/b/c': './other/moved/c', 'a/b/c/file': 'one', linked: 'two' });
    subject.finish();
  });

  it('is stale once another file has the same inode number', () => {
    subject.start();
    const ino = box.sh('printf old > m/file; stat -c %i m/file');
    save('file');
    box.sh('rm m/file');
    subject.remount();
    // ext4 is slow to use a number again, unless there is no other.
    const taken = box.sh(`cd m; seq ${subject.isOurs ? 1 : '$(stat -fc %d .)'} | xargs touch; ls -i`);
    expect(taken).to.match(new RegExp(`^ *${ino} `, 'm'));
    subject.remount();
    expect(open()).to.deep.equal({ file: 'ESTALE' });
  });

  function harmOfDeleted({ env }) {
    subject.start();
    box.sh('cd m; mkdir folder; touch file');
    save('file folder');
    box.sh('cd m; rm -r file folder');
    subject.remount({ env });
    const wrong = Object.values(open()).filter((result) => result !== 'ESTALE');
    const { status } = box.try('touch m/new');
    return [...wrong.map((result) => `it gives ${result}`), ...(status === 0 ? [] : ['the volume is read-only'])];
  }

  it('is stale once its file is deleted, which harms nothing', () => {
    expect(harmOfDeleted({ env: {} })).to.deep.equal([]);
    subject.finish();
  });

  if (!subject.isOurs) return;

  it('control: without a look at the inode bitmap, a stale handle is taken for damage', () =>
    expectHarm({ without: 'handle-is-in-use', harm: /^(it gives EIO|the volume is read-only)$/ }, harmOfDeleted));

  it("is stale if its number is the journal's, was never used, or is past the last inode", () => {
    subject.start();
    box.sh('touch m/file');
    save('file');
    const handle = Buffer.from(JSON.parse(fs.readFileSync(box.path('handles'), 'utf8')).file, 'hex');
    const withNumber = (number) => {
      // After the handle's length and type come the high and the low word of the number.
      handle.writeUInt32LE(Math.floor(number / 2 ** 32), 8);
      handle.writeUInt32LE(number % 2 ** 32, 12);
      return [number, handle.toString('hex')];
    };
    const numbers = [8, 900, 2 ** 31, 2 ** 32 + 12, 2 ** 63];
    fs.writeFileSync(box.path('handles'), JSON.stringify(Object.fromEntries(numbers.map(withNumber))));
    expect(Object.values(open())).to.deep.equal(numbers.map(() => 'ESTALE'));
    box.sh('touch m/new');
    subject.finish();
  });
});
