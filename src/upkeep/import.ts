/** Makes a volume around a copy of an ext4 image. The structures are taken as they are, damage included. */
import { findBackupSuperblock } from '../../fsck/superblock.js';
import { type MkfsRequest, mkfs } from '../../mkfs/mkfs.js';
import { mergeRuns } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { formatBlocks, type Progress } from '../base/text.js';
import { copyRuns } from '../device/copy.js';
import { FileDevice } from '../device/file-device.js';
import { hasFeature, unsupportedBecause } from '../ext4/features.js';
import { EXT4_MAGIC, isSuperblockSealed, type Superblock } from '../ext4/superblock.js';
import { readSuperblock } from '../fs/open.js';
import { lock, refuseRepeats, splitVolume } from '../volume/files.js';
import type { SharedFields } from '../volume/label.js';

/** The superblock that says what the image is. A backup stands in for one that is damaged. */
async function describingSuperblock(source: FileDevice): Promise<Superblock> {
  const primary = source.blockCount > 0 ? await readSuperblock(source) : undefined;
  if (primary && isSuperblockSealed(primary) && !unsupportedBecause(primary)) return primary;
  const backup = primary && (await findBackupSuperblock(source, source.blockCount, primary.blocksPerGroup));
  if (backup && !isSuperblockSealed(primary)) return backup;
  if (primary?.magic !== EXT4_MAGIC)
    throw new Refusal(`${source.path} is not an ext4 image; for a whole disk, give one partition of it`);
  const reason = unsupportedBecause(primary)?.reason;
  if (!reason) return primary;
  const cure = hasFeature(primary, 'orphan_present')
    ? 'run e2fsck on it first'
    : 'make a volume with mkfs.dcdfs, mount both, and copy the files with rsync -aHAXS';
  throw new Refusal(`${source.path} cannot be imported, because ${reason}; ${cure}`);
}

export async function importImage(
  image: string,
  volume: string,
  request: MkfsRequest,
  progress?: Progress,
): Promise<SharedFields> {
  refuseRepeats([image, ...splitVolume(volume)]);
  const source = FileDevice.open(image, { readOnly: true });
  try {
    await lock(source, { shared: true });
    if (!source.claim()) throw new Refusal(`${image} is in use by the kernel; unmount it first`);
    const superblock = await describingSuperblock(source);
    if (superblock.blockCount > source.blockCount && isSuperblockSealed(superblock)) {
      const sizes = `${formatBlocks(source.blockCount)} of its ${formatBlocks(superblock.blockCount)}`;
      throw new Refusal(`${image} is truncated: it has ${sizes}; restore the whole image`);
    }
    const whole = { start: 0, count: source.blockCount };
    return await mkfs(
      volume,
      { name: superblock.volumeName, ...request },
      {
        homeBlocks: whole.count,
        populate: (home, isBlank) =>
          copyRuns(source, home, isBlank ? mergeRuns([...source.dataRuns(whole)]) : [whole], {
            skipsZeros: isBlank,
            progress,
          }),
      },
    );
  } finally {
    source.close();
  }
}
