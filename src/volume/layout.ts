/** Divides drives into regions. The home area comes last, so that it can grow. */
import { BLOCKS_PER_MIB, clamp, type Run } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { formatBlocks } from '../base/text.js';
import { type Workload, zoneBlocksFor } from '../cce/workload.js';
import { MAX_LOG_BLOCKS } from '../dcd/format.js';
import { TierGeometry } from '../tiers/format.js';
import { RAID_KINDS, type SharedFields } from './label.js';

const mib = (count: number): number => count * BLOCKS_PER_MIB;

export const MIN_DRIVE_BLOCKS = mib(64);
export const MAX_VOLUME_BLOCKS = mib(128 * 1024 * 1024);
/** Left clear, so that no other filesystem's signature can be there, and the regions are aligned. */
export const LEAD_BLOCKS = mib(1);
const MIN_DATA_BLOCKS = mib(16);
const MAX_SLACK_MIB = 128;

export interface LayoutRequest {
  raid: number;
  driveCount: number;
  /** Of the smallest drive. */
  driveBlocks: number;
  logBlocks?: number;
  logDeviceBlocks?: number;
  workload?: Workload;
}

export type Regions = Pick<SharedFields, 'odsc' | 'flushzone' | 'log' | 'data' | 'map' | 'logDeviceFlushzone'>;

function scaled(driveBlocks: number, share: number, lowMib: number, highMib: number): number {
  return mib(clamp(Math.floor(driveBlocks / share / BLOCKS_PER_MIB), lowMib, highMib));
}

/** Returns a function that hands out consecutive regions. */
function carver(): (count: number) => Run {
  let next = LEAD_BLOCKS;
  return (count) => {
    next += count;
    return { start: next - count, count };
  };
}

/** The data and map regions of drives whose data starts at `start`. The last block is the backup label's. */
export function dataRegions(
  raid: number,
  driveCount: number,
  start: number,
  driveBlocks: number,
): Pick<Regions, 'data' | 'map'> {
  // Drives that are sold as one size differ a little, and any of them should do as a replacement.
  const slackBlocks = raid > 0 ? scaled(driveBlocks, 64, 0, MAX_SLACK_MIB) : 0;
  const roomBlocks = Math.max(0, driveBlocks - slackBlocks - 1 - start);
  const kind = RAID_KINDS[raid];
  const mapBlocks = kind === 'none' ? 0 : new TierGeometry(kind, driveCount, start, roomBlocks).mapBlocks;
  return {
    data: { start, count: roomBlocks - mapBlocks },
    map: { start: start + roomBlocks - mapBlocks, count: mapBlocks },
  };
}

export function planRegions({
  raid,
  driveCount,
  driveBlocks,
  logBlocks,
  logDeviceBlocks,
  workload,
}: LayoutRequest): Regions {
  if (logBlocks !== undefined && (logBlocks < mib(1) || logBlocks > MAX_LOG_BLOCKS)) {
    throw new Refusal(`the log size must be from 1 MiB to ${formatBlocks(MAX_LOG_BLOCKS)}`);
  }
  const neededZoneBlocks = workload ? mib(Math.ceil(zoneBlocksFor(workload) / BLOCKS_PER_MIB)) : 0;
  const zoneBlocks = (blocks: number): number => Math.max(neededZoneBlocks, scaled(blocks, 32, 6, 320));
  const onDrive = carver();
  // The ODSC area lies before the flushzone, so that tune can enlarge the zone at the cost of a cache.
  const odsc = onDrive(scaled(driveBlocks, 32, 2, 512));
  const flushzone = onDrive(zoneBlocks(driveBlocks));
  let logDeviceFlushzone = { start: 0, count: 0 };
  let log: Run;
  if (logDeviceBlocks === undefined) log = onDrive(logBlocks ?? scaled(driveBlocks, 16, 4, 256));
  else {
    const onLogDevice = carver();
    logDeviceFlushzone = onLogDevice(zoneBlocks(logDeviceBlocks));
    const roomBlocks = logDeviceBlocks - 1 - onLogDevice(0).start;
    log = onLogDevice(logBlocks ?? clamp(roomBlocks, mib(1), mib(256)));
    if (log.count > roomBlocks) {
      throw new Refusal(
        `the log device has ${formatBlocks(logDeviceBlocks)}, and needs ${formatBlocks(log.start + log.count + mib(1))} for its flushzone and log`,
      );
    }
  }
  const { data, map } = dataRegions(raid, driveCount, onDrive(0).start, driveBlocks);
  if (data.count < MIN_DATA_BLOCKS) {
    const sizes = `a ${formatBlocks(flushzone.count)} flushzone and a ${formatBlocks(log.count)} log`;
    throw new Refusal(
      `${sizes} leave no room for files in ${formatBlocks(driveBlocks)}; use a larger drive, or make them smaller`,
    );
  }
  return { odsc, flushzone, log, data, map, logDeviceFlushzone };
}
