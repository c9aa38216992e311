/** mkfs.dcdfs: checks everything that it was asked for, and only then writes. */
import { BLOCK_BYTES, BLOCKS_PER_MIB } from '../src/base/blocks.js';
import { Refusal } from '../src/base/errors.js';
import { formatBlocks } from '../src/base/text.js';
import type { Workload } from '../src/cce/workload.js';
import type { BlockDevice } from '../src/device/block-device.js';
import { MAX_DRIVES, type RaidKind } from '../src/tiers/format.js';
import { onThisMachine, refuseRepeats, splitVolume } from '../src/volume/files.js';
import { refuseHiddenMember } from '../src/volume/find-label.js';
import {
  checkName,
  flushzoneOf,
  homeBlocksOf,
  MAX_LOG_DEVICES,
  RAID_KINDS,
  type SharedFields,
} from '../src/volume/label.js';
import { LEAD_BLOCKS, MAX_VOLUME_BLOCKS, MIN_DRIVE_BLOCKS, planRegions } from '../src/volume/layout.js';
import { formatExt4, journalBlocksFor } from './ext4.js';
import { type FormatRequest, formatVolume, type Populate } from './format.js';
import { Target } from './target.js';

export interface MkfsRequest {
  sizeBytes?: number;
  name?: string;
  workload?: Workload;
  logBytes?: number;
  /** One path, or two joined by ':'. */
  logDevice?: string;
  journalBytes?: number;
  raid?: RaidKind;
  raw?: boolean;
  force?: boolean;
}

/** Takes the place of the empty filesystem. */
export interface Contents {
  homeBlocks: number;
  hasOtherExt4: boolean;
  /** `isBlank` says that the home area reads as zeros. */
  populate(home: BlockDevice, isBlank: boolean): Promise<void>;
}

const toBlocks = (sizeBytes: number | undefined): number | undefined =>
  sizeBytes === undefined ? undefined : Math.floor(sizeBytes / BLOCK_BYTES);

function chooseRaid(driveCount: number, asked: RaidKind | undefined): number {
  if (driveCount > MAX_DRIVES) throw new Refusal(`a volume has at most ${MAX_DRIVES} drives`);
  const raid = asked ? RAID_KINDS.indexOf(asked) : Math.min(2, driveCount - 1);
  if (driveCount <= raid) throw new Refusal(`--raid ${asked} needs at least ${raid + 1} drives, joined by ':'`);
  return raid;
}

function plan(drives: Target[], logDevices: Target[], request: MkfsRequest, neededBlocks = 0): FormatRequest {
  const raid = chooseRaid(drives.length, request.raid);
  const sizeBlocks = toBlocks(request.sizeBytes);
  if (sizeBlocks !== undefined) for (const drive of drives) drive.planSize(sizeBlocks);
  const logBlocks = toBlocks(request.logBytes);
  const fixed = {
    raid,
    driveCount: drives.length,
    isRaw: request.raw ?? false,
    name: request.name ?? '',
    workload: request.workload,
  };

  for (;;) {
    const smallest = drives.reduce((best, other) => (other.blockCount < best.blockCount ? other : best));
    const driveBlocks = smallest.blockCount;
    const mayGrow = neededBlocks > 0 && sizeBlocks === undefined && !smallest.device.isBlockDevice;
    if (driveBlocks < MIN_DRIVE_BLOCKS && !mayGrow) {
      throw new Refusal(
        `${formatBlocks(driveBlocks)} is too small for ${smallest.name}; a drive needs at least 64 MiB`,
      );
    }
    if (driveBlocks * drives.length > MAX_VOLUME_BLOCKS)
      throw new Refusal(`a volume's drives hold at most ${formatBlocks(MAX_VOLUME_BLOCKS)} together`);
    let homeBlocks = 0;
    try {
      for (const logDevice of logDevices.filter(({ blockCount }) => blockCount === 0)) {
        const { flushzone, log } = planRegions({
          ...fixed,
          driveBlocks: Math.max(driveBlocks, MIN_DRIVE_BLOCKS),
          logBlocks,
        });
        logDevice.planSize(2 * LEAD_BLOCKS + flushzone.count + log.count);
      }
      const logSizes = logDevices.map(({ blockCount }) => blockCount);
      const logDeviceBlocks = logSizes.length > 0 ? Math.min(...logSizes) : undefined;
      const planned = {
        ...fixed,
        ...planRegions({ ...fixed, driveBlocks, logBlocks, logDeviceBlocks }),
      };
      homeBlocks = homeBlocksOf(planned);
      if (homeBlocks >= neededBlocks && driveBlocks >= MIN_DRIVE_BLOCKS) return planned;
    } catch (error) {
      if (!mayGrow || driveBlocks > neededBlocks + 16 * MIN_DRIVE_BLOCKS * 8) throw error;
    }
    if (!mayGrow)
      throw new Refusal(
        `the volume would hold ${formatBlocks(homeBlocks)}, and the filesystem needs ${formatBlocks(neededBlocks)}; use larger drives`,
      );
    const moreBlocks = Math.max(1, (neededBlocks - homeBlocks) / drives.length);
    smallest.planSize(driveBlocks + BLOCKS_PER_MIB * Math.ceil(moreBlocks / BLOCKS_PER_MIB));
  }
}

export async function mkfs(volume: string, request: MkfsRequest, contents?: Contents): Promise<SharedFields> {
  const logPaths = request.logDevice ? splitVolume(request.logDevice) : [];
  if (logPaths.length > MAX_LOG_DEVICES)
    throw new Refusal('a volume has one log device, or two that mirror each other');
  const paths = [...splitVolume(volume), ...logPaths];
  const driveCount = paths.length - logPaths.length;
  refuseRepeats(paths);
  checkName(request.name ?? '');
  if (request.raw && request.journalBytes) throw new Refusal('a raw volume has no journal; leave out --journal-size');

  const targets: Target[] = [];
  try {
    for (const [index, each] of paths.entries()) {
      const mayCreate = request.sizeBytes !== undefined || contents !== undefined || index >= driveCount;
      const target = await Target.open(each, { mayCreate, force: request.force ?? false });
      targets.push(target);
      if (!request.force) await refuseHiddenMember(target.device, each);
    }
    const planned = plan(targets.slice(0, driveCount), targets.slice(driveCount), request, contents?.homeBlocks);
    planned.hasOtherExt4 = contents?.hasOtherExt4 ?? false;
    const journalBlocks = journalBlocksFor(homeBlocksOf(planned), toBlocks(request.journalBytes));

    for (const [member, target] of targets.entries())
      await target.prepare(flushzoneOf(planned, member), { isDiscreet: request.workload !== undefined });
    const { environment } = onThisMachine();
    const owner = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
    const isBlank = planned.raid > 0 || targets[0].device.dataRuns(planned.data).next().done === true;
    const populate: Populate = async (home, uuid) => {
      if (contents) await contents.populate(home, isBlank);
      else if (!planned.isRaw)
        await formatExt4(home, { uuid, name: planned.name, journalBlocks, ...owner }, environment);
    };
    const label = await formatVolume(targets, planned, environment, populate);
    for (const { device } of targets) device.close();
    return label;
  } catch (error) {
    for (const target of targets) target.abort();
    throw error;
  }
}
