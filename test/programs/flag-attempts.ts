/**
 * A program for the tests of chattr's flags. In a folder that holds `file` and `folder/entry`, it tries every kind of
 * change to one of the two, and prints as JSON the changes that did not fail with EPERM.
 */
import fs from 'node:fs';
import * as sys from '../posix/calls.js';

const { O_WRONLY, O_RDWR, O_APPEND, O_TRUNC } = fs.constants;
const O_TMPFILE = 0o20200000;
const [KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE] = [1, 2, 16];
const EXCHANGE = 2;
const ACL = sys.aclOf([1, 6], [2, 4, 1001], [4, 4], [16, 4], [32, 4]);
const UTIME_NOW = [0, 2 ** 30 - 1];

function withOpen(path, flags, work) {
  const fd = fs.openSync(path, flags);
  try {
    work(fd);
  } finally {
    fs.closeSync(fd);
  }
}

const appending = (work) => () => withOpen('file', O_WRONLY | O_APPEND, work);

const ofAnyInode = (path) => ({
  chmod: () => fs.chmodSync(path, 0o700),
  chown: () => fs.chownSync(path, 5, 5),
  'set times': () => fs.utimesSync(path, 5, 5),
  touch: () => sys.setTimes(path, UTIME_NOW, UTIME_NOW),
  'set an attribute': () => sys.setXattr(path, 'user.new', 'x'),
  'remove an attribute': () => sys.removeXattr(path, 'user.old'),
  'set an ACL': () => sys.setXattr(path, 'system.posix_acl_access', ACL),
  exchange: () => sys.rename2('other', path, EXCHANGE),
  rename: () => fs.renameSync(path, 'moved'),
});

const ATTEMPTS = {
  file: {
    append: appending((fd) => fs.writeSync(fd, '+')),
    overwrite: () => withOpen('file', O_WRONLY, (fd) => fs.writeSync(fd, 'X', 0)),
    'write past the end': () => withOpen('file', O_WRONLY, (fd) => fs.writeSync(fd, 'X', 9000)),
    allocate: appending((fd) => sys.fallocate(fd, KEEP_SIZE, 0, 9000)),
    punch: appending((fd) => sys.fallocate(fd, KEEP_SIZE | PUNCH_HOLE, 0, 2)),
    zero: appending((fd) => sys.fallocate(fd, ZERO_RANGE, 0, 2)),
    shorten: () => sys.truncate('file', 1),
    lengthen: appending((fd) => fs.ftruncateSync(fd, 9000)),
    'open to empty': () => withOpen('file', O_WRONLY | O_TRUNC, () => {}),
    link: () => fs.linkSync('file', 'link'),
    ...ofAnyInode('file'),
    replace: () => fs.renameSync('other', 'file'),
    unlink: () => fs.unlinkSync('file'),
  },
  folder: {
    create: () => fs.writeFileSync('folder/new', ''),
    mkdir: () => fs.mkdirSync('folder/inner'),
    symlink: () => fs.symlinkSync('x', 'folder/soft'),
    'link into': () => fs.linkSync('other', 'folder/hard'),
    'move into': () => fs.renameSync('spare', 'folder/spare'),
    'make an unnamed file': () => withOpen('folder', O_TMPFILE | O_RDWR, () => {}),
    'write to an entry': () => fs.writeFileSync('folder/entry', 'x'),
    'rename an entry': () => fs.renameSync('folder/entry', 'folder/renamed'),
    'move an entry out': () => fs.renameSync('folder/entry', 'out'),
    'replace an entry': () => fs.renameSync('other', 'folder/entry'),
    'unlink an entry': () => fs.unlinkSync('folder/entry'),
    ...ofAnyInode('folder'),
    rmdir: () => fs.rmdirSync('folder'),
  },
};

const results = process.argv.slice(2).map((subject) => {
  const outcomes = Object.entries(ATTEMPTS[subject]).map(([title, attempt]) => [title, sys.outcome(attempt)]);
  const notRefused = outcomes.filter(([, outcome]) => outcome !== 'EPERM');
  return [subject, notRefused.map(([title, outcome]) => (outcome === 'ok' ? title : `${title}: ${outcome}`))];
});
console.log(JSON.stringify(Object.fromEntries(results)));
