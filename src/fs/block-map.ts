/** A file's map from logical to physical blocks, in whichever of its two forms the file has. */
import { BLOCK_BYTES } from '../base/blocks.js';
import { MAX_INDIRECT_BLOCKS } from '../ext4/indirect.js';
import { hasExtents } from '../ext4/inode.js';
import { ExtentTree } from './extent-tree.js';
import { IndirectMap } from './indirect-map.js';
import type { Inode } from './inode.js';

/** Only an extent tree can hold unwritten blocks. The other form answers EOPNOTSUPP when it is asked for some. */
export type BlockMap = Pick<ExtentTree, 'from' | 'at' | 'fill' | 'convert' | 'release'>;

export function blockMapOf(inode: Inode): BlockMap {
  return hasExtents(inode.raw) ? new ExtentTree(inode) : new IndirectMap(inode);
}

export function maxBytesOf({ raw, operation }: Inode): number {
  return Math.min(operation.geometry.maxFileBytes, hasExtents(raw) ? Infinity : MAX_INDIRECT_BLOCKS * BLOCK_BYTES);
}
