/** Makes a volume on open drives. The labels go last, so that a crash leaves no half-made volume. */

import { all } from '../src/base/async.js';
import { range } from '../src/base/blocks.js';
import { type Environment, randomBytes, randomU32 } from '../src/base/environment.js';
import { DeviceError } from '../src/base/errors.js';
import { Activity } from '../src/base/idle.js';
import type { Workload } from '../src/cce/workload.js';
import { Dcd } from '../src/dcd/dcd.js';
import { type BlockDevice, slice, writeZeros } from '../src/device/block-device.js';
import { Tiers } from '../src/tiers/tiers.js';
import { blankLabel, type SharedFields, seedOf } from '../src/volume/label.js';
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

/** A log device comes after the drives. */
export async function formatVolume(
  drives: readonly { name: string; device: BlockDevice }[],
  { workload = { count: 0, blocksEach: 0 }, ...request }: FormatRequest,
  environment: Environment,
  populate: Populate,
): Promise<SharedFields> {
  const identity = { uuid: randomUuid(environment), memberIds: range(drives.length).map(() => randomU32(environment)) };
  const shared = { ...blankLabel(), ...request, ...identity, hasLogDevice: drives.length > request.driveCount };
  const enrolled = drives.map((drive, member) => ({
    ...drive,
    isMarked: true,
    label: { ...shared, member, memberBlocks: drive.device.blockCount, workload },
  }));
  const failures: string[] = [];
  const members = new Members(
    { shared, members: enrolled },
    { environment, usesCce: true, report: (message) => failures.push(message) },
  );
  const syncAll = (): Promise<unknown> => all(members.present.map(({ device }) => device.sync()));
  try {
    for (const { device } of members.present) await wipeSignatures(device, shared.odsc.start);
    await syncAll();
    for (const { device } of members.present.slice(0, shared.driveCount))
      await writeZeros(device, { start: shared.odsc.start, count: 1 });

    const layout = tierLayoutOf(shared);
    let tiers: Tiers | undefined;
    if (layout && members.set) {
      await Tiers.format(members.set, layout);
      tiers = await Tiers.open(members.set, layout, { activity: new Activity(environment.clock), readOnly: true });
    }
    await Dcd.format(logDeviceOf(members, tiers), seedOf(shared));
    await populate(tiers ?? slice(members.present[0].device, shared.data), shared.uuid);
    await tiers?.close();
    await syncAll();
    if (failures.length > 0) throw new DeviceError(failures[0].split(';')[0]);
    await members.update({});
    return members.shared;
  } finally {
    await members.drained();
  }
}
