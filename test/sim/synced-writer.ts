/** Writes and syncs files in the current folder until that fails, and prints the number of each that is safe. */
import fs from 'node:fs';
import { contentsOf } from '../support/contents.js';

const folder = fs.openSync('.', 'r');
try {
  for (let index = 0; ; index++) {
    const fd = fs.openSync(`f${index}`, 'w');
    fs.writeFileSync(fd, contentsOf(index));
    fs.fsyncSync(fd);
    fs.closeSync(fd);
    fs.fsyncSync(folder);
    fs.writeSync(1, `${index}\n`);
  }
} catch {
  // The power is off.
}
