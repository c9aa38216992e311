/** Test files run in two processes. Each test shares a lock, so that one which needs to can have the machine to itself. */
import fs from 'node:fs';
import { c } from '../../src/os/libc.js';

const Lock = { shared: 1, exclusive: 2, withoutWaiting: 4, none: 8 };
const PATIENCE_MS = 300_000;

// Any two files will do. Whoever waits for the room holds the gate, so that the next test cannot slip in ahead.
// Mocha loads this module apart from the tests' imports, and with two sets of descriptors a process would wait for itself.
globalThis.turnFiles ??= ['turns.ts', 'sandbox.ts'].map((name) => fs.openSync(new URL(name, import.meta.url), 'r'));
const [gate, room] = globalThis.turnFiles;
const pause = new Int32Array(new SharedArrayBuffer(4));

function lock(fd, mode) {
  const deadline = Date.now() + PATIENCE_MS;
  while (c.flock()(fd, mode | Lock.withoutWaiting) !== 0) {
    if (Date.now() > deadline) throw new Error('the test in the other process did not give up its turn');
    Atomics.wait(pause, 0, 0, 5);
  }
}

function enter(mode) {
  lock(room, Lock.none);
  lock(gate, Lock.exclusive);
  try {
    lock(room, mode);
  } finally {
    lock(gate, Lock.none);
  }
}

/** For a test that times a drive, or whose mount namespace would keep other tests' mounts alive. */
export function runAlone() {
  enter(Lock.exclusive);
}

export const mochaHooks = {
  beforeEach() {
    this.timeout(0);
    enter(Lock.shared);
  },
  afterEach: () => lock(room, Lock.none),
};
