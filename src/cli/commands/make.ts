import path from 'node:path';
import { type MkfsRequest, mkfs } from '../../../mkfs/mkfs.js';
import { formatBlocks, formatSize, oneOf, parseSize } from '../../base/text.js';
import { formatWorkload } from '../../cce/workload.js';
import { grow } from '../../upkeep/grow.js';
import { importImage } from '../../upkeep/import.js';
import { tune } from '../../upkeep/tune.js';
import { onThisMachine, VolumeFiles } from '../../volume/files.js';
import { formatUuid, homeBlocksOf, RAID_KINDS, type SharedFields } from '../../volume/label.js';
import { type FlushOptions, workloadOf } from '../arguments.js';
import { complain, say, UsageError, withProgress } from '../terminal.js';
import { readContents } from './info.js';

interface MakeOptions extends FlushOptions {
  size?: string;
  label?: string;
  logSize?: string;
  logDevice?: string;
  journalSize?: string;
  raid?: string;
  raw?: boolean;
  force?: boolean;
}

function requestOf(options: MakeOptions): MkfsRequest {
  const size = (typed?: string): number | undefined => (typed === undefined ? undefined : parseSize(typed));
  const { label, logDevice, raid, raw, force } = options;
  return {
    sizeBytes: size(options.size),
    logBytes: size(options.logSize),
    journalBytes: size(options.journalSize),
    workload: workloadOf(options),
    raid: raid === undefined ? undefined : oneOf('--raid', raid, ['tiered', 'raid1']),
    logDevice,
    raw,
    force,
    ...(label === undefined ? {} : { name: label }),
  };
}

async function announce(volume: string, label: SharedFields, { logDevice }: MakeOptions): Promise<void> {
  const kind = `${label.raid > 0 ? `${RAID_KINDS[label.raid]} ` : ''}${label.isRaw ? 'raw ' : ''}volume`;
  say(`made a ${kind} of ${formatBlocks(homeBlocksOf(label))} on ${volume}, with UUID ${formatUuid(label.uuid)}`);
  const members = logDevice ? `${volume}:${logDevice}` : volume;
  const contents = label.isRaw ? undefined : await readContents(members);
  if (contents) say(`it offers ${formatSize(contents.availableBytes)} for up to ${contents.freeInodes} files`);
  const part = label.hasSecondLogDevice ? 'log devices are' : 'log device is';
  if (logDevice) say(`its ${part} part of it, so name it as ${members}`);
}

export const actions = {
  async mkfs([volume]: [string], options: MakeOptions): Promise<void> {
    await announce(volume, await withProgress('making', () => mkfs(volume, requestOf(options))), options);
  },

  async import([image, volume]: [string, string], options: MakeOptions): Promise<void> {
    const { label, notes } = await withProgress('importing', (progress) =>
      importImage(path.resolve(image), volume, requestOf(options), progress),
    );
    await announce(volume, label, options);
    for (const note of notes) complain(note);
  },

  async tune([volume]: [string], options: MakeOptions): Promise<void> {
    const workload = workloadOf(options);
    if (!workload && options.label === undefined)
      throw new UsageError('there is nothing to change; give -L, --flush or --flush-profile');
    await VolumeFiles.with(volume, 'write', ({ drives }) =>
      tune(drives, onThisMachine(), { name: options.label, workloadOf: workload && (() => workload) }),
    );
    if (workload) say(`the flush workload is now ${formatWorkload(workload)}`);
    if (options.label !== undefined) say(`the label is now '${options.label}'`);
  },

  async grow([volume]: [string]): Promise<void> {
    const { fromBlocks, toBlocks } = await VolumeFiles.with(volume, 'write', ({ drives }) =>
      withProgress('growing', () => grow(drives, onThisMachine())),
    );
    say(
      toBlocks > fromBlocks
        ? `grown from ${formatBlocks(fromBlocks)} to ${formatBlocks(toBlocks)}`
        : `the volume already fills its drives, at ${formatBlocks(toBlocks)}; enlarge them first`,
    );
  },
};
