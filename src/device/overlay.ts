import { BLOCK_BYTES, blockAt, blocksIn, keysWithin } from '../base/blocks.js';
import type { Accept, BlockDevice } from './block-device.js';

/**
 * Keeps writes in memory and leaves the device below untouched. Recovery and repair run over one of these
 * whenever they must not write. It may be longer than that device; the extra blocks read as zeros.
 */
export class Overlay implements BlockDevice {
  readonly changed = new Map<number, Buffer>();
  writes = 0;

  constructor(
    readonly below: BlockDevice,
    readonly blockCount = below.blockCount,
  ) {}

  async read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    const count = blocksIn(into);
    const belowCount = Math.max(0, Math.min(count, this.below.blockCount - block));
    const covered = keysWithin(this.changed, { start: block, count });
    if (covered.length < count) {
      if (belowCount > 0) await this.below.read(block, blockAt(into, 0, belowCount), accept);
      into.fill(0, belowCount * BLOCK_BYTES);
    }
    for (const key of covered) this.changed.get(key)?.copy(into, (key - block) * BLOCK_BYTES);
  }

  async write(block: number, data: Buffer): Promise<void> {
    this.writes++;
    for (let index = 0; index < blocksIn(data); index++)
      this.changed.set(block + index, Buffer.from(blockAt(data, index)));
  }

  async discard(): Promise<void> {}
  async order(): Promise<void> {}
  async sync(): Promise<void> {}
}
