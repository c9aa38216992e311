/**
 * Takes a new drive into a volume. Every check comes before the first write, to the drive or to the volume.
 *
 * | it stands in for        | done                                                                         |
 * |-------------------------|------------------------------------------------------------------------------|
 * | a missing drive         | rebuilt from the other drives                                                |
 * | a missing log device    | given a copy of the other log device's log, or else an empty one             |
 * | a member that works     | filled while that member stays in service, so that no redundancy is given up |
 */
import { wipeSignatures } from '../../mkfs/format.js';
import { BLOCK_BYTES, type Run } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { formatBlocks, type Progress } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { flushzoneOf, type Label, leadBlocksOf, memberName, neededBlocksOf } from '../volume/label.js';
import type { Drive } from '../volume/roster.js';
import { standingOf } from '../volume/standing.js';
import { Volume, type VolumeOptions } from '../volume/volume.js';
import { addLogDevice } from './log-device.js';
import { swap } from './swap.js';

export interface NewDrive {
  name: string;
  /** An image that is still to be made has no blocks. */
  device: BlockDevice;
  /** Its label, if it is a member of some volume. Whatever else it holds may be overwritten. */
  label?: Label;
  /** Whether it reads as zeros once it is prepared. */
  isBlank: boolean;
  /** The first change to it. */
  prepare(blockCount: number, flushzone: Run): Promise<void>;
}

export interface ReplaceRequest {
  /** The name of the member to swap out, if it still works. */
  old?: string;
  force?: boolean;
  progress: Progress;
}

export function isBeingRebuilt({ members, label }: Volume, name: string): boolean {
  return members.list[label.rebuilding]?.name === name;
}

function checkExpendable({ label: shared }: Volume, { name, label }: NewDrive): void {
  if (!label) return;
  if (!label.uuid.equals(shared.uuid))
    throw new Refusal(`${name} already holds a dcdfs volume; pass --force to erase it`);
  const standing = standingOf(label, shared);
  if (standing === 'behind' || !protections.isOn('spare-newer-drive')) return;
  const what = {
    current: 'is a current member of this volume',
    diverged: 'holds writes that this volume lacks',
    unknown: 'may hold writes that this volume lacks',
  }[standing];
  throw new Refusal(`${name} ${what}; the drive to overwrite comes first, and if that is right, pass --force`, {
    code: 'not-expendable',
  });
}

function placeOfOld({ members }: Volume, old: string): number {
  const member = members.present.find(({ name }) => name === old);
  if (!member)
    throw new Refusal(
      `${old} is no working member of the volume; list it in VOLUME, or if it has failed, leave out --old`,
    );
  return member.own.member;
}

/** A drive goes before a log device, unless only the log fits. */
function choosePlace(volume: Volume, { name, device }: NewDrive, { old }: ReplaceRequest): number {
  const { members, label } = volume;
  if (members.list[label.rebuilding])
    throw new Refusal(`${memberName(label, label.rebuilding)} is still being rebuilt; wait for that to finish`);
  const places = old === undefined ? members.missing : [placeOfOld(volume, old)];
  if (label.raid === 0 && (places[0] === 0 || !label.hasLogDevice))
    throw new Refusal('only a volume of several drives can have one replaced; copy this one while it is unmounted');
  if (places.length === 0) throw new Refusal('no drive is missing; to swap a working one, name it with --old');
  const fitting = places.find(
    (member) => device.blockCount === 0 || device.blockCount >= neededBlocksOf(label, member),
  );
  if (fitting !== undefined) return fitting;
  const neededBlocks = neededBlocksOf(label, places[0]);
  const sizeOf = (blockCount: number): string => `${formatBlocks(blockCount)} (${blockCount * BLOCK_BYTES} bytes)`;
  throw new Refusal(
    `${name} is ${formatBlocks(neededBlocks - device.blockCount)} too small: it has ${sizeOf(device.blockCount)}, and ${memberName(label, places[0])} needs ${sizeOf(neededBlocks)}`,
  );
}

/** Checks, and then clears the new drive. Returns the member that it will be. */
async function prepare(volume: Volume, drive: NewDrive, request: ReplaceRequest): Promise<number> {
  const { label, members } = volume;
  if (!request.force) checkExpendable(volume, drive);
  const place = choosePlace(volume, drive, request);
  const isLog = (member: number): boolean => member >= label.driveCount;
  const peers = members.present.filter(({ own }) => isLog(own.member) === isLog(place));
  const usualBlocks =
    peers.length > 0 ? Math.min(...peers.map(({ own }) => own.memberBlocks)) : neededBlocksOf(label, place);
  await drive.prepare(drive.device.blockCount || usualBlocks, flushzoneOf(label, place));
  await wipeSignatures(drive.device, leadBlocksOf(label, place));
  return place;
}

async function takeIn(volume: Volume, drive: NewDrive, place: number, { progress }: ReplaceRequest): Promise<void> {
  const { members, label, rebuilder } = volume;
  const old = members.list[place];
  // A member that fails in the middle of the swap leaves its place empty.
  if (old && (await swap(volume, old, drive, progress))) return;
  if (place >= label.driveCount) return addLogDevice(volume, drive, place);
  await rebuilder?.enrol(drive.name, drive.device);
  await rebuilder?.finish(progress);
}

export async function replaceMounted(volume: Volume, drive: NewDrive, request: ReplaceRequest): Promise<void> {
  await takeIn(volume, drive, await prepare(volume, drive, request), request);
}

/** Goes on with a rebuild onto the drive that was cut short. */
export function replaceUnmounted(
  drives: readonly Drive[],
  drive: NewDrive,
  request: ReplaceRequest,
  options: VolumeOptions,
): Promise<void> {
  const { label } = drive;
  const isHalfBuilt = label && label.rebuilding === label.member && !request.force;
  let place: number | undefined;
  const rehearse = async (volume: Volume): Promise<void> => {
    if (!isBeingRebuilt(volume, drive.name)) place = await prepare(volume, drive, request);
  };
  const degraded = request.old === undefined || 'ifKnown';
  const use = { ...options, discreet: 'ifSet', degraded, rehearse } as const;
  return Volume.with(isHalfBuilt ? [...drives, drive] : drives, use, async (volume) => {
    if (place === undefined) await volume.rebuilder?.finish(request.progress);
    else await takeIn(volume, drive, place, request);
  });
}
