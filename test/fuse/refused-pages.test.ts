import { setImmediate } from 'node:timers/promises';
import { expect } from 'chai';
import { RefusedPages } from '../../src/fuse/kernel/refused-pages.js';
import { c } from '../../src/os/libc.js';

const PAGE = c.getPageSize()();

/** The ranges that are dropped, in pages. */
async function dropsFor([from, to], filePages) {
  const drops = [];
  const invalidate = async (_, offset, length) => drops.push([offset / PAGE, (offset + length) / PAGE]);
  const pages = new RefusedPages({ invalidate, counts: new Float64Array(64) });
  const refused = { node: 12, fromBytes: from * PAGE, toBytes: to * PAGE };
  await pages.dropBeforeReply(refused);
  const before = drops.splice(0);
  pages.dropAfterReply(refused, filePages * PAGE);
  await setImmediate();
  return { before: before[0], after: drops[0] };
}

describe('the pages of a refused write', () => {
  for (const [what, written, before, after] of [
    ['whole pages', [1, 3], [1, 3], undefined],
    ['the end of one page and all of the next', [1.5, 3], [1.5, 3], undefined],
    ['one page and the start of the next', [1, 2.5], [1, 2], [2, 2.5]],
    ['the start of a page', [1, 1.5], undefined, [1, 1.5]],
    ['the middle of a page', [1.25, 1.5], undefined, [1.25, 1.5]],
    ['the end of a page', [1.5, 2], undefined, [1.5, 2]],
    ['the end of a page past the end of the file', [9.5, 10], undefined, undefined],
  ]) {
    it(`leave the cache before the reply only where the write cannot hold them: ${what}`, async () => {
      expect(await dropsFor(written, 9.5)).to.deep.equal({ before, after });
    });
  }
});
