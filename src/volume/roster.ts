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

import { BLOCK_BYTES, range } from '../base/blocks.js';
import { codeOf, isExpected, Refusal } from '../base/errors.js';
import { formatBlocks } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { viewOf } from './adopted.js';
import { type FoundLabel, readLabel } from './find-label.js';
import {
  isMarkedOutOfDate,
  type Label,
  memberCountOf,
  memberName,
  NO_MEMBER,
  neededBlocksOf,
  type SharedFields,
  toleranceOf,
} from './label.js';
import { withMissingEnd } from './short-drive.js';
import { findStaleCopies } from './stale-copies.js';
import { isReplaced, standingOf } from './standing.js';

export interface Drive {
  name: string;
  /** An error if the drive could not be opened. */
  device: BlockDevice | Error;
}

export interface Enrolled extends FoundLabel {
  name: string;
  device: BlockDevice;
}

export interface Roster {
  shared: SharedFields;
  /** By member number. */
  members: (Enrolled | undefined)[];
  /** Says which members are missing and why, if any are. */
  absence?: string;
  /** The members that the labels call out of date, and that force has put back. */
  forced?: number[];
  /** The members whose copy of the log or the map is one step behind another's. */
  trailing?: number[];
  /** What was assumed or passed over, for the administrator. */
  notes?: string[];
}

export interface RosterOptions {
  /** Believe the last label of a drive whose first block is none. */
  trustsBackup?: boolean;
  /** Nothing will be written, so a member that is cut short gives what it has. */
  acceptsShort?: boolean;
  forceAssemble?: boolean;
}

const FORCE = 'go on with -o force-assemble or --force-assemble';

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

const newestFirst = (one: Enrolled, other: Enrolled): number => other.label.generation - one.label.generation;

/** Either may hold the only copy of something. */
function areAtOdds({ label }: Enrolled, speaker: Label): boolean {
  const standing = standingOf(label, speaker);
  const isMirrorHalf = toleranceOf(speaker) === speaker.driveCount - 1 && !isReplaced(label, speaker);
  return standing === 'diverged' || (standing === 'unknown' && isMirrorHalf && label.member < label.driveCount);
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

function truncation({ name, device, label }: Enrolled): string {
  const sizeBytes = device.blockCount * BLOCK_BYTES;
  return `${name} is truncated: it has ${formatBlocks(device.blockCount)} (${sizeBytes} bytes) of its ${formatBlocks(label.memberBlocks)}`;
}

/** Who is seated, and why the others are not. */
class Seating {
  readonly members: Roster['members'];
  readonly forced: number[] = [];
  readonly notes: string[] = [];
  /** In their own places, but out of date. */
  private readonly stale: Enrolled[] = [];
  private readonly outOfDate = new Map<Enrolled, Refusal>();

  constructor(
    readonly shared: Label,
    private readonly faults: Error[],
    private readonly options: RosterOptions,
  ) {
    this.members = range(memberCountOf(shared)).map(() => undefined);
  }

  get missing(): number[] {
    return range(this.members.length).filter((member) => !this.members[member]);
  }

  get lacksTooManyDrives(): boolean {
    const { driveCount, rebuilding } = this.shared;
    const missingDrives = this.missing.filter((member) => member < driveCount);
    const outOfService = new Set(rebuilding === NO_MEMBER ? missingDrives : [...missingDrives, rebuilding]);
    return outOfService.size > toleranceOf(this.shared);
  }

  consider(candidate: Enrolled): void {
    const standing = standingOf(candidate.label, this.shared);
    if (standing === 'current') this.seat(candidate);
    else if (areAtOdds(candidate, this.shared)) this.leaveOut(candidate, 'has a history of its own');
    else this.turnAwayAsStale(candidate);
  }

  turnAwayAsStale(candidate: Enrolled): void {
    const { label } = candidate;
    if (this.members[label.member] === candidate) this.members[label.member] = undefined;
    if (!isReplaced(label, this.shared)) this.stale.push(candidate);
    this.leaveOut(candidate, 'is out of date');
  }

  /** Takes back no more drives than it must, the freshest first, and a log device that is of the same mount. */
  force(): void {
    const { driveCount, session, rebuilding } = this.shared;
    for (const candidate of this.stale.toSorted(newestFirst)) {
      const { member } = candidate.label;
      const isWhole = member !== rebuilding && member !== candidate.label.rebuilding;
      const isNeeded =
        member < driveCount
          ? isWhole && this.lacksTooManyDrives
          : candidate.label.session === session && !this.members.slice(driveCount).some(Boolean);
      if (!isNeeded || !this.seat(candidate)) continue;
      this.outOfDate.delete(candidate);
      this.forced.push(member);
      const mounts = session - candidate.label.session;
      const missed =
        mounts > 0 ? `the last ${mounts === 1 ? 'mount' : `${mounts} mounts`}` : 'the end of the last mount';
      this.notes.push(`assuming that ${candidate.name} is current, although it has missed ${missed}`);
    }
  }

  finish(): Roster {
    const { members, forced, notes, missing, faults } = this;
    const outOfDate = forced.reduce((bits, member) => bits & ~(1 << member), this.shared.outOfDate);
    const roster = { shared: { ...this.shared, outOfDate }, members, forced, notes };
    if (missing.length === 0 && faults.length > 0) throw faults[0];
    if (missing.length === 0) return roster;

    const reasons = [...faults, ...this.outOfDate.values()].map(({ message }) => message.split(';')[0]);
    const names = missing.map((member) => memberName(this.shared, member)).join(' and ');
    const because = reasons.length > 0 ? ` (${reasons.join(', and ')})` : '';
    const absence = `${names} ${missing.length > 1 ? 'are' : 'is'} missing${because}`;
    if (!this.lacksTooManyDrives) return { ...roster, absence };
    const short = faults.find((fault) => codeOf(fault) === 'truncated');
    if (short) throw short;
    const canForce = this.stale.length > 0 && !this.options.forceAssemble;
    const cure = `list every member of the volume, joined by ':'${canForce ? `, or if these are all, ${FORCE}` : ''}`;
    throw new Refusal(`${absence}; ${cure}`, { code: 'too-few-members' });
  }

  private leaveOut(candidate: Enrolled, why: string): void {
    this.outOfDate.set(candidate, new Refusal(`${candidate.name} ${why}`));
  }

  private seat(candidate: Enrolled): boolean {
    const { device, label } = candidate;
    const neededBlocks = neededBlocksOf(this.shared, label.member);
    if (device.blockCount >= neededBlocks) {
      // A drive that has lost only its slack is whole, and its last label moves to its new end.
      const memberBlocks = Math.min(label.memberBlocks, device.blockCount);
      if (memberBlocks < label.memberBlocks) candidate.label = { ...label, memberBlocks };
    } else if (this.options.acceptsShort) {
      this.notes.push(`${truncation(candidate)}, and what lay past its end cannot be read from it`);
      candidate.device = withMissingEnd(device, candidate.name, Math.max(neededBlocks, label.memberBlocks));
    } else {
      const cure =
        device.blockCount === neededBlocks - 1
          ? `only its last label is gone, so lengthen it: truncate -s ${label.memberBlocks * BLOCK_BYTES}`
          : 'restore the whole image, or save what is there with dcdfs export';
      this.faults.push(new Refusal(`${truncation(candidate)}; ${cure}`, { code: 'truncated' }));
      return false;
    }
    this.members[label.member] = candidate;
    return true;
  }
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
