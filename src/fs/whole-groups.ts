/**
 * Frees a whole group without reading or writing its bitmap, by marking it as never used again. A file of terabytes
 * has tens of thousands of bitmaps, and this makes its removal a matter of the descriptors.
 */
import { BLOCK_BYTES, type Run } from '../base/blocks.js';
import { BLOCK_UNINIT } from '../ext4/group.js';
import type { Metadata } from './metadata.js';

/** A mask of every block of a group. */
export const WHOLE_GROUP = new Uint8Array(BLOCK_BYTES).fill(0xff);

/** Does nothing, and says so, unless the run is all that follows the copies at the start of a full group. */
export function tryFreeWholeGroup(metadata: Metadata, run: Run): boolean {
  const { geometry } = metadata;
  const group = geometry.groupOfBlock(run.start);
  // e2fsck wants a real bitmap in the first group and the last.
  if (!geometry.hasLazyGroups || group === 0 || group === geometry.groupCount - 1) return false;
  const whole = geometry.groupRun(group);
  const leadingBlocks = geometry.leadingRun(group).count;
  if (run.start !== whole.start + leadingBlocks || run.count !== whole.count - leadingBlocks) return false;
  if (metadata.descriptor(group).freeBlocks !== 0) return false;

  const descriptor = metadata.editDescriptor(group);
  descriptor.flags |= BLOCK_UNINIT;
  descriptor.freeBlocks = run.count;
  metadata.editSuperblock().freeBlocks += run.count;
  return true;
}
