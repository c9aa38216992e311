import { newBlocks } from '../base/blocks.js';
import type { BlockDevice } from '../device/block-device.js';
import type { Geometry } from '../ext4/geometry.js';
import { type Superblock, SuperblockStruct, sealSuperblock } from '../ext4/superblock.js';

/** The backup superblocks and group descriptors. Only the layout in them matters, so they are rarely refreshed. */
function backupWrites(
  geometry: Geometry,
  superblock: Superblock,
  descriptorBlocks: Buffer[],
): { block: number; data: Buffer }[] {
  const writes = descriptorBlocks.flatMap((data, index) =>
    geometry.descriptorBackups(index).map((block) => ({ block, data })),
  );
  for (const group of geometry.backupGroups()) {
    const data = newBlocks();
    superblock.data.copy(data, 0, superblock.base, superblock.base + SuperblockStruct.sizeBytes);
    const copy = SuperblockStruct.at(data);
    copy.groupOfThisCopy = Math.min(group, 0xffff);
    copy.lastOrphan = 0;
    sealSuperblock(copy);
    writes.push({ block: geometry.groupRun(group).start, data });
  }
  return writes.sort((a, b) => a.block - b.block);
}

export async function writeBackups(device: BlockDevice, ...contents: Parameters<typeof backupWrites>): Promise<void> {
  for (const { block, data } of backupWrites(...contents)) await device.write(block, data);
}
