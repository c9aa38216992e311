/**
 * Works out which of the drives given are the volume's members. It reads labels and writes nothing.
 *
 * | found                                               | done                           |
 * |-----------------------------------------------------|--------------------------------|
 * | another volume's member, or one member twice        | refused                        |
 * | two members that were each used without the other   | refused                        |
 * | a drive that cannot be opened or has no label       | counts as missing              |
 * | a member that has missed writes, or was replaced    | counts as missing              |
 * | more missing than the volume can lose               | refused                        |
 */
import { range } from '../base/blocks.js';
import { codeOf, isExpected, Refusal } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { type FoundLabel, NO_MEMBER, RAID_KINDS, readLabel, regionsOf, type SharedFields } from './label.js';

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
  /** Says which drives are missing and why, if any are. */
  absence?: string;
}

export function toleranceOf({ raid, driveCount }: SharedFields): number {
  return RAID_KINDS[raid] === 'raid1' ? driveCount - 1 : Math.min(1, raid);
}

export function memberName({ driveCount }: SharedFields, member: number): string {
  return member === driveCount ? 'the log device' : `drive ${member + 1} of ${driveCount}`;
}

const lists = (outOfDate: number, member: number): boolean => (outOfDate & (1 << member)) !== 0;

export async function readRoster(drives: readonly Drive[], trustsBackup = false): Promise<Roster> {
  const found: Enrolled[] = [];
  const faults: Error[] = [];
  for (const { name, device } of drives) {
    try {
      if (device instanceof Error) throw device;
      found.push({ name, device, ...(await readLabel(device, name)) });
    } catch (error) {
      if (!isExpected(error) || codeOf(error) === 'newer-format') throw error;
      faults.push(error);
    }
  }
  if (found.length === 0) throw faults[0];
  if (!trustsBackup && !found.some(({ isMarked }) => isMarked)) {
    throw new Refusal(
      `the first block of ${found[0].name} is no dcdfs label; if nothing else has taken the drive over, fsck.dcdfs restores it from the backup`,
    );
  }
  const foreign = found.find(({ label }) => !label.uuid.equals(found[0].label.uuid));
  if (foreign)
    throw new Refusal(`${foreign.name} and ${found[0].name} belong to different volumes; list the members of one`);

  const newest = found.reduce((best, other) => (other.label.generation > best.label.generation ? other : best));
  const shared = newest.label;
  const members: Roster['members'] = range(shared.driveCount + Number(shared.hasLogDevice)).map(() => undefined);
  for (const candidate of found) {
    const { name, device, label } = candidate;
    const { member } = label;
    const twin = found.find(
      (other) =>
        other !== candidate &&
        other.label.member === member &&
        other.label.memberIds[member] === label.memberIds[member],
    );
    if (twin)
      throw new Refusal(
        `${name} and ${twin.name} are both ${memberName(shared, member)}; list only the one that is current`,
      );
    const isReplaced = member >= members.length || label.memberIds[member] !== shared.memberIds[member];
    const knowsNewest = label.memberIds[shared.member] === shared.memberIds[shared.member];
    if (!isReplaced && knowsNewest && lists(label.outOfDate, shared.member) && lists(shared.outOfDate, member)) {
      throw new Refusal(
        `${name} and ${newest.name} were each used without the other; mount one with -o degraded, and replace the other`,
      );
    }
    // A crash in the middle of an update leaves labels one generation apart, and never more.
    if (isReplaced || lists(shared.outOfDate, member) || label.generation < shared.generation - 1)
      faults.push(new Refusal(`${name} is out of date`, { code: 'out-of-date' }));
    else if (regionsOf(shared, member).some(({ start, count }) => start + count >= device.blockCount))
      faults.push(new Refusal(`${name} is truncated`));
    else members[member] = candidate;
  }

  const missing = range(members.length).filter((member) => !members[member]);
  if (missing.length === 0) {
    const isSpare = (fault: Error): boolean => codeOf(fault) === 'out-of-date';
    if (!faults.every(isSpare)) throw faults.find((fault) => !isSpare(fault));
    return { shared, members };
  }
  const reasons = faults.length > 0 ? ` (${faults.map(({ message }) => message.split(';')[0]).join(', and ')})` : '';
  const absence = `${missing.map((member) => memberName(shared, member)).join(' and ')} ${missing.length > 1 ? 'are' : 'is'} missing${reasons}`;
  const outOfService = new Set(shared.rebuilding === NO_MEMBER ? missing : [...missing, shared.rebuilding]);
  if (missing.includes(shared.driveCount) || outOfService.size > toleranceOf(shared)) {
    throw new Refusal(`${absence}; list every member of the volume, joined by ':'`);
  }
  return { shared, members, absence };
}
