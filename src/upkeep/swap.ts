/** Swaps a member that still works for a new drive. The old one is in service until the new one has everything. */
import { checkMounted } from '../../fsck/device-check.js';
import { BLOCKS_PER_MIB, type Run, splitRun, sum } from '../base/blocks.js';
import { ignore } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Progress } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { FileDevice } from '../device/file-device.js';
import type { Bay } from '../volume/bay.js';
import { flushzoneOf, leadBlocksOf, neededBlocksOf, regionsOf, type SharedFields } from '../volume/label.js';
import type { Member } from '../volume/member.js';
import type { Volume } from '../volume/volume.js';

interface Successor {
  name: string;
  device: BlockDevice;
  isBlank: boolean;
}

function runsToCopy(label: SharedFields, member: number, old: BlockDevice, { isBlank }: Successor): Run[] {
  const regions = regionsOf(label, member).filter(({ start }) => start !== flushzoneOf(label, member).start);
  return isBlank && old instanceof FileDevice ? regions.flatMap((region) => [...old.dataRuns(region)]) : regions;
}

/** Returns false if the old member failed on the way, and was dropped. */
export async function swap(volume: Volume, old: Member, successor: Successor, progress: Progress): Promise<boolean> {
  const { members, label } = volume;
  const { member } = old.own;
  const bay = old.bay as Bay;
  const isInService = (): boolean => members.list[member] === old;
  const start = leadBlocksOf(label, member);
  bay.attach(successor.device, { start, count: neededBlocksOf(label, member) - 1 - start });
  try {
    // An update syncs every member, so each write that missed the successor is now on the old drive, to be copied.
    await members.update({});
    const runs = runsToCopy(label, member, bay.drive, successor);
    const totalBlocks = sum(runs.map(({ count }) => count));
    let doneBlocks = 0;
    for (const run of runs) {
      for (const piece of splitRun(run, BLOCKS_PER_MIB)) {
        if (!isInService()) return false;
        const { gapCount } = bay;
        await bay.copy(piece, successor);
        // A drive that has dropped out fails the update too, and one with a bad sector does not.
        if (bay.gapCount > gapCount) await members.update({});
        doneBlocks += piece.count;
        progress(doneBlocks, totalBlocks);
      }
    }
    // A scrub rewrites what the old drive could not give from the other drives, and so the successor gets it too.
    if (bay.gapCount > 0 && protections.isOn('fill-gaps')) await checkMounted(volume, true, ignore);
    await members.update({});
    if (!isInService()) return false;
    await members.switchOver(old, successor.name);
    return true;
  } finally {
    await bay.detach();
  }
}
