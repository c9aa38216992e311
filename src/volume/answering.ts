/** Tells bad sectors from drives that have dropped out, before any block is given up for lost. */
import type { BlockDevice } from '../device/block-device.js';
import { Overlay } from '../device/overlay.js';
import { answersReads, type ConfirmLoss, silentDrive } from '../device/salvage.js';
import type { Member } from './member.js';
import type { Members } from './members.js';

/** The drive itself, without what a read-only opening has mended in memory. */
export function driveOf({ device }: Member): BlockDevice {
  return device instanceof Overlay ? device.below : device;
}

/** A repair made while a drive was away would erase all that seemed lost. Reading only needs some drive to answer. */
export function expectDrives(members: Members, toAnswer: 'every' | 'some'): ConfirmLoss {
  return async () => {
    const { present, shared } = members;
    const spanBlocks = shared.data.start + shared.data.count;
    const silent: string[] = [];
    for (const member of present) if (!(await answersReads(driveOf(member), spanBlocks))) silent.push(member.name);
    if (silent.length > (toAnswer === 'every' ? 0 : present.length - 1)) throw silentDrive(silent[0]);
  };
}
