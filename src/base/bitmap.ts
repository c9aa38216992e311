/** Bitmaps with bit 0 in the low bit of byte 0. Ranges exclude their end. */

export function testBit(bits: Uint8Array, index: number): boolean {
  return (bits[index >>> 3] & (1 << (index & 7))) !== 0;
}

export function setBit(bits: Uint8Array, index: number, value = true): void {
  if (value) bits[index >>> 3] |= 1 << (index & 7);
  else bits[index >>> 3] &= ~(1 << (index & 7));
}

export function setBits(bits: Uint8Array, from: number, to: number, value = true): void {
  let index = from;
  for (; index < to && index & 7; index++) setBit(bits, index, value);
  const wholeBytes = (to - index) >>> 3;
  if (wholeBytes > 0) bits.fill(value ? 0xff : 0, index >>> 3, (index >>> 3) + wholeBytes);
  for (index += wholeBytes * 8; index < to; index++) setBit(bits, index, value);
}

/** The first index in the range whose bit equals `value`, or `to`. Bits of `alsoSet` count as set. */
export function findBit(bits: Uint8Array, value: boolean, from: number, to: number, alsoSet?: Uint8Array): number {
  const flip = value ? 0 : 0xff;
  for (let byte = from >>> 3, mask = 0xff << (from & 7); byte * 8 < to; byte++, mask = 0xff) {
    const hits = ((alsoSet ? bits[byte] | alsoSet[byte] : bits[byte]) ^ flip) & mask;
    if (hits !== 0) return Math.min(to, byte * 8 + 31 - Math.clz32(hits & -hits));
  }
  return to;
}

/** Each stretch of set bits below `to`, as its first index and its end. */
export function* setStretches(bits: Uint8Array, to: number): Generator<[number, number]> {
  for (let from = findBit(bits, true, 0, to); from < to; ) {
    const end = findBit(bits, false, from, to);
    yield [from, end];
    from = findBit(bits, true, end, to);
  }
}

export function countBits(bits: Uint8Array, to: number): number {
  let count = 0;
  for (const [from, end] of setStretches(bits, to)) count += end - from;
  return count;
}
