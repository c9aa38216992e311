/** Test files run in two processes. Each test shares a lock, so that one which needs to can have the machine to itself. */
import fs from 'node:fs';
import { c } from '../../src/os/libc.js';

const Lock = { shared: 1, exclusive: 2, none: 8 };
// Any two files will do. Whoever waits for the room holds the gate, so that the next test cannot slip in ahead.
const [gate, room] = ['turns.ts', 'sandbox.ts'].map((name) => fs.openSync(new URL(name, import.meta.url), 'r'));

function lock(fd, mode) {
  if (c.flock()(fd, mode) !== 0) throw new Error('cannot take turns with the other tests');
}

function enter(mode) {
  lock(room, Lock.none);
  lock(gate, Lock.exclusive);
  lock(room, mode);
  lock(gate, Lock.none);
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
