import fs from 'node:fs';
import { expect } from 'chai';
import { readBlocks } from '../../src/device/block-device.js';
import { FileDevice } from '../../src/device/file-device.js';
import { Random } from '../../src/sim/random.js';
import { useSandbox } from '../support/sandbox.js';
import { failureOf } from '../support/seed.js';

describe('an image file', () => {
  const box = useSandbox();

  it('goes on after short reads and writes', async () => {
    box.sh('truncate -s 1M d.img');
    const { read, write } = fs;
    const device = FileDevice.open(box.path('d.img'), { readOnly: false });
    const shortened =
      (call) =>
      (fd, data, at, length, ...rest) =>
        call(fd, data, at, Math.min(length, 4096), ...rest);
    Object.assign(fs, { read: shortened(read), write: shortened(write) });
    try {
      const data = new Random(1).bytes(5 * 4096);
      await device.write(7, data);
      expect((await readBlocks(device, 7, 5)).equals(data)).to.equal(true);
    } finally {
      Object.assign(fs, { read, write });
      device.close();
    }
  });

  it('names the block when the file has shrunk under it', async () => {
    box.sh('truncate -s 1M d.img');
    const device = FileDevice.open(box.path('d.img'), { readOnly: false });
    box.sh('truncate -s 8K d.img');
    expect((await failureOf(readBlocks(device, 0, 4))).message).to.contain(
      'read of block 2 failed: it lies past the end',
    );
    device.close();
  });
});
