import { BLOCK_BYTES } from '../base/blocks.js';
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
