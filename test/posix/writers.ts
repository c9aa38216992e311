/** Programs that write in a mount in ways that a shell cannot. `node writers.ts NAME ARGUMENTS` prints JSON. */
import fs from 'node:fs';
import { Worker } from 'node:worker_threads';
import koffi from 'koffi';
import { range } from '../../src/base/blocks.js';
import { alignedBuffer } from '../../src/os/memory.js';
import * as sys from './calls.js';

const { O_DIRECT, O_NOATIME, O_RDONLY, O_RDWR, O_SYNC } = fs.constants;
const libc = koffi.load(null);
const syscall = libc.func('long syscall(long, long, long, long, long, long)');
const ioctl = libc.func('int ioctl(int, unsigned long, void *)');
const [IO_SETUP, IO_SUBMIT, IO_GETEVENTS] = process.arch === 'x64' ? [206, 209, 208] : [0, 2, 4];
const EXT4_SHUTDOWN = 0x8004587d;
const WITHOUT_COMMIT = 2;
const pause = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30);

/** Returns a function that submits one AIO write at offset 0 and waits for its completion. */
function aioWriter(fd) {
  const memory = alignedBuffer(4096).fill(0);
  const base = koffi.address(memory);
  const [CONTEXT, POINTER, REQUEST, EVENT] = [0, 8, 64, 128];
  syscall(IO_SETUP, 1, base + BigInt(CONTEXT), 0, 0, 0);
  return (data) => {
    const context = memory.readBigUInt64LE(CONTEXT);
    memory.writeBigUInt64LE(base + BigInt(REQUEST), POINTER);
    memory.writeUInt16LE(1, REQUEST + 16);
    memory.writeUInt32LE(fd, REQUEST + 20);
    memory.writeBigUInt64LE(koffi.address(data), REQUEST + 24);
    memory.writeBigUInt64LE(BigInt(data.length), REQUEST + 32);
    syscall(IO_SUBMIT, context, 1, base + BigInt(POINTER), 0, 0);
    while (syscall(IO_GETEVENTS, context, 1, 1, base + BigInt(EVENT), 0) !== 1);
    if (memory.readBigInt64LE(EVENT + 16) !== BigInt(data.length)) throw new Error('the AIO write failed');
  };
}

/** Kills the daemon, or with no daemon stops ext4 without a commit. */
function crash(daemonPid) {
  if (Number(daemonPid) > 0) process.kill(Number(daemonPid), 'SIGKILL');
  else ioctl(fs.openSync('.', 'r'), EXT4_SHUTDOWN, Uint32Array.of(WITHOUT_COMMIT));
}

const inThread = (code, workerData) =>
  new Worker(`const fs = require('fs'); const { workerData: given } = require('worker_threads'); ${code}`, {
    eval: true,
    execArgv: [],
    workerData,
  });

const DURABLE_CALLS = {
  aio: (path) => aioWriter(fs.openSync(path, O_RDWR | O_DIRECT | O_SYNC))(alignedBuffer(4096).fill('n')),
  write: (path) => fs.writeSync(fs.openSync(path, O_RDWR), 'n'.repeat(4096)),
  'O_SYNC write': (path) => fs.writeSync(fs.openSync(path, O_RDWR | O_SYNC), 'n'.repeat(4096)),
  fdatasync(path) {
    DURABLE_CALLS.write(path);
    fs.fdatasyncSync(fs.openSync(path, O_RDONLY));
  },
  truncate: (path) => fs.truncateSync(path, 0),
  chmod: (path) => fs.chmodSync(path, 0o611),
  setxattr: (path) => sys.setXattr(path, 'user.mark', 'set'),
};

const WRITERS = {
  crashAfter(path, daemonPid, ...calls) {
    for (const call of calls) DURABLE_CALLS[call](path);
    crash(daemonPid);
  },

  /** Returns the bytes that were reported as written, and who met an error. */
  writeBesideReader() {
    const fd = fs.openSync('shared', 'w');
    const report = { writtenBytes: 0, writer: 'ok', reader: 'ok' };
    for (let count = 0; count < 2000 && report.writer === 'ok'; count++) {
      report.writer = sys.outcome(() => {
        report.writtenBytes += fs.writeSync(fd, Buffer.alloc(5000, 'w'));
      });
      if (report.reader === 'ok') report.reader = sys.outcome(() => fs.closeSync(fs.openSync('shared', 'r')));
    }
    return { ...report, close: sys.outcome(() => fs.closeSync(fd)) };
  },

  /** Returns how often a read after a completed write still gave the old bytes. */
  aioBesideReaders() {
    const data = alignedBuffer(64 * 1024).fill(0);
    fs.writeFileSync('raced', data);
    const started = new Int32Array(new SharedArrayBuffer(4));
    const read = `const fd = fs.openSync('raced', 'r'); const into = Buffer.alloc(65536); Atomics.add(given, 0, 1);
      for (;;) fs.readSync(fd, into, 0, into.length, 0);`;
    for (const _ of range(2)) inThread(read, started);
    while (Atomics.load(started, 0) < 2) pause();
    const write = aioWriter(fs.openSync('raced', O_RDWR | O_DIRECT));
    const isStale = (round) => {
      write(data.fill(round + 1));
      return !fs.readFileSync('raced').equals(data);
    };
    return range(200).filter(isStale).length;
  },

  /** Returns how often the first hole was not at the end. Each call waits in a thread of its own. */
  async appendAndSeek() {
    const SEEK_HOLE = 4;
    const lseek = libc.func('int64_t lseek(int, int64_t, int)');
    const firstHole = (fd) =>
      new Promise((resolve) => lseek.async(fd, 0, SEEK_HOLE, (_, found) => resolve(Number(found))));
    const wrong = range(40).map(async (index) => {
      const file = await fs.promises.open(`seeker${index}`, 'a');
      const found = [];
      for (const _ of range(25)) {
        await file.write(Buffer.alloc(40_000, 1));
        found.push(await firstHole(file.fd));
      }
      return found.filter((offset, round) => offset !== (round + 1) * 40_000);
    });
    return (await Promise.all(wrong)).flat().length;
  },

  /** Returns which of the calls moved the access time of a file that is not cached. */
  atimeMovers() {
    const into = Buffer.alloc(100);
    const calls = {
      append: (path) => fs.appendFileSync(path, 'more'),
      'read with O_NOATIME': (path) => fs.readSync(fs.openSync(path, O_RDONLY | O_NOATIME), into),
      read: (path) => fs.readSync(fs.openSync(path, O_RDONLY), into),
      'second read': (path) => fs.readSync(fs.openSync(path, O_RDONLY), into),
    };
    const paths = ['appended', 'quiet', 'read', 'read'];
    return Object.keys(calls).filter((name, index) => {
      const before = fs.statSync(paths[index]).atimeMs;
      pause();
      calls[name](paths[index]);
      return fs.statSync(paths[index]).atimeMs !== before;
    });
  },
};

const [name, ...args] = process.argv.slice(2);
fs.writeSync(1, JSON.stringify((await WRITERS[name](...args)) ?? null));
process.exit(0);
