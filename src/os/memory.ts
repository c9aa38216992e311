import { BLOCK_BYTES, blockAt } from '../base/blocks.js';
import { addressOf } from './libc.js';

function misalignment(data: Buffer): number {
  return Number(addressOf(data) & BigInt(BLOCK_BYTES - 1));
}

export function isAligned(data: Buffer): boolean {
  return misalignment(data) === 0;
}

/** Uninitialised memory that direct I/O accepts. With `leadBytes`, the aligned part starts that far in. */
export function alignedBuffer(lengthBytes: number, leadBytes = 0): Buffer {
  const raw = Buffer.allocUnsafeSlow(lengthBytes + BLOCK_BYTES);
  const skip = (2 * BLOCK_BYTES - misalignment(raw) - leadBytes) % BLOCK_BYTES;
  return raw.subarray(skip, skip + lengthBytes);
}

/** Reuses large buffers. Left to the garbage collector, they pile up far past the memory limit. */
export class BufferPool {
  private readonly spare: Buffer[] = [];

  constructor(
    readonly sizeBytes: number,
    private readonly maxSpare: number,
    private readonly leadBytes = 0,
  ) {}

  take(): Buffer {
    return this.spare.pop() ?? alignedBuffer(this.sizeBytes, this.leadBytes);
  }

  give(buffer: Buffer): void {
    if (this.spare.length < this.maxSpare) this.spare.push(buffer);
  }
}

/** Each has a block to spare, for a header in front of the data. */
const SCRATCH = [16, 64, 256].map((blocks) => new BufferPool((blocks + 1) * BLOCK_BYTES, 32));

/** Lends uninitialised, aligned memory until `work` settles. */
export async function withScratch<T>(lengthBytes: number, work: (scratch: Buffer) => Promise<T>): Promise<T> {
  const pool = SCRATCH.find(({ sizeBytes }) => sizeBytes >= lengthBytes);
  if (!pool) return work(alignedBuffer(lengthBytes));
  const buffer = pool.take();
  try {
    return await work(buffer.subarray(0, lengthBytes));
  } finally {
    pool.give(buffer);
  }
}

const SLAB_BLOCKS = 32;

/** Single blocks, cut from slabs and used again and again. It keeps as many as were ever out at one time. */
export class BlockPool {
  private readonly spare: Buffer[] = [];

  take(): Buffer {
    if (this.spare.length === 0) {
      const slab = Buffer.allocUnsafeSlow(SLAB_BLOCKS * BLOCK_BYTES);
      for (let index = SLAB_BLOCKS - 1; index >= 0; index--) this.spare.push(blockAt(slab, index));
    }
    return this.spare.pop() as Buffer;
  }

  give(block: Buffer): void {
    this.spare.push(block);
  }
}
