/** One thread of varmail: appends to files, each time with an fsync. It is a worker, so that its calls can block. */
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';

const { files, sizeBytes } = workerData;
const data = randomBytes(sizeBytes);

parentPort.once('message', (folder) => {
  for (const file of files) {
    const fd = fs.openSync(`${folder}/${file}`, 'a');
    fs.writeFileSync(fd, data);
    fs.fsyncSync(fd);
    fs.closeSync(fd);
  }
  parentPort.postMessage('done');
});
parentPort.postMessage('ready');
