/** Commands that work alike on a mounted volume and on one that is not. */
import fs from 'node:fs';
import path from 'node:path';
import { ask, findMount } from '../../daemon/control.js';
import { FileDevice } from '../../device/file-device.js';
import { replace } from '../../upkeep/replace.js';
import { onThisMachine, splitVolume, VolumeFiles } from '../../volume/files.js';
import { readLabel } from '../../volume/label.js';
import { Volume, type VolumeOptions } from '../../volume/volume.js';
import { namesMount } from '../arguments.js';
import { say, withProgress } from '../terminal.js';

function offline(
  name: string,
  degraded: VolumeOptions['degraded'],
  work: (volume: Volume, files: VolumeFiles) => Promise<void>,
): Promise<void> {
  return VolumeFiles.with(name, 'write', (files) =>
    Volume.with(files.drives, { ...onThisMachine(), discreet: 'ifSet', degraded }, (volume) => work(volume, files)),
  );
}

/** Whether this is the new drive of a rebuild that was cut short. */
async function isBeingRebuilt(drive: string): Promise<boolean> {
  if (!fs.existsSync(drive)) return false;
  const device = FileDevice.open(drive, { readOnly: true });
  const found = await readLabel(device, drive).catch(() => undefined);
  device.close();
  return found !== undefined && found.label.rebuilding === found.label.member;
}

export const actions = {
  async destage([where]: [string]): Promise<void> {
    await withProgress('destaging', () =>
      namesMount(where) ? ask(findMount(where), 'destage') : offline(where, 'ifKnown', async ({ dcd }) => dcd?.drain()),
    );
    say('the log is destaged');
  },

  async replace([typed, where]: [string, string], { force = false }: { force?: boolean }): Promise<void> {
    const drive = path.resolve(typed);
    await withProgress('rebuilding', async (progress) => {
      if (namesMount(where)) return ask(findMount(where), 'replace', { path: drive, force }, progress);
      const others = splitVolume(where).filter((each) => each !== drive);
      const members = (await isBeingRebuilt(drive)) ? [...others, drive] : others;
      return offline(members.join(':'), true, (volume, files) => replace(volume, files, drive, force, progress));
    });
    say(`rebuilt onto ${typed}; name it in VOLUME from now on`);
  },
};
