import { createCipheriv, createHash } from 'node:crypto';

/** A seeded source of randomness: the AES keystream of the seed. The same seed gives the same run everywhere. */
export class Random {
  private readonly stream;
  private words: Buffer = Buffer.alloc(0);
  private used = 0;

  constructor(seed: number | string) {
    this.stream = createCipheriv('aes-256-ctr', createHash('sha256').update(String(seed)).digest(), Buffer.alloc(16));
  }

  bytes(length: number): Buffer {
    return this.stream.update(Buffer.alloc(length));
  }

  /** From 0 up to, but not including, 1. */
  fraction(): number {
    if (this.used === this.words.length) {
      this.words = this.bytes(1024);
      this.used = 0;
    }
    this.used += 4;
    return this.words.readUInt32LE(this.used - 4) / 2 ** 32;
  }

  below(limit: number): number {
    return Math.floor(this.fraction() * limit);
  }

  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  shuffled<T>(items: readonly T[]): T[] {
    const result = [...items];
    for (let index = result.length - 1; index > 0; index--) {
      const other = this.below(index + 1);
      [result[index], result[other]] = [result[other], result[index]];
    }
    return result;
  }
}
