/** Gives an inode a new extent tree, with copies of the blocks that another file has too. */
import { Errno } from '../src/base/errors.js';
import { readBlocks } from '../src/device/block-device.js';
import { type Extent, endOf, partOf } from '../src/ext4/extent.js';
import { ExtentTree } from '../src/fs/extent-tree.js';
import type { Mend, Survey } from './survey.js';

const COPY_BLOCKS = 256;

/** The inode's tree must have been emptied. `shared` are the extents to copy. */
export function remap(survey: Survey, ino: number, own: Extent[], shared: Extent[]): Mend {
  return async (core) => {
    for (const extent of own) {
      await core.run((operation) => {
        const inode = operation.inode(ino);
        new ExtentTree(inode).insert(extent);
        inode.chargeBlocks(extent.count);
      });
    }
    try {
      for (const extent of shared) {
        for (let logical = extent.logical; logical < endOf(extent); ) {
          const source = partOf(extent, logical, logical + COPY_BLOCKS);
          const copy = await core.run((operation) =>
            new ExtentTree(operation.inode(ino)).fill(logical, source.count, source.unwritten),
          );
          if (!copy.unwritten)
            await survey.workspace.write(
              copy.physical,
              await readBlocks(survey.workspace, source.physical, copy.count),
            );
          logical = endOf(copy);
        }
      }
    } catch (error) {
      if (!(error instanceof Errno)) throw error;
      survey.findings.add('lossy', 'there is no room to copy the blocks that it shares', 'leave holes in their place', {
        ino,
      });
    }
  };
}
