/** Where a file's new blocks should lie, so that in the end they join their neighbours in one extent. */
import { type Extent, endOf, maxExtentBlocks } from '../ext4/extent.js';
import type { Room } from './inode.js';

/** The logical blocks around a write that are likely to be written too. */
export interface Expected {
  from: number;
  to: number;
  /** The file grows at its end, so it may go on past the room that it was given. */
  isAppend: boolean;
}

export function goalAfter(before: Extent, logical: number): number {
  return before.physical + Math.min(logical - before.logical, before.count + maxExtentBlocks(false));
}

/** A neighbour inside the expected range was given room for these blocks. Without one, they ask for room themselves. */
export function aimWithin(
  { from, to, isAppend }: Expected,
  { logical, count }: Pick<Extent, 'logical' | 'count'>,
  before: Extent | undefined,
  after: Extent | undefined,
): { goal: number | undefined; room: Room } {
  const holeFrom = Math.max(from, before ? endOf(before) : 0);
  const holeTo = Math.min(to, after?.logical ?? Infinity);
  const room = { beforeBlocks: logical - holeFrom, afterBlocks: Math.max(0, holeTo - logical - count) };
  const followsBefore = before && (endOf(before) > from || (isAppend && endOf(before) === logical));
  if (followsBefore) return { goal: goalAfter(before, logical), room };
  if (after && after.logical < to) return { goal: after.physical - (after.logical - logical), room };
  return { goal: undefined, room };
}
