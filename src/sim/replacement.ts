/** Which block a drive's write cache gives up next. */
import type { Random } from './random.js';

export const REPLACEMENTS = ['lru', 'fifo', 'random', 'segmented'] as const;
export type ReplacementName = (typeof REPLACEMENTS)[number];

export interface Replacement {
  /** Takes in a block that is not cached, and returns those that must leave to make room. */
  admit(block: number): number[];
  /** A cached block was read or rewritten. */
  touch(block: number): void;
  remove(block: number): void;
}

function queue(capacity: number, touchRenews: boolean): Replacement {
  const blocks = new Set<number>();
  // It stands at the oldest block. One that is kept while the set only shrinks would hold every table that the set outgrew.
  let oldest: Iterator<number> | undefined;
  return {
    admit(block) {
      blocks.add(block);
      if (blocks.size <= capacity) return [];
      oldest ??= blocks.values();
      const victim = oldest.next().value as number;
      blocks.delete(victim);
      return [victim];
    },
    touch(block) {
      if (touchRenews && blocks.delete(block)) blocks.add(block);
      oldest = undefined;
    },
    remove(block) {
      blocks.delete(block);
      oldest = undefined;
    },
  };
}

function randomVictim(capacity: number, random: Random): Replacement {
  const blocks: number[] = [];
  return {
    admit(block) {
      if (blocks.length >= capacity) return blocks.splice(random.below(capacity), 1, block);
      blocks.push(block);
      return [];
    },
    touch() {},
    remove: (block) => blocks.splice(blocks.indexOf(block), 1),
  };
}

/** A segment holds one run of consecutive blocks, however short, and the least recently used one leaves whole. */
function segmented(capacity: number, segmentCount: number): Replacement {
  const segmentBlocks = Math.max(1, Math.floor(capacity / segmentCount));
  const segments = new Set<Set<number>>();
  const segmentOf = new Map<number, Set<number>>();
  const renew = (segment: Set<number> | undefined): void => {
    if (!segment) return;
    segments.delete(segment);
    segments.add(segment);
  };
  return {
    admit(block) {
      const before = segmentOf.get(block - 1);
      const segment = before && before.size < segmentBlocks ? before : new Set<number>();
      segmentOf.set(block, segment.add(block));
      renew(segment);
      if (segments.size <= segmentCount) return [];
      const [victim] = segments;
      segments.delete(victim);
      for (const leaving of victim) segmentOf.delete(leaving);
      return [...victim];
    },
    touch: (block) => renew(segmentOf.get(block)),
    remove(block) {
      const segment = segmentOf.get(block);
      segmentOf.delete(block);
      if (segment?.delete(block) && segment.size === 0) segments.delete(segment);
    },
  };
}

export function makeReplacement(
  name: ReplacementName,
  capacity: number,
  segments: number,
  random: Random,
): Replacement {
  if (capacity === 0 || name === 'lru' || name === 'fifo') return queue(capacity, name === 'lru');
  return name === 'random' ? randomVictim(capacity, random) : segmented(capacity, segments);
}
