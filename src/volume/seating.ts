/** Gives each drive that was found its place in the volume, or says why it has none. */
import { BLOCK_BYTES, range } from '../base/blocks.js';
import { codeOf, Refusal } from '../base/errors.js';
import { formatBlocks } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import type { FoundLabel } from './find-label.js';
import {
  type Label,
  memberCountOf,
  memberName,
  NO_MEMBER,
  neededBlocksOf,
  type SharedFields,
  toleranceOf,
} from './label.js';
import { withMissingEnd } from './short-drive.js';
import { isReplaced, standingOf } from './standing.js';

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

export const newestFirst = (one: Enrolled, other: Enrolled): number => other.label.generation - one.label.generation;

/** Either may hold the only copy of something. */
export function areAtOdds({ label }: Enrolled, speaker: Label): boolean {
  const standing = standingOf(label, speaker);
  const isMirrorHalf = toleranceOf(speaker) === speaker.driveCount - 1 && !isReplaced(label, speaker);
  return standing === 'diverged' || (standing === 'unknown' && isMirrorHalf && label.member < label.driveCount);
}

function truncation({ name, device, label }: Enrolled): string {
  const sizeBytes = device.blockCount * BLOCK_BYTES;
  return `${name} is truncated: it has ${formatBlocks(device.blockCount)} (${sizeBytes} bytes) of its ${formatBlocks(label.memberBlocks)}`;
}

/** Who is seated, and why the others are not. */
export class Seating {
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
