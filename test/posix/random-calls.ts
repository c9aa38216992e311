/** Makes seeded random calls in the current folder as several users, and prints their results and then the tree. */
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { range } from '../../src/base/blocks.js';
import { Random } from '../../src/sim/random.js';
import * as sys from './calls.js';

const [seed, count] = process.argv.slice(2);
const random = new Random(seed);
const USERS = [{ uid: 0 }, { uid: 0 }, { uid: 1001, groups: [1002] }, { uid: 1002 }];
const NAMES = ['a', 'b', 'c', 'd'];
const digest = (data) => createHash('sha1').update(data).digest('hex').slice(0, 10);

const somePath = () =>
  range(random.pick([1, 1, 2, 2, 3]))
    .map(() => random.pick(NAMES))
    .join('/');
const someMode = () => random.pick([0o777, 0o777, 0o777, 0o755, 0o666, 0o640, 0o2777, 0o1777, 0o6777, 0o2666, 0o4766]);
const someSize = () => random.pick([0, 4096, 8192, random.below(300), random.below(20_000), random.below(300_000)]);
const someId = () => random.pick([-1, 0, 1001, 1002]);
const someXattr = () => random.pick(['user.x', 'user.y', 'trusted.z']);
const someAcl = () =>
  sys.aclOf(
    [1, 7],
    ...random.pick([
      [[4, 7]],
      [
        [2, random.below(8), 1002],
        [4, 5],
        [16, random.below(8)],
      ],
    ]),
    [32, random.pick([7, 7, 5])],
  );
const someTime = () => [random.pick([-1e9, 0, 1e9, 3e9, 9e9]), random.below(1e9)];

function withOpen(path, flags, work) {
  const fd = fs.openSync(path, flags | fs.constants.O_NONBLOCK);
  try {
    if (!fs.fstatSync(fd).isFile()) return 'not a file';
    return work(fd);
  } finally {
    fs.closeSync(fd);
  }
}

const { O_RDONLY, O_RDWR, O_CREAT, O_TRUNC, O_APPEND, O_EXCL, O_SYNC } = fs.constants;
const write = (path, flags, offset, data) =>
  withOpen(path, O_RDWR | flags, (fd) => fs.writeSync(fd, data, 0, data.length, offset));
const writeArguments = () => [
  somePath(),
  random.pick([0, O_CREAT, O_CREAT, O_CREAT | O_EXCL, O_TRUNC, O_APPEND, O_SYNC]),
  someSize(),
  random.bytes(someSize()),
];

/** Each has a function that draws its arguments, so that the draws do not depend on any result. */
const CALLS = {
  write: [writeArguments, write],
  writeAgain: [writeArguments, write],
  writeOnceMore: [writeArguments, write],
  read: [() => [somePath()], (path) => withOpen(path, O_RDONLY, (fd) => digest(fs.readFileSync(fd)))],
  // Never to the size that the file has: docs/limits.md names that difference.
  truncate: [
    () => [somePath(), someSize()],
    (path, size) => sys.truncate(path, size + Number(fs.statSync(path).size === size)),
  ],
  fallocate: [
    () => [somePath(), random.pick([0, 1, 3, 16, 17]), someSize(), someSize()],
    (path, ...rest) => withOpen(path, O_RDWR, (fd) => sys.fallocate(fd, ...rest)),
  ],
  mkdir: [() => [somePath(), someMode()], fs.mkdirSync],
  mknod: [() => [somePath(), random.pick([0o10000, 0o100000, 0o100000, 0o140000]) | someMode(), 0], sys.mknod],
  symlink: [() => [`${'./'.repeat(random.pick([0, 40]))}${somePath()}`, somePath()], fs.symlinkSync],
  link: [() => [somePath(), somePath()], fs.linkSync],
  unlink: [() => [somePath()], fs.unlinkSync],
  rmdir: [() => [somePath()], fs.rmdirSync],
  rename: [() => [somePath(), somePath(), random.pick([0, 0, 0, 1, 2])], sys.rename2],
  chmod: [() => [somePath(), someMode()], fs.chmodSync],
  chown: [() => [somePath(), someId(), someId()], fs.lchownSync],
  times: [() => [somePath(), someTime(), someTime()], sys.setTimes],
  setXattr: [
    () => [somePath(), someXattr(), random.bytes(random.pick([0, 20, 600])), random.pick([0, 0, 1, 2])],
    sys.setXattr,
  ],
  removeXattr: [() => [somePath(), someXattr()], sys.removeXattr],
  setAcl: [() => [somePath(), `system.posix_acl_${random.pick(['access', 'default'])}`, someAcl()], sys.setXattr],
  list: [() => [somePath()], (path) => fs.readdirSync(path).sort().join()],
};

function describeOne(path) {
  const stat = fs.lstatSync(path, { bigint: true });
  const contents = stat.isFile()
    ? `${stat.size} ${digest(fs.readFileSync(path))}`
    : stat.isSymbolicLink()
      ? fs.readlinkSync(path)
      : '';
  const mtime = Math.abs(Number(stat.mtimeMs) - Date.now()) < 86_400_000 ? 'today' : stat.mtimeNs;
  const xattrs = sys.listXattrs(path).map((name) => `${name}=${digest(sys.getXattr(path, name))}`);
  return `${path} ${stat.mode.toString(8)} ${stat.uid}:${stat.gid} links ${stat.nlink} ${mtime} ${contents} ${xattrs}`;
}

function describeTree(path) {
  const children = fs.lstatSync(path).isDirectory() ? fs.readdirSync(path).sort() : [];
  return [describeOne(path), ...children.flatMap((name) => describeTree(`${path}/${name}`))];
}

const lines = describeTree('.');
for (const _ of range(Number(count))) {
  const [name, [draw, perform]] = random.pick(Object.entries(CALLS));
  const [user, args] = [random.pick(USERS), draw()];
  process.umask(random.pick([0, 0, 0o022]));
  let result;
  const code = sys.asUser(user, () =>
    sys.outcome(() => {
      result = perform(...args);
    }),
  );
  const after = code === 'ok' && sys.outcome(() => fs.lstatSync(args[0])) === 'ok' ? describeOne(args[0]) : '';
  lines.push(
    `user ${user.uid}: ${name} ${args.map((each) => (Buffer.isBuffer(each) ? `${each.length} bytes` : each)).join(' ')}: ${code} ${result ?? ''} ${after}`,
  );
}
console.log([...lines, ...describeTree('.')].join('\n'));
