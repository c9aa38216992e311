/** Reading around bad sectors, so that one costs the block that it lies in and not the whole request. */
import { blockAt, blocksIn, newBlocks, range } from '../base/blocks.js';
import { codeOf, DeviceError } from '../base/errors.js';
import type { Accept, BlockDevice } from './block-device.js';

type Readable = Pick<BlockDevice, 'read'>;

/** No copy of a block is left. Like a drive's own read error it means `EIO`, and the volume stays writable. */
export function lostBlock(what: string): DeviceError {
  return new DeviceError(what, { code: 'lost-block' });
}

export function isLostBlock(error: unknown): boolean {
  return codeOf(error) === 'lost-block';
}

/** Returns false if the device cannot give the blocks. */
export async function tryRead(device: Readable, block: number, into: Buffer, accept?: Accept): Promise<boolean> {
  try {
    await device.read(block, into, accept);
    return true;
  } catch (error) {
    if (error instanceof DeviceError) return false;
    throw error;
  }
}

/**
 * Returns the blocks that cannot be read, each of which has had two tries. In their places `into` holds zeros, or the
 * damaged copy if the device had one.
 */
export async function readWhatIsLeft(device: Readable, start: number, into: Buffer): Promise<number[]> {
  if (await tryRead(device, start, into)) return [];
  into.fill(0);
  const unreadable: number[] = [];
  for (const index of range(blocksIn(into))) {
    if (!(await tryRead(device, start + index, blockAt(into, index)))) unreadable.push(start + index);
  }
  return unreadable;
}

/** Tells a drive with a bad sector from one that has dropped out, whose blocks must not be given up for lost. */
export async function answersReads(device: Readable, blocks: readonly number[]): Promise<boolean> {
  for (const block of blocks) if (await tryRead(device, block, newBlocks())) return true;
  return false;
}
