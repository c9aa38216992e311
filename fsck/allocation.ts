/** Compares the bitmaps and counters with what was found in use, and rewrites those that differ. */
import { inParallel } from '../src/base/async.js';
import { countBits, setBit, setBits } from '../src/base/bitmap.js';
import { isZero, newBlocks, range } from '../src/base/blocks.js';
import { readBlocks } from '../src/device/block-device.js';
import { DIRECTORY_CODE } from '../src/ext4/dirent.js';
import {
  BLOCK_UNINIT,
  bitmapCrc,
  type Descriptor,
  fillImpliedBitmap,
  INODE_UNINIT,
  padBitmap,
  sealDescriptor,
} from '../src/ext4/group.js';
import { FIRST_INODE, inodeBytes, isInodeSealed } from '../src/ext4/inode.js';
import type { Survey } from './survey.js';

const KNOWN_FLAGS = 7;

interface GroupInodes {
  bitmap: Buffer;
  count: number;
  directories: number;
  end: number;
}

function inodesByGroup(survey: Survey): Map<number, GroupInodes> {
  const { geometry } = survey;
  const reserved = { bitmap: newBlocks(), count: FIRST_INODE - 1, directories: 0, end: FIRST_INODE - 1 };
  setBits(reserved.bitmap, 0, reserved.count);
  const groups = new Map([[0, reserved]]);
  survey.types.forEach((ino, type) => {
    const group = geometry.groupOfInode(ino);
    let found = groups.get(group);
    if (!found) {
      found = { bitmap: newBlocks(), count: 0, directories: 0, end: 0 };
      groups.set(group, found);
    }
    if (type === DIRECTORY_CODE) found.directories++;
    if (ino < FIRST_INODE) return;
    found.end = ((ino - 1) % geometry.inodesPerGroup) + 1;
    found.count++;
    setBit(found.bitmap, found.end - 1);
  });
  return groups;
}

class GroupCheck {
  readonly wrong = new Set<string>();

  constructor(
    private readonly survey: Survey,
    private readonly group: number,
  ) {}

  async blocks(): Promise<void> {
    const { survey, group } = this;
    const { geometry } = survey;
    const descriptor = survey.descriptor(group);
    const { count } = geometry.groupRun(group);
    const bitmap = newBlocks();
    bitmap.set(survey.claimed.bitmapOf(group) ?? []);
    this.set('freeBlocks', count - countBits(bitmap, count), 'counts');
    padBitmap(bitmap, count);
    if (!geometry.hasLazyGroups) this.set('flags', descriptor.flags & ~(BLOCK_UNINIT | INODE_UNINIT), 'flags');
    if (descriptor.flags & BLOCK_UNINIT) {
      const implied = newBlocks();
      fillImpliedBitmap(implied, descriptor, group, geometry);
      if (implied.equals(bitmap) && group < geometry.groupCount - 1 && group > 0) return;
      this.set('flags', descriptor.flags & ~BLOCK_UNINIT, 'block bitmap');
    }
    await this.store(descriptor.blockBitmap, bitmap, 'block bitmap');
    this.set('blockBitmapChecksum', bitmapCrc(bitmap, geometry.blocksPerGroup, geometry), 'block bitmap');
  }

  async inodes(found: GroupInodes | undefined): Promise<void> {
    const { survey, group } = this;
    const { geometry } = survey;
    const { inodesPerGroup } = geometry;
    const descriptor = survey.descriptor(group);
    const end = Math.max(found?.end ?? 0, survey.initialisedInodes[group]);
    await this.clearLeftovers(survey.initialisedInodes[group], end);
    this.set('freeInodes', inodesPerGroup - (found?.count ?? 0), 'counts');
    this.set('directories', found?.directories ?? 0, 'counts');
    this.set('flags', descriptor.flags & KNOWN_FLAGS, 'flags');
    const staysUninit = descriptor.flags & INODE_UNINIT && !found;
    if (!staysUninit || descriptor.unusedInodes > inodesPerGroup)
      this.set('unusedInodes', geometry.hasLazyGroups ? inodesPerGroup - end : 0, 'counts');
    if (staysUninit) return;
    this.set('flags', descriptor.flags & ~INODE_UNINIT, 'inode bitmap');
    const bitmap = found?.bitmap ?? newBlocks();
    padBitmap(bitmap, inodesPerGroup);
    await this.store(descriptor.inodeBitmap, bitmap, 'inode bitmap');
    this.set('inodeBitmapChecksum', bitmapCrc(bitmap, inodesPerGroup, geometry), 'inode bitmap');
  }

  /** The used part of the table is growing over inodes that may hold anything. */
  private async clearLeftovers(from: number, to: number): Promise<void> {
    const { survey } = this;
    for (let index = from; index < to; index++) {
      const ino = this.group * survey.geometry.inodesPerGroup + index + 1;
      if (survey.types.get(ino) !== 0) continue;
      const inode = await survey.readInode(ino);
      const isProven = survey.geometry.hasChecksums && isInodeSealed(inode, survey.seedOf(ino, inode));
      if (!isZero(inodeBytes(inode)) && !isProven) await survey.editInode(ino, (stored) => inodeBytes(stored).fill(0));
    }
  }

  private set(field: Exclude<keyof Descriptor, 'data' | 'base'>, value: number, part: string): void {
    const descriptor = this.survey.descriptor(this.group);
    if (descriptor[field] !== value) this.wrong.add(part);
    descriptor[field] = value;
  }

  private async store(block: number, bitmap: Buffer, part: string): Promise<void> {
    if (bitmap.equals(await readBlocks(this.survey.workspace, block))) return;
    this.wrong.add(part);
    await this.survey.workspace.write(block, bitmap);
  }
}

/** With `isQuiet`, differences are taken to follow from other repairs. */
export async function checkAllocation(
  survey: Survey,
  { isQuiet, totalsMayLag }: { isQuiet: boolean; totalsMayLag: boolean },
): Promise<void> {
  const { geometry, workspace, superblock, findings } = survey;
  const inodes = inodesByGroup(survey);
  const checks = range(geometry.groupCount).map((group) => new GroupCheck(survey, group));
  await inParallel(checks.entries(), 4, async ([group, check]) => {
    await check.blocks();
    await check.inodes(inodes.get(group));
  });

  const free = { freeBlocks: 0, freeInodes: 0 };
  for (const [group, { wrong }] of checks.entries()) {
    const descriptor = survey.descriptor(group);
    sealDescriptor(descriptor, group, geometry);
    free.freeBlocks += descriptor.freeBlocks;
    free.freeInodes += descriptor.freeInodes;
    if (wrong.size > 0 && !isQuiet)
      findings.add('safe', `group ${group} has the wrong ${[...wrong].join(' and ')}`, 'rebuild that');
  }
  await inParallel(survey.descriptorBlocks.entries(), 4, async ([index, data]) => {
    const block = geometry.descriptorBlock(index);
    if (!data.equals(await readBlocks(workspace, block))) await workspace.write(block, data);
  });
  if (superblock.freeBlocks === free.freeBlocks && superblock.freeInodes === free.freeInodes) return;
  if (!isQuiet && !totalsMayLag)
    findings.add('safe', "the superblock's counts of free blocks and inodes are wrong", 'correct them');
  Object.assign(superblock, free);
  await survey.saveSuperblock();
}
