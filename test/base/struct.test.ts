import { expect } from 'chai';
import fc from 'fast-check';
import { i32, i64, split, struct, u8, u16, u32, u64 } from '../../src/base/struct.js';

const fields = {
  byte: u8(0),
  half: u16(1),
  word: u32(3),
  signed: i32(7),
  long: u64(11),
  signedLong: i64(19),
  apart: split(u16(29), u16(27), 2 ** 16),
};
const Sample = struct(31, fields);

const edges = [8, 16, 31, 32, 52].flatMap((bits) => [-1, 0, 1].flatMap((by) => [2 ** bits + by, by - 2 ** bits]));
const anyName = fc.constantFrom(...Object.keys(fields));
const anyValue = fc.oneof(fc.constantFrom(0, -1, 1.5, ...edges), fc.nat(70_000), fc.integer(), fc.maxSafeInteger());
const anyBytes = fc.oneof(
  fc.uint8Array({ minLength: 34, maxLength: 34 }),
  fc.uint8Array({ maxLength: 33, size: 'max' }),
);

function outcomeOf(action) {
  try {
    return action();
  } catch (error) {
    return error.code;
  }
}

describe('the view of a structure', () => {
  it('reads what the declaration reads, and fails where that fails', () => {
    const readsAlike = (name, bytes, base) => {
      const data = Buffer.from(bytes);
      expect(outcomeOf(() => Sample.at(data, base)[name])).to.deep.equal(
        outcomeOf(() => fields[name].read(data, base)),
      );
    };
    fc.assert(fc.property(anyName, anyBytes, fc.nat(3), readsAlike), { seed: 1, numRuns: 2000 });
  });

  it('writes what the declaration writes, and refuses what that refuses', () => {
    const writesAlike = (name, bytes, base, value) => {
      const [viewed, declared] = [Buffer.from(bytes), Buffer.from(bytes)];
      const refusal = outcomeOf(() => void Reflect.set(Sample.at(viewed, base), name, value));
      expect(refusal).to.equal(outcomeOf(() => void fields[name].write(declared, base, value)));
      expect(viewed).to.deep.equal(declared);
    };
    fc.assert(fc.property(anyName, anyBytes, fc.nat(3), anyValue, writesAlike), { seed: 1, numRuns: 5000 });
  });
});
