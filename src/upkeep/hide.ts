/** Takes an adopted volume's blocks from the filesystem, and gives them back. After a crash, each can be run again. */
import type { Survey } from '../../fsck/survey.js';
import { countBits, setBits } from '../base/bitmap.js';
import { newBlocks, type Run, range, sum } from '../base/blocks.js';
import type { Environment } from '../base/environment.js';
import { Damage } from '../base/errors.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { Geometry } from '../ext4/geometry.js';
import {
  BLOCK_UNINIT,
  bitmapCrc,
  type Descriptor,
  descriptorIn,
  fillImpliedBitmap,
  isDescriptorSound,
  sealDescriptor,
} from '../ext4/group.js';
import { sealSuperblock } from '../ext4/superblock.js';
import { readSuperblock } from '../fs/open.js';
import { adoptedDriveOf } from '../volume/adopted-drive.js';
import { bitsByGroup } from '../volume/hidden-blocks.js';
import type { Volume } from '../volume/volume.js';
import { commitBlocks } from './transaction.js';

/** Each changes two blocks at most, and the smallest journal has room for these. */
const GROUPS_PER_TRANSACTION = 48;

class Ledger {
  private readonly changes = new Map<number, Buffer>();

  private constructor(
    private readonly home: BlockDevice,
    readonly geometry: Geometry,
    private readonly descriptorBlocks: Buffer[],
  ) {}

  static async read(home: BlockDevice): Promise<Ledger> {
    const geometry = new Geometry(await readSuperblock(home));
    const blocks: Buffer[] = [];
    for (const index of range(geometry.descriptorBlocks))
      blocks.push(await readBlocks(home, geometry.descriptorBlock(index)));
    return new Ledger(home, geometry, blocks);
  }

  async mark(group: number, stretches: [number, number][], { isUsed }: { isUsed: boolean }): Promise<void> {
    const { geometry } = this;
    const descriptor = this.descriptor(group);
    const bitmap = await this.readBitmap(descriptor, group);
    for (const [from, to] of stretches) setBits(bitmap, from, to, isUsed);
    const { count } = geometry.groupRun(group);
    descriptor.freeBlocks = count - countBits(bitmap, count);
    descriptor.flags &= ~BLOCK_UNINIT;
    descriptor.blockBitmapChecksum = bitmapCrc(bitmap, geometry.blocksPerGroup, geometry);
    sealDescriptor(descriptor, group, geometry);
    this.changes.set(descriptor.blockBitmap, bitmap);
    this.changes.set(geometry.descriptorBlock(Math.floor(group / geometry.descriptorsPerBlock)), descriptor.data);
  }

  async commit(environment: Environment): Promise<void> {
    const descriptors = range(this.geometry.groupCount).map((group) => this.descriptor(group));
    const superblock = await readSuperblock(this.home);
    superblock.freeBlocks = sum(descriptors.map(({ freeBlocks }) => freeBlocks));
    superblock.freeInodes = sum(descriptors.map(({ freeInodes }) => freeInodes));
    sealSuperblock(superblock);
    this.changes.set(0, superblock.data);
    await commitBlocks(this.home, this.geometry, this.changes, environment);
    this.changes.clear();
  }

  private descriptor(group: number): Descriptor {
    const { geometry } = this;
    return descriptorIn(this.descriptorBlocks[Math.floor(group / geometry.descriptorsPerBlock)], group, geometry);
  }

  private async readBitmap(descriptor: Descriptor, group: number): Promise<Buffer> {
    const { geometry } = this;
    if (!isDescriptorSound(descriptor, group, geometry))
      throw new Damage(`the descriptor of group ${group} is damaged`);
    if (descriptor.flags & BLOCK_UNINIT) {
      const implied = newBlocks();
      fillImpliedBitmap(implied, descriptor, group, geometry);
      return implied;
    }
    const stored = await readBlocks(this.home, descriptor.blockBitmap);
    if (bitmapCrc(stored, geometry.blocksPerGroup, geometry) === descriptor.blockBitmapChecksum) return stored;
    throw new Damage(`the block bitmap of group ${group} is damaged`);
  }
}

/** The journal must have been replayed. Nothing is discarded, because the volume may still be running in these blocks. */
export async function markInBitmaps(
  home: BlockDevice,
  runs: readonly Run[],
  state: { isUsed: boolean },
  environment: Environment,
): Promise<void> {
  const ledger = await Ledger.read(home);
  const groups = [...bitsByGroup(runs, ledger.geometry)];
  for (let done = 0; done < groups.length; done += GROUPS_PER_TRANSACTION) {
    for (const [group, stretches] of groups.slice(done, done + GROUPS_PER_TRANSACTION))
      await ledger.mark(group, stretches, state);
    await ledger.commit(environment);
  }
}

/** For an export, which holds no volume. `image` is a copy in memory of the sound filesystem that `survey` describes. */
export async function leaveOutHidden(image: BlockDevice, { roster }: Volume, survey: Survey): Promise<void> {
  const hiddenRuns = adoptedDriveOf(roster)?.hiddenRuns;
  if (!hiddenRuns) return;
  await markInBitmaps(image, hiddenRuns, { isUsed: false }, survey.environment);
  for (const { start, count } of hiddenRuns) survey.claimed.remove(start, count);
}
