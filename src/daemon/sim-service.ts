/** Serves a simulated drive as one file, with an image as its platters. */
import fs from 'node:fs';
import { Refusal } from '../base/errors.js';
import { FileDevice } from '../device/file-device.js';
import { mountHandlers } from '../fuse/driver.js';
import { Capability } from '../fuse/kernel/protocol.js';
import { singleFile } from '../fuse/kernel/single-file.js';
import { isRoot } from '../fuse/mounting.js';
import { raiseFileFlag } from '../os/storage.js';
import { preciseClock } from '../sim/clocks.js';
import { type DriveOptions, type Operation, SimulatedDrive } from '../sim/drive.js';
import { FileMedium } from '../sim/medium.js';
import { lock } from '../volume/drive-lock.js';
import type { Service } from './serve.js';
import { daemonStats } from './stats.js';

const MAX_KEPT_SEEKS = 100_000;

export async function simService(image: string, options: Partial<DriveOptions>): Promise<Service> {
  const locked = FileDevice.open(image, { readOnly: false });
  await lock(locked, { shared: false });
  if (locked.blockCount === 0) throw new Refusal(`${image} is empty; give it a size first, as with truncate -s 1G`);
  const fd = fs.openSync(image, 'r+');
  const drive = new SimulatedDrive(new FileMedium(fd), preciseClock, options);
  const seeks: number[] = [];
  drive.onSeek = (distanceBlocks) => seeks.length < MAX_KEPT_SEEKS && seeks.push(distanceBlocks);
  const request = { source: image, subtype: 'dcdfs-sim', flags: new Set<never>(), allowOther: isRoot() };
  return {
    mount: (target) =>
      mountHandlers({ ...request, target }, Capability.AsyncDirectIo, (connection) =>
        singleFile(drive, connection, () => drive.sync()),
      ),
    sync: () => drive.sync(),
    async close() {
      raiseFileFlag(locked.fd);
      drive.writeBack();
      await locked.sync();
      fs.closeSync(fd);
      locked.close();
    },
    commands: () => ({
      stats: () => ({ daemon: daemonStats(), drive: { ...drive.counters, cachedBytes: drive.cachedBytes } }),
      cut: () => drive.cutPower(),
      fail: (failing: Operation | 'all' | 'none') => {
        drive.fails = (operation) => failing === 'all' || operation === failing;
      },
      spoil: (block: number) => {
        if (!(block < drive.blockCount)) throw new Refusal(`the drive's last block is ${drive.blockCount - 1}`);
        drive.spoil(block);
      },
      seeks: () => seeks.splice(0),
    }),
  };
}
