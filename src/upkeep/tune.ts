/** Changes what the labels say of a volume that is not mounted. */
import { BLOCKS_PER_MIB, type Run } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { formatBlocks } from '../base/text.js';
import { formatWorkload, type Workload, zoneBlocksFor } from '../cce/workload.js';
import { isOnFile } from '../volume/adopted-drive.js';
import type { Machine } from '../volume/host.js';
import { checkName, flushzoneOf, type SharedFields } from '../volume/label.js';
import { Members } from '../volume/members.js';
import { type Drive, newlyMissing, type Roster, readRoster } from '../volume/roster.js';
import { checkHost } from '../volume/use.js';

export interface Tuning {
  name?: string;
  /** The flush workload for each member, by its number. */
  workloadOf?: (member: number) => Workload;
}

/** The flushzone takes what it lacks from the end of the ODSC area, which lies just before it. */
function enlarged({ odsc, flushzone }: SharedFields, neededBlocks: number): { odsc: Run; flushzone: Run } {
  const takenBlocks = Math.min(
    odsc.count,
    BLOCKS_PER_MIB * Math.ceil(Math.max(0, neededBlocks - flushzone.count) / BLOCKS_PER_MIB),
  );
  return {
    odsc: { ...odsc, count: odsc.count - takenBlocks },
    flushzone: { start: flushzone.start - takenBlocks, count: flushzone.count + takenBlocks },
  };
}

/** Reads a roster for a tool that changes labels, which must reach every member that is still current. */
export async function readWholeRoster(drives: readonly Drive[], machine: Machine): Promise<Roster> {
  const roster = await readRoster(drives);
  if (newlyMissing(roster).length > 0) throw new Refusal(`${roster.absence}; list every member`);
  checkHost(roster, machine.host);
  return roster;
}

export async function relabel(roster: Roster, machine: Machine, changes: Partial<SharedFields>): Promise<void> {
  const members = new Members(roster, { ...machine, usesCce: true });
  try {
    await members.level();
    await members.update(changes);
  } finally {
    await members.drained();
  }
}

export async function tune(drives: readonly Drive[], machine: Machine, { name, workloadOf }: Tuning): Promise<void> {
  if (name !== undefined) checkName(name);
  const roster = await readWholeRoster(drives, machine);
  const present = roster.members.filter((member) => member !== undefined);
  if (workloadOf) {
    for (const { label, name: memberName } of present) {
      const workload = workloadOf(label.member);
      const neededBlocks = zoneBlocksFor(workload);
      if (label.member < label.driveCount)
        roster.shared = { ...roster.shared, ...enlarged(roster.shared, neededBlocks) };
      const roomBlocks = flushzoneOf(roster.shared, label.member).count;
      if (neededBlocks > roomBlocks) {
        const sizes = `needs a flushzone of ${formatBlocks(neededBlocks)}, and ${memberName} has room for ${formatBlocks(roomBlocks)}`;
        throw new Refusal(
          `the workload ${formatWorkload(workload)} ${sizes}; export the volume, and import it with --flush`,
        );
      }
      label.workload = workload;
    }
    for (const { device, label } of present)
      if (isOnFile(device)) await device.allocate(flushzoneOf(roster.shared, label.member));
  }
  await relabel(roster, machine, name === undefined ? {} : { name });
}
