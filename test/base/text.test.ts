import { expect } from 'chai';
import { formatSize, parseSize, printable } from '../../src/base/text.js';

describe('sizes and names', () => {
  const GIB = 2 ** 30;
  const SIZES = {
    '2G': 2 * GIB,
    '2g': 2 * GIB,
    '2GiB': 2 * GIB,
    '1.5G': 1.5 * GIB,
    '512 MB': GIB / 2,
    ' 1\u00a0gb ': GIB,
    '２Ｇ': 2 * GIB,
    '.5t': 512 * GIB,
    4096: 4096,
    '8 bytes': 8,
  };

  it('reads sizes as people type them', () => {
    for (const [typed, sizeBytes] of Object.entries(SIZES)) expect(parseSize(typed), typed).to.equal(sizeBytes);
  });

  it('refuses a size that is ambiguous or no size', () => {
    for (const typed of ['', 'G', '-1G', '0', '1,5G', '1,024M', '1e3', '2X', '1.2.3G', '0x10', '99999999P']) {
      expect(() => parseSize(typed), typed).to.throw(`'${typed}' is not a size`);
    }
  });

  it('writes sizes in the largest unit that fits', () => {
    expect([0, 1023, 1536, 64 * 2 ** 20, 2 ** 44].map(formatSize)).to.deep.equal([
      '0 B',
      '1023 B',
      '1.5 KiB',
      '64 MiB',
      '16 TiB',
    ]);
  });

  it('escapes what a terminal would obey, and keeps other scripts', () => {
    expect(printable('a\x1b[31m\n\u009b\u202e日本語')).to.equal('a\\x1b[31m\\x0a\\x9b\\u202e日本語');
  });
});
