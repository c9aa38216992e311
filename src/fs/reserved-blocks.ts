/**
 * The blocks that ext4 keeps for root, or for the user or group that tune2fs has named, so that the system goes on when
 * users fill the disk. mkfs.dcdfs keeps none, but a filesystem that was made as ext4 brings its own.
 */
import type { Superblock } from '../ext4/superblock.js';
import type { Caller } from './types.js';

/** What df reports is the same for everybody: the space that any user may take. */
export const ANY_USER: Caller = { uid: -1, isInGroup: () => false };

/** How many of the free blocks the caller must leave. Work that has no caller is the filesystem's own. */
export function blocksWithheldFrom(caller: Caller | undefined, superblock: Superblock): number {
  if (!caller || caller.uid === 0) return 0;
  const { reservedBlocks, reservedUid, reservedGid } = superblock;
  if (reservedBlocks === 0 || caller.uid === reservedUid) return 0;
  return reservedGid !== 0 && caller.isInGroup(reservedGid) ? 0 : reservedBlocks;
}
