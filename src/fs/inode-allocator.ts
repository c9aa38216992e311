/** Places each inode in its directory's group, or the nearest one after it that has room. */
import { findBit, setBit, testBit } from '../base/bitmap.js';
import { type Environment, randomU32 } from '../base/environment.js';
import { Damage, Errno, invariant } from '../base/errors.js';
import { bitmapCrc, INODE_UNINIT, padBitmap } from '../ext4/group.js';
import { EXTRA_INODE_BYTES, FIRST_INODE, inodeBytes, ROOT_INODE } from '../ext4/inode.js';
import type { CachedBlock } from '../journal/cache.js';
import { Inode, type Operation, readTableBlock, tableIndexOf } from './inode.js';
import { Role, roleFor } from './metadata.js';

interface Kind {
  isDirectory: boolean;
}

export class InodeAllocator {
  private generation: number;
  /** Where the last search from a group ended, so that a huge directory does not walk its full groups each time. */
  private last = { from: 0, found: 0 };

  constructor(environment: Environment) {
    this.generation = randomU32(environment);
  }

  /** The inode is zeroed but for its generation. The caller gives it a mode. */
  allocate(operation: Operation, parent: number, { isDirectory }: Kind): Inode {
    const { geometry } = operation;
    const { inodesPerGroup } = geometry;
    const group = this.chooseGroup(operation, geometry.groupOfInode(parent), { isDirectory });
    const firstIndex = group === 0 ? FIRST_INODE - 1 : 0;
    const index = findBit(readBitmap(operation, group).data, false, firstIndex, inodesPerGroup);
    const descriptor = operation.editDescriptor(group);
    const usedInodes = inodesPerGroup - descriptor.unusedInodes;
    if (index === inodesPerGroup || index > usedInodes)
      throw new Damage(`the inode counts of group ${group} are wrong`);

    const ino = group * inodesPerGroup + index + 1;
    const cached =
      readTableBlock(operation, ino) ??
      operation.create(descriptor.inodeTable + tableIndexOf(operation, ino), Role.InodeTable);
    const inode = operation.adopt(new Inode(operation, ino, cached));
    if (index < usedInodes && inode.raw.links > 0) throw inode.damage('is in use, but marked as free');
    descriptor.unusedInodes = inodesPerGroup - Math.max(usedInodes, index + 1);
    invariant(ino >= FIRST_INODE && ino <= geometry.inodeCount, 'a new inode is an ordinary one');
    account(operation, ino, { isUsed: true, isDirectory });

    const raw = inode.edit();
    inodeBytes(raw).fill(0);
    raw.extraBytes = EXTRA_INODE_BYTES;
    this.generation = (this.generation + 1) >>> 0;
    raw.generation = this.generation;
    return inode;
  }

  free(inode: Inode): void {
    const { operation, ino, raw, isDirectory } = inode;
    invariant(ino >= FIRST_INODE && raw.links === 0, 'an inode that is freed has no name');
    invariant(
      raw.xattrBlock === 0 && raw.dtime === 0,
      'an inode that is freed has no attribute block, and is no orphan',
    );
    account(operation, ino, { isUsed: false, isDirectory });
    inodeBytes(inode.edit()).fill(0);
    this.last = { from: 0, found: 0 };
  }

  /** A new directory also wants room for its files, so it first passes over groups that are nearly full. */
  private chooseGroup(operation: Operation, from: number, { isDirectory }: Kind): number {
    const { groupCount, groupsPerFlex } = operation.geometry;
    if (operation.superblock.freeInodes === 0) throw new Errno('ENOSPC');
    const first = this.last.from === from ? this.last.found : from;
    for (let step = 0; isDirectory && step < Math.min(groupCount, 4 * groupsPerFlex); step++) {
      const group = (first + step) % groupCount;
      if (suitsDirectory(operation, group)) return group;
    }
    for (let step = 0; step < groupCount; step++) {
      const found = (first + step) % groupCount;
      if (operation.descriptor(found).freeInodes === 0) continue;
      this.last = { from, found };
      return found;
    }
    throw new Damage('the count of free inodes is wrong');
  }
}

/** For a number that comes from outside. The inodes that ext4 keeps for itself, but for the root, do not count. */
export function isInodeInUse(operation: Operation, ino: number): boolean {
  const { geometry } = operation;
  if (ino === ROOT_INODE) return true;
  if (ino < FIRST_INODE || ino > geometry.inodeCount) return false;
  const group = geometry.groupOfInode(ino);
  if (operation.descriptor(group).flags & INODE_UNINIT) return false;
  return testBit(readBitmap(operation, group).data, (ino - 1) % geometry.inodesPerGroup);
}

/** It has inodes to spare, and blocks too, itself or at the end of its flex group. */
function suitsDirectory(operation: Operation, group: number): boolean {
  const { groupCount, inodesPerGroup, blocksPerGroup, groupsPerFlex } = operation.geometry;
  if (operation.descriptor(group).freeInodes < inodesPerGroup / 16) return false;
  const lastOfFlex = Math.min(groupCount, group - (group % groupsPerFlex) + groupsPerFlex) - 1;
  return [group, lastOfFlex].some((each) => operation.descriptor(each).freeBlocks >= blocksPerGroup / 8);
}

function readBitmap(operation: Operation, group: number): CachedBlock {
  const { geometry, step } = operation;
  const descriptor = operation.descriptor(group);
  const role = roleFor(Role.InodeBitmap, group);
  if (descriptor.flags & INODE_UNINIT) {
    const cached = operation.create(descriptor.inodeBitmap, role);
    padBitmap(cached.data, geometry.inodesPerGroup);
    const edited = operation.editBitmap(Role.InodeBitmap, group, cached, 0, 0);
    edited.flags &= ~INODE_UNINIT;
    return cached;
  }
  return operation.verified(
    step.read(descriptor.inodeBitmap),
    role,
    (data) => bitmapCrc(data, geometry.inodesPerGroup, geometry) === descriptor.inodeBitmapChecksum,
    () => `the inode bitmap of group ${group}`,
  );
}

function account(operation: Operation, ino: number, { isUsed, isDirectory }: Kind & { isUsed: boolean }): void {
  const { geometry } = operation;
  const group = geometry.groupOfInode(ino);
  const index = (ino - 1) % geometry.inodesPerGroup;
  const bitmap = readBitmap(operation, group);
  if (testBit(bitmap.data, index) === isUsed) throw new Damage(`the inode bitmap is wrong about inode ${ino}`);
  const descriptor = operation.editBitmap(Role.InodeBitmap, group, bitmap, index, index + 1);
  const change = isUsed ? 1 : -1;
  setBit(bitmap.data, index, isUsed);
  descriptor.freeInodes -= change;
  if (isDirectory) descriptor.directories = Math.max(0, descriptor.directories + change);
  operation.editSuperblock().freeInodes -= change;
}
