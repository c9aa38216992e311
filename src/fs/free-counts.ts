/** The superblock's totals of free blocks and inodes. */
import { range, splitRun } from '../base/blocks.js';
import type { Core } from './core.js';

/** The groups hold the true counts. The kernel, which may have written this filesystem, lets the totals lag. */
export async function recountFree(core: Core): Promise<void> {
  const free = { freeBlocks: 0, freeInodes: 0 };
  for (const { start, count } of splitRun(
    { start: 0, count: core.geometry.groupCount },
    core.geometry.descriptorsPerBlock,
  )) {
    const counts = await core.run((operation) =>
      range(count)
        .map((index) => operation.descriptor(start + index))
        .map(({ freeBlocks, freeInodes }) => ({ freeBlocks, freeInodes })),
    );
    for (const { freeBlocks, freeInodes } of counts) {
      free.freeBlocks += freeBlocks;
      free.freeInodes += freeInodes;
    }
  }
  await core.run((operation) => {
    const { freeBlocks, freeInodes } = operation.superblock;
    if (freeBlocks !== free.freeBlocks || freeInodes !== free.freeInodes)
      Object.assign(operation.editSuperblock(), free);
  });
}
