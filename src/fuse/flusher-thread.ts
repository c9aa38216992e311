/** The program of the thread in flusher.ts. It is sent the places of one mount, and answers when it has synced one. */
import fs from 'node:fs';
import { parentPort } from 'node:worker_threads';
import { c } from '../os/libc.js';

const CLONE_FILES = 0x400;
const OWN_DESCRIPTORS = '/proc/thread-self/fd';

/** Gives this thread descriptors of its own, and keeps only those of Node's event loops. */
function letGoOfConnection(): void {
  if (c.unshare()(CLONE_FILES) !== 0) return;
  for (const fd of fs.readdirSync(OWN_DESCRIPTORS)) {
    try {
      if (fs.readlinkSync(`${OWN_DESCRIPTORS}/${fd}`).startsWith('/')) c.close()(Number(fd));
    } catch {
      // The listing's own descriptor is closed by now.
    }
  }
}

function syncThrough(target: string): boolean {
  try {
    const fd = fs.openSync(target, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
    c.syncfs()(fd);
    fs.closeSync(fd);
    return true;
  } catch {
    return false;
  }
}

parentPort?.once('message', (targets: string[]) => {
  letGoOfConnection();
  targets.some(syncThrough);
  parentPort?.postMessage('done');
});
