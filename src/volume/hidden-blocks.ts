/** An adopted volume's hidden blocks in the filesystem's bitmaps. No inode has them, so no program can reach them. */

import { findBit } from '../base/bitmap.js';
import type { Run } from '../base/blocks.js';
import { Damage } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { Geometry } from '../ext4/geometry.js';
import { BLOCK_UNINIT, descriptorIn } from '../ext4/group.js';
import { readSuperblock } from '../fs/open.js';
import type { AdoptedDrive } from './adopted-drive.js';

/** For each group, the stretches of its bitmap that the runs cover. */
export function bitsByGroup(runs: readonly Run[], { blocksPerGroup }: Geometry): Map<number, [number, number][]> {
  const groups = new Map<number, [number, number][]>();
  for (const { start, count } of runs) {
    for (let group = Math.floor(start / blocksPerGroup); group * blocksPerGroup < start + count; group++) {
      const first = group * blocksPerGroup;
      const stretches = groups.get(group) ?? [];
      stretches.push([Math.max(0, start - first), Math.min(blocksPerGroup, start + count - first)]);
      groups.set(group, stretches);
    }
  }
  return groups;
}

/** Where bitmaps have no checksum, nothing else would notice damage that lets a file have the blocks of the log. */
export async function verifyHidden(home: BlockDevice, adopted: AdoptedDrive | undefined): Promise<void> {
  if (!adopted) return;
  const geometry = new Geometry(await readSuperblock(home));
  if (geometry.hasChecksums || !protections.isOn('hidden-blocks-verified')) return;
  for (const [group, stretches] of bitsByGroup(adopted.hiddenRuns, geometry)) {
    const damage = new Damage(`the block bitmap of group ${group} has lost the volume's own blocks`);
    if (group >= geometry.groupCount) throw damage;
    const block = geometry.descriptorBlock(Math.floor(group / geometry.descriptorsPerBlock));
    const { flags, blockBitmap } = descriptorIn(await readBlocks(home, block), group, geometry);
    if (flags & BLOCK_UNINIT) throw damage;
    const bitmap = await readBlocks(home, blockBitmap);
    if (stretches.some(([from, to]) => findBit(bitmap, false, from, to) < to)) throw damage;
  }
}
