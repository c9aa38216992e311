import fs from 'node:fs';
import { BLOCK_BYTES, keysWithin } from '../base/blocks.js';
import { sizeOfFile } from '../os/storage.js';

/** The platters of a simulated drive: what is left after a power cut. Every call moves one block. */
export interface Medium {
  readonly blockCount: number;
  /** Blocks with a bad sector. As on a real disk, they outlast a power cut, and writing one heals it. */
  readonly unreadable: Set<number>;
  /** Whether the block takes room on the disk of the host, as a written block of a sparse image does. */
  holds(block: number): boolean;
  read(block: number, into: Buffer): void;
  /** The medium may keep `data`, and the caller never changes it again. */
  write(block: number, data: Buffer): void;
  erase(block: number, count: number): void;
}

export class MemoryMedium implements Medium {
  constructor(
    readonly blockCount: number,
    readonly blocks = new Map<number, Buffer>(),
    readonly unreadable = new Set<number>(),
  ) {}

  holds(block: number): boolean {
    return this.blocks.has(block);
  }

  read(block: number, into: Buffer): void {
    const data = this.blocks.get(block);
    if (data) into.set(data);
    else into.fill(0);
  }

  write(block: number, data: Buffer): void {
    this.blocks.set(block, data);
    this.unreadable.delete(block);
  }

  erase(start: number, count: number): void {
    for (const block of keysWithin(this.blocks, { start, count })) this.blocks.delete(block);
  }

  /** An independent copy, which shares the blocks' memory. */
  fork(): MemoryMedium {
    return new MemoryMedium(this.blockCount, new Map(this.blocks), new Set(this.unreadable));
  }
}

export class FileMedium implements Medium {
  readonly blockCount: number;
  readonly unreadable = new Set<number>();

  constructor(private readonly fd: number) {
    this.blockCount = Math.floor(sizeOfFile(fd) / BLOCK_BYTES);
  }

  holds(): boolean {
    return true;
  }

  read(block: number, into: Buffer): void {
    if (fs.readSync(this.fd, into, 0, BLOCK_BYTES, block * BLOCK_BYTES) < BLOCK_BYTES) throw new Error('short read');
  }

  write(block: number, data: Buffer): void {
    if (fs.writeSync(this.fd, data, 0, BLOCK_BYTES, block * BLOCK_BYTES) < BLOCK_BYTES) throw new Error('short write');
    this.unreadable.delete(block);
  }

  /** Like a hard disk, it takes no discards. */
  erase(): void {}
}
