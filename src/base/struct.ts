/** Declares a binary structure once, and derives reading and writing from the declaration. */
import { compileViews, type Inline, inlineInteger, inlineSplit, type Located } from './views.js';

export interface Field<T> {
  readonly offset: number;
  readonly inline?: Inline;
  read(data: Buffer, base: number): T;
  write(data: Buffer, base: number, value: T): void;
}

type Fields = Record<string, Field<unknown>>;
export type Values<F extends Fields> = { -readonly [K in keyof F]: F[K] extends Field<infer T> ? T : never };

export interface Struct<F extends Fields> {
  readonly sizeBytes: number;
  readonly fields: F;
  /** A live view: reading and assigning its properties reads and writes `data`. */
  at(data: Buffer, base?: number): Values<F> & Located;
  /** A zeroed structure, padded to `totalBytes`, with the given fields set. */
  encode(values: Partial<Values<F>>, totalBytes?: number): Buffer;
  /** A plain copy of every field. */
  decode(data: Buffer, base?: number): Values<F>;
}

export type View<S> = S extends Struct<infer F> ? Values<F> & Located : never;
export type Plain<S> = S extends Struct<infer F> ? Values<F> : never;

export function struct<F extends Fields>(sizeBytes: number, fields: F): Struct<F> {
  const declared: Struct<F> = {
    sizeBytes,
    fields,
    // Compiled at its first use, which keeps start-up short.
    at(data, base) {
      declared.at = compileViews(fields) as Struct<F>['at'];
      return declared.at(data, base);
    },
    encode(values, totalBytes = sizeBytes) {
      const data = Buffer.allocUnsafe(totalBytes).fill(0);
      for (const name in values) if (values[name] !== undefined) fields[name]?.write(data, 0, values[name]);
      return data;
    },
    decode: (data, base = 0) =>
      Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, field.read(data, base)])) as Values<F>,
  };
  return declared;
}

const TWO_32 = 2 ** 32;

// Integers are little-endian unless their name starts with "be".

export const u8 = (offset: number): Field<number> => ({
  offset,
  inline: inlineInteger(offset, 1),
  read: (data, base) => data[base + offset],
  write: (data, base, value) => data.writeUInt8(value, base + offset),
});

export const u16 = (offset: number): Field<number> => ({
  offset,
  inline: inlineInteger(offset, 2),
  read: (data, base) => data[base + offset] | (data[base + offset + 1] << 8),
  write: (data, base, value) => data.writeUInt16LE(value, base + offset),
});

export const u32 = (offset: number): Field<number> => ({
  offset,
  inline: inlineInteger(offset, 4),
  read: (data, base) => data.readUInt32LE(base + offset),
  write: (data, base, value) => data.writeUInt32LE(value, base + offset),
});

export const i32 = (offset: number): Field<number> => ({
  offset,
  inline: inlineInteger(offset, 4, { isSigned: true }),
  read: (data, base) => data.readInt32LE(base + offset),
  write: (data, base, value) => data.writeInt32LE(value, base + offset),
});

export const be32 = (offset: number): Field<number> => ({
  offset,
  read: (data, base) => data.readUInt32BE(base + offset),
  write: (data, base, value) => data.writeUInt32BE(value, base + offset),
});

/** One number kept in two fields. Exact up to 2^53, which is past every limit that is checked against it. */
export const split = (low: Field<number>, high: Field<number>, lowRange = TWO_32): Field<number> => {
  const { read: readLow, write: writeLow } = low;
  const { read: readHigh, write: writeHigh } = high;
  return {
    offset: low.offset,
    inline: low.inline && high.inline && inlineSplit(low.inline, high.inline, lowRange),
    read: (data, base) => readLow(data, base) + readHigh(data, base) * lowRange,
    write(data, base, value) {
      const upper = Math.floor(value / lowRange);
      writeLow(data, base, value - upper * lowRange);
      writeHigh(data, base, upper);
    },
  };
};

export const u64 = (offset: number): Field<number> => split(u32(offset), u32(offset + 4));
export const i64 = (offset: number): Field<number> => split(u32(offset), i32(offset + 4));
export const be64 = (offset: number): Field<number> => split(be32(offset + 4), be32(offset));

export const flag = (offset: number): Field<boolean> => ({
  offset,
  read: (data, base) => data[base + offset] !== 0,
  write: (data, base, value) => data.writeUInt8(value ? 1 : 0, base + offset),
});

/** Reads as a view of the bytes, not a copy. A shorter value is padded with zeros. */
export const bytes = (offset: number, length: number): Field<Buffer> => ({
  offset,
  read: (data, base) => data.subarray(base + offset, base + offset + length),
  write(data, base, value) {
    const copied = value.copy(data, base + offset, 0, length);
    data.fill(0, base + offset + copied, base + offset + length);
  },
});

/** UTF-8, padded with zeros. A value that is too long is cut between characters. */
export const text = (offset: number, length: number): Field<string> => ({
  offset,
  read: (data, base) => data.toString('utf8', base + offset, base + offset + length).split('\0')[0],
  write(data, base, value) {
    data.fill(0, base + offset, base + offset + length).write(value, base + offset, length);
  },
});

export const nested = <F extends Fields>(offset: number, inner: Struct<F>): Field<Values<F>> => ({
  offset,
  read: (data, base) => inner.decode(data, base + offset),
  write: (data, base, value) => inner.encode(value).copy(data, base + offset),
});

/** `count` copies of `first`, `strideBytes` apart. */
export const array = <T>(first: Field<T>, strideBytes: number, count: number): Field<T[]> => ({
  offset: first.offset,
  read: (data, base) => Array.from({ length: count }, (_, index) => first.read(data, base + index * strideBytes)),
  write(data, base, values) {
    for (const [index, value] of values.entries()) first.write(data, base + index * strideBytes, value);
  },
});
