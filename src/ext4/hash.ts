/** The half-MD4 name hash that orders an indexed directory: MD4's three rounds over eight words instead of sixteen. */

export interface HashKey {
  seed: number[];
  /** Whether bytes above 127 count as positive. It depends on the processor that made the filesystem. */
  unsigned: boolean;
}

export interface NameHash {
  /** Even. The index uses the low bit to mark a collision that continues in the next leaf. */
  major: number;
  minor: number;
}

const MD4_START = [0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476];
const WORD_ORDER = Uint8Array.of(0, 1, 2, 3, 4, 5, 6, 7, 1, 3, 5, 7, 0, 2, 4, 6, 3, 7, 2, 6, 1, 5, 0, 4);
const ROTATIONS = Uint8Array.of(3, 7, 11, 19, 3, 5, 9, 13, 3, 9, 11, 15);
const CHUNK_BYTES = 32;
const END_OF_DIRECTORY = 0xfffffffe;

const words = new Int32Array(8);
const state = new Int32Array(4);

/** Each word starts as padding made from the remaining length, and takes in up to four bytes from the right. */
function loadChunk(data: Uint8Array, from: number, to: number, unsigned: boolean): void {
  words.fill(Math.imul(to - from, 0x01010101));
  for (let index = 0; index < CHUNK_BYTES && from + index < to; index++) {
    const byte = data[from + index];
    words[index >> 2] = (words[index >> 2] << 8) + (unsigned ? byte : (byte << 24) >> 24);
  }
}

function mixChunk(): void {
  let a = state[0];
  let b = state[1];
  let c = state[2];
  let d = state[3];
  for (let step = 0; step < 24; step++) {
    let mixed: number;
    if (step < 8) mixed = (b & c) | (~b & d);
    else if (step < 16) mixed = (((b & c) | (b & d) | (c & d)) + 0x5a827999) | 0;
    else mixed = ((b ^ c ^ d) + 0x6ed9eba1) | 0;
    const total = (a + mixed + words[WORD_ORDER[step]]) | 0;
    const rotation = ROTATIONS[(step >> 3) * 4 + (step & 3)];
    a = d;
    d = c;
    c = b;
    b = (total << rotation) | (total >>> (32 - rotation));
  }
  state[0] += a;
  state[1] += b;
  state[2] += c;
  state[3] += d;
}

export function hashName({ seed, unsigned }: HashKey, data: Uint8Array, from = 0, to = data.length): NameHash {
  const start = seed[0] | seed[1] | seed[2] | seed[3] ? seed : MD4_START;
  for (let index = 0; index < 4; index++) state[index] = start[index];
  for (let at = from; at < to; at += CHUNK_BYTES) {
    loadChunk(data, at, to, unsigned);
    mixChunk();
  }
  const major = (state[1] & ~1) >>> 0;
  return { major: major === END_OF_DIRECTORY ? major - 2 : major, minor: state[2] >>> 0 };
}
