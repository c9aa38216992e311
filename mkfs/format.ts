/** Makes a volume on open drives. The labels go last, so that a crash leaves no half-made volume. */

import { all } from '../src/base/async.js';
import { type Environment, randomBytes, randomU32 } from '../src/base/environment.js';
import { Activity } from '../src/base/idle.js';
import type { Workload } from '../src/cce/workload.js';
import { Dcd } from '../src/dcd/dcd.js';
import { type BlockDevice, slice, writeZeros } from '../src/device/block-device.js';
import { Tiers } from '../src/tiers/tiers.js';
import { blankLabel, leadBlocksOf, type SharedFields, seedOf } from '../src/volume/label.js';
import type { Regions } from '../src/volume/layout.js';
import { Members } from '../src/volume/members.js';
import { logDeviceOf, tierLayoutOf } from '../src/volume/volume.js';

export interface FormatRequest extends Regions, Pick<SharedFields, 'raid' | 'driveCount' | 'isRaw' | 'name'> {
  workload?: Workload;
  hasOtherExt4?: boolean;
}

/** Writes the home area's first contents. */
export type Populate = (home: BlockDevice, uuid: Buffer) => Promise<void>;

function randomUuid(environment: Environment): Buffer {
  const uuid = randomBytes(environment, 16);
  uuid[6] = (uuid[6] & 0x0f) | 0x40;
  uuid[8] = (uuid[8] & 0x3f) | 0x80;
  return uuid;
}

/** Clears the places where labels lie, ours and other filesystems'. */
export async function wipeSignatures(device: BlockDevice, leadBlocks: number): Promise<void> {
  await writeZeros(device, { start: 0, count: leadBlocks });
  await writeZeros(device, { start: device.blockCount - leadBlocks, count: leadBlocks });
}

/** Log devices come after the drives. */
export async function formatVolume(
  drives: readonly { name: string; device: BlockDevice }[],
  { workload = { count: 0, blocksEach: 0 }, ...request }: FormatRequest,
  environment: Environment,
  populate: Populate,
): Promise<SharedFields> {
  const blank = blankLabel();
  const uuid = randomUuid(environment);
  const memberIds = blank.memberIds.map((_, member) => (member < drives.length ? randomU32(environment) || 1 : 0));
  const logDeviceCount = drives.length - request.driveCount;
  const logDevices = { hasLogDevice: logDeviceCount > 0, hasSecondLogDevice: logDeviceCount > 1 };
  const shared = { ...blank, ...request, uuid, memberIds, ...logDevices, isLogEmpty: logDevices.hasLogDevice };
  const enrolled = drives.map((drive, member) => ({
    ...drive,
    isMarked: true,
    label: { ...shared, member, memberBlocks: drive.device.blockCount, workload },
  }));
  const members = new Members({ shared, members: enrolled }, { environment, usesCce: true, dropsNone: true });
  const syncAll = (): Promise<unknown> => all(members.present.map(({ device }) => device.sync()));
  try {
    for (const { device, own } of members.present) await wipeSignatures(device, leadBlocksOf(shared, own.member));
    await syncAll();
    for (const { device } of members.present.slice(0, shared.driveCount))
      await writeZeros(device, { start: shared.odsc.start, count: 1 });

    const layout = tierLayoutOf(shared);
    let tiers: Tiers | undefined;
    if (layout && members.set) {
      await Tiers.format(members.set, layout);
      tiers = await Tiers.open(members.set, layout, { activity: new Activity(environment.clock), readOnly: true });
    }
    await Dcd.format(logDeviceOf(members, tiers) as BlockDevice, seedOf(shared));
    await populate(tiers ?? slice(members.present[0].device, shared.data), shared.uuid);
    await tiers?.close();
    await syncAll();
    await members.update({});
    return members.shared;
  } finally {
    await members.drained();
  }
}
