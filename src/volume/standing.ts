/** How one member's label stands to the label that speaks for the volume. */
import { range } from '../base/blocks.js';
import { protections } from '../base/protections.js';
import { isMarkedOutOfDate, type Label, memberCountOf, type SharedFields } from './label.js';
import { isAncestor } from './lineage.js';

/**
 * | standing   | the member                                                             |
 * |------------|------------------------------------------------------------------------|
 * | `current`  | has all that was promised                                              |
 * | `behind`   | has missed writes or was replaced, and holds none that the others lack |
 * | `diverged` | holds writes that the others lack                                      |
 * | `unknown`  | is not current, and the labels cannot tell whether it holds such writes |
 */
export type Standing = 'current' | 'behind' | 'diverged' | 'unknown';

function agreeOnId(member: number, one: SharedFields, other: SharedFields): boolean {
  return one.memberIds[member] === other.memberIds[member];
}

export function isReplaced(label: Label, shared: SharedFields): boolean {
  const { member } = label;
  return member >= memberCountOf(shared) || label.memberIds[member] === 0 || !agreeOnId(member, label, shared);
}

/** For labels without tokens. A drive that is out of date comes back only under a new id. */
function ancestryByCounters(label: Label, shared: SharedFields): boolean | undefined {
  const drives = range(shared.driveCount);
  const wentOnWithout = (drive: number): boolean =>
    isMarkedOutOfDate(label, drive) && !isMarkedOutOfDate(shared, drive) && agreeOnId(drive, label, shared);
  if (drives.some(wentOnWithout)) return false;
  const wasInService = (drive: number): boolean => agreeOnId(drive, label, shared) && !isMarkedOutOfDate(shared, drive);
  return drives.some(wasInService) ? true : undefined;
}

export function standingOf(label: Label, shared: SharedFields): Standing {
  const byTokens = protections.isOn('lineage') ? isAncestor(label, shared) : true;
  const isInHistory = byTokens ?? ancestryByCounters(label, shared);
  if (isInHistory === undefined) return 'unknown';
  if (!isInHistory) return 'diverged';
  // A crash in the middle of an update leaves labels one generation apart, and never more.
  const hasMissedUpdates = protections.isOn('compare-generations') && label.generation < shared.generation - 1;
  return hasMissedUpdates || isReplaced(label, shared) || isMarkedOutOfDate(shared, label.member)
    ? 'behind'
    : 'current';
}
