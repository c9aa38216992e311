import { blocksIn } from '../base/blocks.js';
import { DeviceError } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';

/** A drive that was cut short, at its full length and for reading only. Its missing end reads like bad sectors. */
export function withMissingEnd(drive: BlockDevice, name: string, blockCount: number): BlockDevice {
  const refuse = (): Promise<void> => Promise.reject(new DeviceError(`${name} is truncated, and cannot be written`));
  return {
    blockCount,
    async read(block, into, accept) {
      if (block + blocksIn(into) <= drive.blockCount) return drive.read(block, into, accept);
      const missing = Math.max(block, drive.blockCount);
      throw new DeviceError(`${name}: read of block ${missing} failed: it lies past the end`, { code: 'EIO' });
    },
    write: refuse,
    discard: refuse,
    order: refuse,
    sync: refuse,
  };
}
