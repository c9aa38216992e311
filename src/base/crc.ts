import { crc32c } from '@node-rs/crc32';

import { xxh32 } from '@node-rs/xxhash';

import { protections } from './protections.js';

export { crc32c };

/**
 * The checksum of a block that comes from above. It cannot be a CRC: every version of a block that ends in its own CRC,
 * as ext4's superblock and extent blocks do, has the same one, so a lost write would go unnoticed.
 */
export function blockHash(data: Buffer): number {
  return protections.isOn('block-hash-is-no-crc') ? xxh32(data) : crc32c(data);
}

/** CRC-32C as ext4 and JBD2 chain it: the register's value, with no inversion on the way in or out. */
export function rawCrc(register: number, data: Uint8Array): number {
  return ~crc32c(data, ~register >>> 0) >>> 0;
}

const BYTE_TABLE = Uint32Array.from({ length: 256 }, (_, byte) => rawCrc(0, Uint8Array.of(byte)));

/** `rawCrc` of one little-endian word. Four table steps cost less than a call into native code. */
export function rawCrcOfWord(register: number, word: number): number {
  let crc = register ^ word;
  for (let round = 0; round < 4; round++) crc = BYTE_TABLE[crc & 0xff] ^ (crc >>> 8);
  return crc >>> 0;
}

/** `rawCrc` of `data` as if the `widthBytes` at `offset` were zero, for a structure that holds its own checksum. */
export function rawCrcWithout(register: number, data: Buffer, offset: number, widthBytes = 4): number {
  const kept = data.readUIntLE(offset, widthBytes);
  data.writeUIntLE(0, offset, widthBytes);
  const crc = rawCrc(register, data);
  data.writeUIntLE(kept, offset, widthBytes);
  return crc;
}

/** dcdfs's own structures end in a CRC-32C of all that precedes it, started from `seed`. */
export function seal(data: Buffer, seed = 0): Buffer {
  data.writeUInt32LE(crc32c(data.subarray(0, -4), seed), data.length - 4);
  return data;
}

export function isSealed(data: Buffer, seed = 0): boolean {
  return data.readUInt32LE(data.length - 4) === crc32c(data.subarray(0, -4), seed);
}
