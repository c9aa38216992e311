import { BLOCK_BYTES } from '../../base/blocks.js';
import { Refusal } from '../../base/errors.js';
import { formatBlocks, parseSize, plural } from '../../base/text.js';
import { type Adoption, adopt } from '../../upkeep/adopt.js';
import { release } from '../../upkeep/release.js';
import { onThisMachine, splitVolume, VolumeFiles } from '../../volume/files.js';
import { formatUuid } from '../../volume/label.js';
import { type FlushOptions, workloadOf } from '../arguments.js';
import { say, withProgress } from '../terminal.js';

interface Options extends FlushOptions {
  dryRun?: boolean;
  label?: string;
  logSize?: string;
}

function describeSpace({ sizes, runCount, takenBlocks, freeBlocks }: Adoption): string {
  const from = freeBlocks === undefined ? '' : ` of the ${formatBlocks(freeBlocks)} that was free`;
  const [log, flushzone, odsc] = [sizes.log, sizes.flushzone, sizes.odsc].map(formatBlocks);
  const regions = `a log of ${log}, a flushzone of ${flushzone} and an ODSC area of ${odsc}`;
  return `${formatBlocks(takenBlocks)}${from}, in ${plural(runCount, 'piece')}, for ${regions}`;
}

function announce(drive: string, adoption: Adoption): void {
  const { label, freeBlocks, replayedBlocks = 0 } = adoption;
  const wasCutShort = freeBlocks === undefined;
  if (label) {
    const verb = wasCutShort ? 'finished adopting' : 'adopted';
    say(`${verb} ${drive}, as the volume with UUID ${formatUuid(label.uuid)}`, `it took ${describeSpace(adoption)}`);
    if (wasCutShort) say('it has the options of the run that was cut short');
    say(`mount it with dcdfs mount; Linux and e2fsck refuse it until 'dcdfs release ${drive}'`);
    return;
  }
  say(wasCutShort ? `would finish adopting ${drive}, which was cut short` : `${drive} is sound, and can be adopted`);
  say(`would take ${describeSpace(adoption)}`);
  if (replayedBlocks > 0) say(`would replay ${plural(replayedBlocks, 'block')} from its journal`);
  say('would mark its superblocks, so that Linux and e2fsck refuse it, and keep its first sector for dcdfs release');
  say('no file would move, and nothing was changed');
}

export const actions = {
  async adopt([typed]: [string], options: Options): Promise<void> {
    const { dryRun, label, logSize } = options;
    const logBlocks = logSize === undefined ? undefined : Math.floor(parseSize(logSize) / BLOCK_BYTES);
    const request = { ...onThisMachine(), dryRun, name: label, logBlocks, workload: workloadOf(options) };
    if (splitVolume(typed).length > 1) throw new Refusal('an adopted volume has one drive; name only that');
    const adoption = await VolumeFiles.with(
      typed,
      dryRun ? 'read' : 'write',
      ({ drives: [{ name, device }], devices }) => {
        if (device instanceof Error) throw device;
        if (!devices[0].claim()) throw new Refusal(`${name} is in use by the kernel; unmount it first`);
        return withProgress('checking', (progress) => adopt(name, device, { ...request, progress }));
      },
    );
    announce(typed, adoption);
  },

  async release([volume]: [string]): Promise<void> {
    const { superblock, freedBlocks } = await VolumeFiles.with(volume, 'write', ({ drives }) =>
      withProgress('checking', (progress) => release(drives, { ...onThisMachine(), progress })),
    );
    const label = superblock.volumeName ? ` and label '${superblock.volumeName}'` : '';
    const uuid = formatUuid(superblock.uuid);
    say(`released ${volume}: it is plain ext4 with UUID ${uuid}${label}, and has ${formatBlocks(freedBlocks)} back`);
  },
};
