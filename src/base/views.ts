/**
 * Compiles the views of a structure. Accessors that all share one function would share V8's notes on it too, and each
 * use of a field would cost several calls and lookups. So each field gets code of its own for its commonest values,
 * and leaves all others, and every error, to its declaration. Only declarations go into the code, never data.
 */
import { compileFunction } from 'node:vm';

/** An integer field as source code, which may speak of `data` and `base`. */
export interface Inline {
  /** The offset of its last byte. */
  last: number;
  get: string;
  /** Whether `put` can store `value`. */
  fits: string;
  put(value: string): string;
}

export interface Located {
  readonly data: Buffer;
  readonly base: number;
}

/** Little-endian. */
export function inlineInteger(offset: number, widthBytes: 1 | 2 | 4, { isSigned = false } = {}): Inline {
  const bytes = Array.from({ length: widthBytes }, (_, index) => `data[base + ${offset + index}]`);
  const joined = bytes.map((byte, index) => (index === 0 ? byte : `${byte} << ${8 * index}`)).join(' | ');
  const toRange = widthBytes < 4 ? `& ${256 ** widthBytes - 1}` : isSigned ? '| 0' : '>>> 0';
  return {
    last: offset + widthBytes - 1,
    get: widthBytes === 4 && !isSigned ? `((${joined}) >>> 0)` : `(${joined})`,
    fits: `(value ${toRange}) === value`,
    put: (value) => bytes.map((byte, index) => `${byte} = ${value}${index === 0 ? '' : ` >> ${8 * index}`};`).join(' '),
  };
}

/** A small number never passes through a multiplication, which would put it on the heap. */
export function inlineSplit(low: Inline, high: Inline, lowRange: number): Inline {
  return {
    last: Math.max(low.last, high.last),
    get: `(${high.get} === 0 ? ${low.get} : ${low.get} + ${high.get} * ${lowRange})`,
    fits: low.fits,
    put: (value) => `${low.put(value)} ${high.put('0')}`,
  };
}

function accessors(name: string, inline: Inline | undefined): string {
  const key = JSON.stringify(name);
  const read = `fields[${key}].read(data, base)`;
  const write = `fields[${key}].write(data, base, value);`;
  const isInside = inline && `data[base + ${inline.last}] !== undefined`;
  return `
    get ${key}() {
      const { data, base } = this;
      return ${inline ? `${isInside} ? ${inline.get} : ${read}` : read};
    }
    set ${key}(value) {
      const { data, base } = this;
      ${inline ? `if (${inline.fits} && ${isInside}) { ${inline.put('value')} } else ${write}` : write}
    }`;
}

/** Returns the function that makes a view. */
export function compileViews(fields: Record<string, { inline?: Inline }>): (data: Buffer, base?: number) => Located {
  const source = `'use strict';
    class View {
      constructor(data, base) {
        this.data = data;
        this.base = base;
      }
      ${Object.entries(fields)
        .map(([name, { inline }]) => accessors(name, inline))
        .join('')}
    }
    return (data, base = 0) => new View(data, base);`;
  return compileFunction(source, ['fields'])(fields);
}
