import { range } from '../../src/base/blocks.js';
import { itHolds } from '../support/controls.js';
import { SEED } from '../support/seed.js';
import { runMishaps, SHAPES } from './mishaps.js';

/** Stops at the first harm. */
const runs = (seeds, options) => async () => {
  for (const seed of seeds) {
    const { harm } = await runMishaps(seed, options);
    if (harm) return harm;
  }
};

describe('mixed mishaps', () => {
  for (const shape of Object.keys(SHAPES)) itHolds(`lose nothing unnamed on ${shape}`, runs([SEED], { shape }));

  // Each of these meets one mishap over and over, so that its control does not depend on luck.
  const focus = (shape, ...kinds) => runs(range(4), { shape, kinds, length: 4 });
  itHolds('never put a restored member in charge', focus('a mirror', 'restore'), [
    { without: ['compare-generations', 'compare-mirrored-copies'], harm: /^(lost|damage) after restore/ },
  ]);
  itHolds('never lock a volume in after drop-outs', focus('a drive and a log device', 'dropOut'), [
    { without: 'no-labels-after-failure', harm: /^locked in after dropOut: .* is out of date/ },
  ]);
  itHolds('never let a wrong command destroy the last copy', focus('a mirror', 'clone', 'blunders'), [
    { without: 'spare-newer-drive', harm: /^destroyed: / },
  ]);
});
