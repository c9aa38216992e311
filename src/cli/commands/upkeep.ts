/** The commands that look after a volume's members and its log. */
import path from 'node:path';
import { ignore, Refusal } from '../../base/errors.js';
import { formatBlocks, type Progress } from '../../base/text.js';
import { ask, findMount } from '../../daemon/control.js';
import { dropLogDevices } from '../../upkeep/log-device.js';
import { withNewDrive } from '../../upkeep/new-drive.js';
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

function replaceOffline(drive: string, volume: string, request: ReplaceRequest, options: RescueOptions): Promise<void> {
  const members = new Set([...splitVolume(volume), ...(request.old ? [request.old] : [])]);
  members.delete(drive);
  if (members.size === 0) throw new Refusal(`${drive} is both the new drive and the volume; list the other members`);
  return VolumeFiles.with(
    [...members].join(':'),
    'write',
    (files) =>
      withNewDrive(drive, { force: request.force, keep: (device) => files.devices.push(device) }, (newDrive) =>
        replaceUnmounted(files.drives, newDrive, request, reportingLoss(options)),
      ),
    { without: drive },
  );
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
