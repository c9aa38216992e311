/** The usage pages and the map's counters follow from its entries. This works them out again. */
import { newBlocks } from '../base/blocks.js';
import { MapHeader, USAGES_PER_PAGE } from './format.js';
import { countStripe, type StripeMap } from './stripe-map.js';

export interface Miscounts {
  /** Physical stripes that are allocated, and not used. */
  leaked: number;
  /** Those that are used, and not allocated. */
  unmarked: number;
  hasWrongCounters: boolean;
}

const COUNTERS = ['usedPhysical', 'raid1Stripes', 'raid5Stripes', 'compressedStripes'] as const;
/** Bounds the memory of a recount, which goes through the map once for each window. */
const WINDOW_STRIPES = 8192 * USAGES_PER_PAGE;

export function recount(map: StripeMap, { repairs }: { repairs: boolean }): Promise<Miscounts> {
  const { physicalStripes } = map.geometry;
  return map.withoutRemaps(async () => {
    const counted = MapHeader.decode(newBlocks());
    for await (const [, entry] of map.entries()) countStripe(counted, entry.state, 1);
    // What they described is about to be freed, so they must not come back.
    if (repairs) await map.giveUpLostEntries();

    const wrong = { leaked: 0, unmarked: 0 };
    for (let first = 0; first < physicalStripes; first += WINDOW_STRIPES) {
      const used = await map.claimedBlocks({ start: first, count: Math.min(WINDOW_STRIPES, physicalStripes - first) });
      for (let page = 0; page < used.length; page += USAGES_PER_PAGE) {
        for (const [index, marked] of (await map.usagesFrom(first + page)).entries()) {
          const blocks = used[page + index];
          if (blocks > 0) counted.usedPhysical++;
          if (blocks === marked) continue;
          wrong[blocks < marked ? 'leaked' : 'unmarked']++;
          if (repairs) await map.setUsage(first + page + index, blocks);
        }
      }
    }

    const hasWrongCounters = COUNTERS.some((name) => map.header[name] !== counted[name]);
    if (repairs && hasWrongCounters)
      await map.changeHeader(Object.fromEntries(COUNTERS.map((name) => [name, counted[name]])));
    return { ...wrong, hasWrongCounters };
  });
}

/** For a header that is lost. No open mirror is of the new era, so each is settled before it is trusted. */
export async function inferClocks(map: StripeMap): Promise<void> {
  const eras = new Set<number>();
  let age = 0;
  for await (const [, { isOpen, openedInEra, writtenInAge }] of map.entries()) {
    if (isOpen) eras.add(openedInEra);
    age = Math.max(age, writtenInAge);
  }
  let era = Math.max(0, ...eras);
  for (let tries = eras.size; tries > 0 && eras.has(era); tries--) era = (era + 1) & 0xffff;
  await map.changeHeader({ era, age });
}
