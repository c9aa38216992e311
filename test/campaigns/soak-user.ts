/**
 * One user of the soak: mixed work in a folder until the daemon dies. It prints `+NAME` once a file is safe, and
 * `-NAME` before it gives one up.
 */
import fs from 'node:fs';
import { Random } from '../../src/sim/random.js';
import { contentsOf } from '../support/contents.js';

const [uid, life, home] = process.argv.slice(2);
const random = new Random(`${uid} ${life}`);
process.setgid(Number(uid));
process.setuid(Number(uid));
process.chdir(home);
const kept = fs.readdirSync('kept');
const scratch = () => `scratch/${random.below(40)}`;
let count = 0;

function withFile(path, flags, work) {
  const fd = fs.openSync(path, flags);
  try {
    work(fd);
  } finally {
    fs.closeSync(fd);
  }
}

function deliver() {
  const name = `${uid}-${life}-${count++}`;
  withFile('incoming', 'w', (fd) => {
    fs.writeFileSync(fd, contentsOf(name));
    fs.fsyncSync(fd);
  });
  fs.renameSync('incoming', `kept/${name}`);
  withFile('kept', 'r', fs.fsyncSync);
  kept.push(name);
  fs.writeSync(1, `+${name}\n`);
}

function giveUp() {
  for (const name of kept.splice(random.below(kept.length + 1), 1)) {
    fs.writeSync(1, `-${name}\n`);
    fs.unlinkSync(`kept/${name}`);
  }
}

const WORK = [
  deliver,
  deliver,
  deliver,
  giveUp,
  () => kept.length > 0 && fs.readFileSync(`kept/${kept[random.below(kept.length)]}`),
  () => fs.appendFileSync(scratch(), random.bytes(random.below(60_000))),
  () => withFile(scratch(), 'r+', (fd) => fs.writeSync(fd, random.bytes(5000), 0, 5000, random.below(2 ** 22))),
  () => fs.truncateSync(scratch(), random.below(100_000)),
  () => fs.renameSync(scratch(), scratch()),
  () => fs.linkSync(scratch(), scratch()),
  () => fs.mkdirSync(`${scratch()}/a/b`, { recursive: true }),
  () => fs.rmSync(scratch(), { recursive: true }),
  () => fs.readdirSync('scratch', { recursive: true }),
];

for (let wasFull = false; ; ) {
  try {
    const work = wasFull ? giveUp : WORK[random.below(WORK.length)];
    wasFull = false;
    work();
  } catch ({ code, message }) {
    if (['ENOTCONN', 'ECONNABORTED'].includes(code)) break;
    if (code === 'ENOSPC') {
      fs.writeSync(1, 'full\n');
      wasFull = true;
    } else if (!['ENOENT', 'EEXIST', 'EISDIR', 'ENOTDIR', 'ENOTEMPTY', 'EPERM'].includes(code)) {
      fs.writeSync(1, `!${message}\n`);
      break;
    }
  }
}
