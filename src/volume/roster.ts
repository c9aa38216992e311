/**
 * Works out which of the drives given are the volume's members. It reads labels and writes nothing.
 *
 * | found                                               | done                                            |
 * |-----------------------------------------------------|-------------------------------------------------|
 * | another volume's member, or one member twice        | refused                                         |
 * | two members that were each used without the other   | refused; if forced, the smaller side is missing |
 * | a drive that cannot be opened or has no label       | counts as missing                               |
 * | a member that has missed writes, or was replaced    | counts as missing                               |
 * | a member that is cut short                          | counts as missing, unless it is only read       |
 * | more drives missing than the volume can lose        | refused; if forced, the freshest count as sound |
 */

import { range } from '../base/blocks.js';
import { codeOf, isExpected, Refusal } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { viewOf } from './adopted.js';
import { readLabel } from './find-label.js';
import { isMarkedOutOfDate, memberName } from './label.js';
import { areAtOdds, type Enrolled, newestFirst, type Roster, type RosterOptions, Seating } from './seating.js';
import { findStaleCopies } from './stale-copies.js';

export type { Enrolled, Roster };

export interface Drive {
  name: string;
  /** An error if the drive could not be opened. */
  device: BlockDevice | Error;
}

async function identify({ name, device }: Drive, options: RosterOptions): Promise<Enrolled> {
  if (device instanceof Error) throw device;
  const member = await viewOf(device, name, options);
  return { name, device: member, ...(await readLabel(member, name)) };
}

function refuseStrangers(found: Enrolled[], { trustsBackup }: RosterOptions): void {
  const [first] = found;
  if (!trustsBackup && !found.some(({ isMarked }) => isMarked)) {
    throw new Refusal(
      `the first block of ${first.name} is no dcdfs label; if nothing else has taken the drive over, fsck.dcdfs restores it from the backup`,
    );
  }
  const foreign = found.find(({ label }) => !label.uuid.equals(first.label.uuid));
  if (foreign)
    throw new Refusal(`${foreign.name} and ${first.name} belong to different volumes; list the members of one`);
  const identityOf = ({ label }: Enrolled): string => `${label.member} ${label.memberIds[label.member]}`;
  for (const one of found) {
    const twin = found.find((other) => other !== one && identityOf(other) === identityOf(one));
    if (!twin) continue;
    const role = memberName(one.label, one.label.member);
    throw new Refusal(`${one.name} and ${twin.name} are both ${role}; list only the one that is current`);
  }
}

/** The member whose label speaks for the volume. */
function chooseSpeaker(found: Enrolled[], { forceAssemble }: RosterOptions): Enrolled {
  const byAge = found.toSorted(newestFirst);
  if (forceAssemble) {
    const followers = ({ label }: Enrolled): number => found.filter((other) => !areAtOdds(other, label)).length;
    // A log device cannot speak for drives of an earlier mount: its records belong to other home blocks.
    const newestDrive = byAge.find(({ label }) => label.member < label.driveCount);
    const eligible = byAge.filter(
      ({ label }) => label.member < label.driveCount || label.session === newestDrive?.label.session,
    );
    const [best] = eligible.toSorted((one, other) => followers(other) - followers(one));
    if (best) return best;
  }
  const [newest] = byAge;
  const rival = found.find((other) => areAtOdds(other, newest.label));
  if (!rival) return newest;
  throw new Refusal(
    `${rival.name} and ${newest.name} were each used without the other; look at each alone with -o ro,degraded, then mount the one to keep with -o degraded, and replace the other with --force`,
    { code: 'diverged' },
  );
}

export async function readRoster(drives: readonly Drive[], options: RosterOptions = {}): Promise<Roster> {
  const found: Enrolled[] = [];
  const faults: Error[] = [];
  for (const drive of drives) {
    try {
      found.push(await identify(drive, options));
    } catch (error) {
      if (!isExpected(error) || codeOf(error) === 'newer-format') throw error;
      faults.push(error);
    }
  }
  if (found.length === 0) throw faults[0];
  refuseStrangers(found, options);

  const seating = new Seating(chooseSpeaker(found, options).label, faults, options);
  for (const candidate of found) seating.consider(candidate);
  const { stale, trailing } = await findStaleCopies(seating.shared, seating.members);
  for (const copy of stale) seating.turnAwayAsStale(copy);
  if (options.forceAssemble) seating.force();
  return { ...seating.finish(), trailing: trailing.map(({ label }) => label.member) };
}

/** The missing members that the labels still take for current. Writing without one puts it out of date. */
export function newlyMissing({ shared, members }: Roster): number[] {
  const isWrittenOff = (member: number): boolean => isMarkedOutOfDate(shared, member) || shared.memberIds[member] === 0;
  return range(members.length).filter((member) => !members[member] && !isWrittenOff(member));
}
