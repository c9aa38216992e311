/** Decides whether a drive holds an ext4 that dcdfs can take over. Import and adopt share it, and it writes nothing. */
import { spawnSync } from 'node:child_process';
import { findBackupSuperblock } from '../../fsck/superblock.js';
import { Refusal } from '../base/errors.js';
import { formatBlocks } from '../base/text.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { FileDevice } from '../device/file-device.js';
import { type Unsupported, unsupportedBecause } from '../ext4/features.js';
import { EXT4_MAGIC, isSuperblockSealed, type Superblock } from '../ext4/superblock.js';
import { readSuperblock } from '../fs/open.js';

export interface Source {
  name: string;
  device: BlockDevice;
  /** What is to be done with it, for messages. */
  purpose: 'imported' | 'adopted';
}

const COPY_THE_FILES = 'make a volume with mkfs.dcdfs, mount both, and copy the files with rsync -aHAXS';
const BLKID_AMBIVALENT = 8;

export function unsupportedRefusal({ name, purpose }: Source, { reason, tuning }: Unsupported): Refusal {
  const cure = tuning ? `run 'tune2fs ${tuning} ${name}' and 'e2fsck -fD ${name}' first` : COPY_THE_FILES;
  return new Refusal(`${name} cannot be ${purpose}, because ${reason}; ${cure}`);
}

/** Other formats leave ext4's backup superblocks in place, and some leave the first one too. */
async function otherContents({ device }: Source): Promise<string | undefined> {
  const first = await readBlocks(device, 0);
  if (first.toString('latin1', 0, 8) === 'dcdfsvol') return 'a dcdfs volume';
  if (first.toString('latin1', first.length - 10) === 'SWAPSPACE2') return 'swap space';
  if (!(device instanceof FileDevice)) return undefined;
  const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  const probe = spawnSync('blkid', ['-p', '-o', 'export', device.path], { encoding: 'utf8', env, timeout: 10_000 });
  if (probe.status === BLKID_AMBIVALENT) return 'the signatures of several formats, which wipefs lists';
  const [type, table] = ['TYPE', 'PTTYPE'].map((key) => new RegExp(`^${key}=(.+)$`, 'm').exec(probe.stdout ?? '')?.[1]);
  if (type) return /^ext[234]/.test(type) ? undefined : type;
  return table && `a partition table (${table})`;
}

/** The superblock that says what the drive holds. A backup stands in for one that is damaged. */
export async function describeExt4(source: Source): Promise<Superblock> {
  const { name, device } = source;
  const cure = 'for a whole disk, give one partition of it';
  if (device.blockCount === 0) throw new Refusal(`${name} is not an ext4 image: it is empty`);
  const other = await otherContents(source);
  if (other) {
    const isWholeDisk = other.includes('partition');
    throw new Refusal(`${name} is not an ext4 image: it holds ${other}; ${isWholeDisk ? cure : 'check its name'}`);
  }
  const primary = await readSuperblock(device);
  const isSealed = isSuperblockSealed(primary);
  const backup = isSealed ? undefined : await findBackupSuperblock(device, device.blockCount, primary.blocksPerGroup);
  if (backup) return backup;
  if (primary.magic !== EXT4_MAGIC) throw new Refusal(`${name} is not an ext4 image; ${cure}`);
  const unsupported = unsupportedBecause(primary);
  if (unsupported) throw unsupportedRefusal(source, unsupported);
  if (isSealed && primary.blockCount > device.blockCount) {
    const sizes = `${formatBlocks(device.blockCount)} of its ${formatBlocks(primary.blockCount)}`;
    throw new Refusal(`${name} is truncated: it has ${sizes}; restore the whole image`);
  }
  return primary;
}
