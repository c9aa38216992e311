/** The filesystem as one step of the journal sees it. Nothing obtained from it may be kept after the step. */
import type { Timestamp } from '../base/environment.js';
import { Damage } from '../base/errors.js';
import type { Geometry } from '../ext4/geometry.js';
import {
  DESCRIPTORS_PER_BLOCK,
  type Descriptor,
  descriptorCrc,
  descriptorIn,
  isDescriptorSound,
} from '../ext4/group.js';
import { SUPERBLOCK_OFFSET, type Superblock, SuperblockStruct, sealSuperblock } from '../ext4/superblock.js';
import type { CachedBlock } from '../journal/cache.js';
import type { Step } from '../journal/step.js';
import type { Core } from './core.js';
import { type Inode, loadInode } from './inode.js';

/** What a block has been verified as. A block of a file adds its inode, because its checksum depends on that. */
export enum Role {
  Descriptors = 1,
  BlockBitmap,
  InodeBitmap,
  InodeTable,
  Xattrs,
  Extents,
  Leaf,
  IndexRoot,
  IndexInterior,
}

export function roleFor(role: Role, owner: number): number {
  return owner * 16 + role;
}

export class Operation {
  readonly geometry: Geometry;
  private readonly inodes: Inode[] = [];
  private readonly editedGroups: number[] = [];
  private time: Timestamp | undefined;

  constructor(
    readonly step: Step,
    readonly core: Core,
  ) {
    this.geometry = core.geometry;
  }

  get now(): Timestamp {
    this.time ??= this.core.environment.clock.wall();
    return this.time;
  }

  /** Verifies a block the first time that it is used in a role. */
  verified(cached: CachedBlock, role: number, isSound: (data: Buffer) => boolean, what: () => string): CachedBlock {
    if (cached.checkedAs !== role) {
      if (!isSound(cached.data)) throw new Damage(`${what()} is damaged (block ${cached.block})`);
      cached.checkedAs = role;
      cached.checkedParts = 0;
    }
    return cached;
  }

  create(block: number, role: number): CachedBlock {
    const cached = this.step.create(block);
    cached.checkedAs = role;
    return cached;
  }

  get superblock(): Superblock {
    return SuperblockStruct.at(this.step.read(0).data, SUPERBLOCK_OFFSET);
  }

  editSuperblock(): Superblock {
    const { superblock } = this;
    this.step.edit(this.step.read(0), () => sealSuperblock(superblock));
    return superblock;
  }

  descriptor(group: number): Descriptor {
    return descriptorIn(this.descriptorBlock(group).data, group);
  }

  editDescriptor(group: number): Descriptor {
    const cached = this.descriptorBlock(group);
    const descriptor = descriptorIn(cached.data, group);
    if (!this.editedGroups.includes(group)) {
      this.step.edit(cached);
      this.editedGroups.push(group);
      this.step.atEnd(() => {
        descriptor.checksum = descriptorCrc(descriptor, group, this.geometry);
      });
    }
    return descriptor;
  }

  inode(ino: number): Inode {
    return this.inodes.find((inode) => inode.ino === ino) ?? this.adopt(loadInode(this, ino));
  }

  adopt(inode: Inode): Inode {
    this.inodes.push(inode);
    return inode;
  }

  private descriptorBlock(group: number): CachedBlock {
    const { geometry } = this;
    const index = Math.floor(group / DESCRIPTORS_PER_BLOCK);
    const cached = this.step.read(
      geometry.descriptorBlock(index),
      Math.max(1, Math.min(32, geometry.leadingDescriptorBlocks - index)),
    );
    if (cached.checkedAs === Role.Descriptors) return cached;
    const first = index * DESCRIPTORS_PER_BLOCK;
    for (let other = first; other < Math.min(first + DESCRIPTORS_PER_BLOCK, geometry.groupCount); other++) {
      if (!isDescriptorSound(descriptorIn(cached.data, other), other, geometry)) {
        throw new Damage(`the descriptor of group ${other} is damaged (block ${cached.block})`);
      }
    }
    cached.checkedAs = Role.Descriptors;
    return cached;
  }
}
