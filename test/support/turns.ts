/** Test files run in two processes. Each test shares a lock, so that one which needs to can have the machine to itself. */
import fs from 'node:fs';
import { c, checked } from '../../src/os/libc.js';
import { tryLock } from '../../src/os/storage.js';

const LOCK_UN = 8;
const PATIENCE_MS = 300_000;

// Any two files will do. Whoever waits for the room holds the gate, so that the next test cannot slip in ahead.
// Mocha loads this module apart from the tests' imports, and with two sets of descriptors a process would wait for itself.
globalThis.turnFiles ??= ['turns.ts', 'sandbox.ts'].map((name) => fs.openSync(new URL(name, import.meta.url), 'r'));
const [gate, room] = globalThis.turnFiles;
const pause = new Int32Array(new SharedArrayBuffer(4));

const unlock = (fd) => checked(c.flock()(fd, LOCK_UN));

function lock(fd, { shared }) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!tryLock(fd, { shared })) {
    if (Date.now() > deadline) throw new Error('the test in the other process did not give up its turn');
    Atomics.wait(pause, 0, 0, 5);
  }
}

function enter(mode) {
  unlock(room);
  lock(gate, { shared: false });
  try {
    lock(room, mode);
  } finally {
    unlock(gate);
  }
}

/** For a test that times a drive, or whose mount namespace would keep other tests' mounts alive. */
export function runAlone() {
  enter({ shared: false });
}

export const mochaHooks = {
  beforeEach() {
    this.timeout(0);
    enter({ shared: true });
  },
  afterEach: () => unlock(room),
};
