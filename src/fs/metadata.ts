/** The superblock, the descriptors and the bitmaps as one step of the journal sees them: verified, and sealed again. */
import { Damage } from '../base/errors.js';
import type { Geometry } from '../ext4/geometry.js';
import { bitmapCrc, type Descriptor, descriptorIn, isDescriptorSound, sealDescriptor } from '../ext4/group.js';
import { SUPERBLOCK_OFFSET, type Superblock, SuperblockStruct, sealSuperblock } from '../ext4/superblock.js';
import type { CachedBlock } from '../journal/cache.js';
import type { Step } from '../journal/step.js';

/**
 * What a block has been verified as. A block of a file adds its inode, because its checksum depends on that.
 * A role and its owner's or its block's number also make the key for sealing.
 */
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

function sealBitmap(role: Role, bitmap: Buffer, descriptor: Descriptor, group: number, geometry: Geometry): void {
  if (role === Role.BlockBitmap) descriptor.blockBitmapChecksum = bitmapCrc(bitmap, geometry.blocksPerGroup, geometry);
  else descriptor.inodeBitmapChecksum = bitmapCrc(bitmap, geometry.inodesPerGroup, geometry);
  sealDescriptor(descriptor, group, geometry);
}

export class Metadata {
  constructor(
    readonly step: Step,
    readonly geometry: Geometry,
  ) {}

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
    this.step.edit(this.step.read(0), SUPERBLOCK_OFFSET, SUPERBLOCK_OFFSET + SuperblockStruct.sizeBytes);
    this.step.sealLater(0, sealSuperblock, superblock);
    return superblock;
  }

  descriptor(group: number): Descriptor {
    return descriptorIn(this.descriptorBlock(group).data, group, this.geometry);
  }

  editDescriptor(group: number): Descriptor {
    const cached = this.descriptorBlock(group);
    const descriptor = descriptorIn(cached.data, group, this.geometry);
    this.step.edit(cached, descriptor.base, descriptor.base + this.geometry.descriptorBytes);
    this.step.sealLater(roleFor(Role.Descriptors, group), sealDescriptor, descriptor, group, this.geometry);
    return descriptor;
  }

  /** Call before changing bits of one of a group's bitmaps. Its checksum lies in the descriptor. */
  editBitmap(
    role: Role.BlockBitmap | Role.InodeBitmap,
    group: number,
    cached: CachedBlock,
    fromBit: number,
    toBit: number,
  ): Descriptor {
    const descriptor = this.editDescriptor(group);
    this.step.edit(cached, fromBit >>> 3, (toBit + 7) >>> 3);
    this.step.sealLater(roleFor(role, group), sealBitmap, role, cached.data, descriptor, group, this.geometry);
    return descriptor;
  }

  private descriptorBlock(group: number): CachedBlock {
    const { geometry } = this;
    const index = Math.floor(group / geometry.descriptorsPerBlock);
    const block = geometry.descriptorBlock(index);
    const cached = this.step.read(block, block, Math.max(1, Math.min(64, geometry.leadingDescriptorBlocks - index)));
    if (cached.checkedAs === Role.Descriptors) return cached;
    const first = index * geometry.descriptorsPerBlock;
    for (let other = first; other < Math.min(first + geometry.descriptorsPerBlock, geometry.groupCount); other++) {
      if (!isDescriptorSound(descriptorIn(cached.data, other, geometry), other, geometry)) {
        throw new Damage(`the descriptor of group ${other} is damaged (block ${cached.block})`);
      }
    }
    cached.checkedAs = Role.Descriptors;
    return cached;
  }
}
