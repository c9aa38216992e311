import fs from 'node:fs';
import { expect } from 'chai';
import koffi from 'koffi';
import { range } from '../../src/base/blocks.js';
import { lseek, rename2 } from '../posix/calls.js';
import { describeBesideExt4 } from './beside-ext4.js';

const getdents = koffi.load(null).func('long getdents64(int, void *, size_t)');
const RENAME_EXCHANGE = 2;

/** Rewinds an open folder and lists it to its end, which lets the kernel cache the listing. */
function listedParent(fd) {
  const buffer = Buffer.alloc(4096);
  let parent;
  lseek(fd, 0, 0);
  for (let end = getdents(fd, buffer, buffer.length); end > 0; end = getdents(fd, buffer, buffer.length)) {
    for (let at = 0; at < end; at += buffer.readUInt16LE(at + 16)) {
      if (buffer.toString('latin1', at + 19, at + 22) === '..\0') parent = Number(buffer.readBigUInt64LE(at));
    }
  }
  return parent;
}

describeBesideExt4('an open folder', [], (subject, box) => {
  it('lists its new parent as ".." after each move and exchange', () => {
    subject.start();
    box.sh('cd m; mkdir -p a/one b/two; cd a/one; seq 300 | xargs touch');
    const path = (name) => box.path('m', name);
    const [a, b] = ['a', 'b'].map((name) => fs.statSync(path(name)).ino);
    const folders = ['a/one', 'b/two'].map((name) => fs.openSync(path(name), 'r'));
    const expectParents = (...parents) => expect(folders.map(listedParent)).to.deep.equal(parents);
    try {
      for (const _ of range(50)) {
        expectParents(a, b);
        fs.renameSync(path('a/one'), path('b/one'));
        expectParents(b, b);
        fs.renameSync(path('b/two'), path('a/two'));
        expectParents(b, a);
        rename2(path('b/one'), path('a/two'), RENAME_EXCHANGE);
        expectParents(a, b);
        fs.renameSync(path('a/two'), path('a/one'));
        fs.renameSync(path('b/one'), path('b/two'));
      }
    } finally {
      for (const fd of folders) fs.closeSync(fd);
    }
    subject.finish();
  });
});
