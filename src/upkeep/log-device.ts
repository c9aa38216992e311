/** Gives a volume a log again after it has lost a log device: on a new one, or on its own drives. */
import { BLOCKS_PER_MIB, newBlocks, type Run } from '../base/blocks.js';
import { DeviceError, Refusal } from '../base/errors.js';
import { type Workload, zoneBlocksFor } from '../cce/workload.js';
import { Dcd } from '../dcd/dcd.js';
import { MIN_LOG_BLOCKS } from '../dcd/format.js';
import { type BlockDevice, slice, writeZeros } from '../device/block-device.js';
import { Mirror } from '../tiers/mirror.js';
import { flushzoneOf, type SharedFields, seedOf } from '../volume/label.js';
import type { Members } from '../volume/members.js';
import type { Drive } from '../volume/roster.js';
import { Volume, type VolumeOptions } from '../volume/volume.js';

/** The new log counts its epochs from the start again, so no record of an earlier one may be left in its place. */
async function makeEmptyLog(region: BlockDevice, label: SharedFields): Promise<void> {
  await writeZeros(region, { start: 0, count: region.blockCount });
  await Dcd.format(region, seedOf(label));
  await region.sync();
}

/** A new drive's cache is unknown, so it starts with the heaviest workload that fits its flushzone. */
function workloadFor({ present, shared }: Members, member: number): Workload {
  const [heaviest = { count: 0, blocksEach: 0 }] = present
    .map(({ own }) => own.workload)
    .filter((workload) => workload.count > 0 && zoneBlocksFor(workload) <= flushzoneOf(shared, member).count)
    .sort((one, other) => other.count * other.blocksEach - one.count * one.blocksEach);
  return heaviest;
}

/** It gets its id, and so counts as a member, only once its log is whole. */
export async function addLogDevice(
  { members, label }: Volume,
  { name, device }: { name: string; device: BlockDevice },
  member: number,
): Promise<void> {
  const { logSet } = members;
  const index = member - label.driveCount;
  // If the place was left a moment ago, the labels must say so first.
  await members.update({});
  const own = { member, memberBlocks: device.blockCount, workload: workloadFor(members, member) };
  const added = members.enrol(name, device, own);
  if (logSet) {
    logSet.startRebuilding(index, added.device);
    // An update fails if the other log device has dropped out, and has not merely a bad sector.
    const confirmLoss = (): Promise<void> => members.update({});
    await new Mirror(logSet, [0, 1], label.log).copyTo(index, { start: 0, count: label.log.count }, confirmLoss);
    await logSet.sync();
    if (logSet.rebuilding !== index) throw new DeviceError('the new log device has failed');
  } else await makeEmptyLog(slice(added.device, label.log), label);
  await members.update(() => members.withNewId(member));
  if (logSet) logSet.rebuilding = undefined;
}

/** The drives have no room set aside for a log, so it takes the first half of the ODSC area. */
function carveLog({ odsc, log }: SharedFields): { log: Run; odsc: Run } {
  const count = Math.min(log.count, Math.max(MIN_LOG_BLOCKS, odsc.count >>> 1), 256 * BLOCKS_PER_MIB);
  if (count > odsc.count)
    throw new Refusal('the drives have no room for a log; put in another log device with dcdfs replace');
  return { log: { start: odsc.start, count }, odsc: { start: odsc.start + count, count: odsc.count - count } };
}

/** Moves the log to the drives, whether its devices work or not. Returns its new size in blocks. */
export function dropLogDevices(drives: readonly Drive[], options: VolumeOptions): Promise<number> {
  const rehearse = async ({ label, members }: Volume): Promise<void> => {
    if (!label.hasLogDevice)
      throw new Refusal(`${members.present[0].name} has no log device; its log is on its drives`);
    if (label.hasLostBlocks && !members.lacksLog)
      throw new Refusal(
        'only the log knows which blocks are lost; first restore or delete the files that dcdfs device-check lists',
      );
    carveLog(label);
  };
  const use = { ...options, discreet: 'ifSet', degraded: 'ifLog', noDcd: true, noOdsc: true, rehearse } as const;
  return Volume.with(drives, use, async ({ members, label, tiers }) => {
    const { log, odsc } = carveLog(label);
    for (const member of members.list.slice(0, label.driveCount))
      if (odsc.count > 0) await member?.device.write(odsc.start, newBlocks());
    const region = tiers ? new Mirror(tiers.set, tiers.geometry.logDrives, log) : slice(members.present[0].device, log);
    await makeEmptyLog(region, label);
    await members.dismissLogDevices({ log, odsc });
    return log.count;
  });
}
