/** The commands that look after a volume's members and its log. */
import fs from 'node:fs';
import path from 'node:path';
import { ignore, Refusal } from '../../base/errors.js';
import { formatBlocks, type Progress } from '../../base/text.js';
import { ask, findMount } from '../../daemon/control.js';
import { identityOf, isBlockDevice } from '../../os/block-devices.js';
import { dropLogDevices } from '../../upkeep/log-device.js';
import { knownNameOf, withNewDrive } from '../../upkeep/new-drive.js';
import { type ReplaceRequest, replaceUnmounted } from '../../upkeep/replace.js';
import { onThisMachine, splitVolume, VolumeFiles } from '../../volume/files.js';
import { Volume, type VolumeOptions } from '../../volume/volume.js';
import { namesMount } from '../arguments.js';
import { onThisMachineWith, type RescueOptions } from '../rescue.js';
import { say, withProgress } from '../terminal.js';

interface ReplaceOptions extends RescueOptions {
  old?: string;
  force?: boolean;
}

/** Of all that an open volume reports, these commands say in their own words everything but a loss. */
function reportingLoss(options: RescueOptions): VolumeOptions {
  const machine = onThisMachineWith(options);
  return { ...machine, report: options.acceptLoss ? machine.report : ignore };
}

/** The new drive is left out of VOLUME, and the old one need not be in it. One block device finds the others itself. */
function membersFor(drive: string, volume: string, old: string | undefined): string {
  const listed = splitVolume(volume);
  const isListed = (name: string): boolean => listed.some((each) => identityOf(each) === identityOf(name));
  if (listed.length === 1 && !isListed(drive) && (!fs.existsSync(listed[0]) || isBlockDevice(listed[0]))) return volume;
  const members = [...listed, ...(old && !isListed(old) ? [old] : [])];
  const others = members.filter((each) => identityOf(each) !== identityOf(drive));
  if (others.length === 0) throw new Refusal(`${drive} is both the new drive and the volume; list the other members`);
  return others.join(':');
}

function replaceOffline(drive: string, volume: string, request: ReplaceRequest, options: RescueOptions): Promise<void> {
  const work = ({ drives, devices }: VolumeFiles): Promise<void> => {
    const old = request.old && knownNameOf(request.old, drives);
    return withNewDrive(drive, { force: request.force, keep: (device) => devices.push(device) }, (newDrive) =>
      replaceUnmounted(drives, newDrive, { ...request, old }, reportingLoss(options)),
    );
  };
  return VolumeFiles.with(membersFor(drive, volume, request.old), 'write', work, { without: drive });
}

export const actions = {
  async destage([where]: [string]): Promise<void> {
    const options = { ...onThisMachine(), discreet: 'ifSet', degraded: 'ifKnown' } as const;
    const offline = (): Promise<void> =>
      VolumeFiles.with(where, 'write', ({ drives }) => Volume.with(drives, options, async ({ dcd }) => dcd?.drain()));
    await withProgress('destaging', () => (namesMount(where) ? ask(findMount(where), 'destage') : offline()));
    say('the log is destaged');
  },

  async replace([typed, where]: [string, string], options: ReplaceOptions): Promise<void> {
    const drive = path.resolve(typed);
    if (namesMount(typed)) throw new Refusal(`${typed} is a folder; the new drive comes first, and then the volume`);
    if (options.old && identityOf(options.old) === identityOf(drive))
      throw new Refusal(`${typed} is both the old drive and the new one; give a new drive`);
    const request = { force: options.force ?? false, old: options.old && path.resolve(options.old) };
    await withProgress('rebuilding', (progress: Progress) =>
      namesMount(where)
        ? ask(findMount(where), 'replace', { path: drive, ...request }, progress)
        : replaceOffline(drive, where, { ...request, progress }, options),
    );
    say(`rebuilt onto ${typed}; name it in VOLUME from now on${options.old ? `, in place of ${options.old}` : ''}`);
  },

  async 'drop-log'([volume]: [string], options: RescueOptions): Promise<void> {
    const logBlocks = await VolumeFiles.with(volume, 'write', ({ drives }) =>
      withProgress('moving the log', () => dropLogDevices(drives, reportingLoss(options))),
    );
    say(`the log is now ${formatBlocks(logBlocks)} of the drives; leave its device out of VOLUME from now on`);
  },
};
