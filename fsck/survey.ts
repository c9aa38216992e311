/** What one round of checking knows about the filesystem. Repairs go to a workspace in memory, never to the volume. */
import { BLOCK_BYTES } from '../src/base/blocks.js';
import type { Environment } from '../src/base/environment.js';
import { readBlocks } from '../src/device/block-device.js';
import type { Overlay } from '../src/device/overlay.js';
import type { Extent } from '../src/ext4/extent.js';
import type { Unsupported } from '../src/ext4/features.js';
import { Geometry } from '../src/ext4/geometry.js';
import { type Descriptor, descriptorIn } from '../src/ext4/group.js';
import { INODE_BYTES, InodeStruct, inodeBytes, inodeSeed, type RawInode, sealInode } from '../src/ext4/inode.js';
import { type Superblock, sealSuperblock } from '../src/ext4/superblock.js';
import type { Core } from '../src/fs/core.js';
import type { Findings } from './findings.js';
import { BlockSet, InodeNumbers } from './tables.js';

export interface DirectoryRecord {
  ino: number;
  seed: number;
  isIndexed: boolean;
  extents: Extent[];
  /** What its '..' says. */
  dotDot: number;
  /** The directory whose entry names it, and that entry's name. */
  parent: number;
  name: Buffer | undefined;
  subdirectories: number;
}

/** A repair that allocates blocks or edits directories. It runs once the bitmaps are right. */
export type Mend = (core: Core) => Promise<void>;

export class Survey {
  readonly geometry: Geometry;
  descriptorBlocks: Buffer[] = [];
  /** Superblocks, descriptors, bitmaps, inode tables and the journal. No file may have these. */
  readonly metadata: BlockSet;
  /** Every block in use, metadata included. */
  readonly claimed: BlockSet;
  /** For each inode in use, the type code that its entries should have. */
  readonly types = new InodeNumbers(Uint8Array);
  readonly links = new InodeNumbers(Uint16Array);
  readonly references = new InodeNumbers(Uint32Array);
  readonly directories = new Map<number, DirectoryRecord>();
  readonly orphans = new Set<number>();
  /** For each group, how far into its inode table the inodes are known to be in use or cleanly free. */
  readonly initialisedInodes: number[] = [];
  readonly mends: Mend[] = [];
  hasIndirectBlocks = false;
  /** What e2fsck would pass, but dcdfs cannot use. */
  unsupported: Unsupported | undefined;

  constructor(
    readonly workspace: Overlay,
    readonly superblock: Superblock,
    readonly findings: Findings,
    readonly environment: Environment,
  ) {
    this.geometry = new Geometry(superblock);
    this.metadata = new BlockSet(this.geometry);
    this.claimed = new BlockSet(this.geometry);
  }

  descriptor(group: number): Descriptor {
    const { geometry } = this;
    return descriptorIn(this.descriptorBlocks[Math.floor(group / geometry.descriptorsPerBlock)], group, geometry);
  }

  claimMetadata(start: number, count: number): void {
    this.metadata.add(start, count);
    this.claimed.add(start, count);
  }

  seedOf(ino: number, inode: RawInode): number {
    return inodeSeed(this.geometry.checksumSeed, ino, inode);
  }

  saveSuperblock(): Promise<void> {
    sealSuperblock(this.superblock);
    return this.workspace.write(0, this.superblock.data);
  }

  /** A copy, to be changed and then saved. */
  async readInode(ino: number): Promise<RawInode> {
    const { block, offset } = this.placeOf(ino);
    return InodeStruct.at(await readBlocks(this.workspace, block), offset);
  }

  /** An inode without a mode is saved as all zeros. */
  async saveInode(ino: number, inode: RawInode): Promise<void> {
    const { block, offset } = this.placeOf(ino);
    if (inode.mode === 0) inodeBytes(inode).fill(0);
    else sealInode(inode, this.seedOf(ino, inode));
    const data = await readBlocks(this.workspace, block);
    data.set(inodeBytes(inode), offset);
    await this.workspace.write(block, data);
  }

  async editInode(ino: number, edit: (inode: RawInode) => void): Promise<void> {
    const inode = await this.readInode(ino);
    edit(inode);
    await this.saveInode(ino, inode);
  }

  private placeOf(ino: number): { block: number; offset: number } {
    const { geometry } = this;
    const offsetBytes = ((ino - 1) % geometry.inodesPerGroup) * INODE_BYTES;
    const block = this.descriptor(geometry.groupOfInode(ino)).inodeTable + Math.floor(offsetBytes / BLOCK_BYTES);
    return { block, offset: offsetBytes % BLOCK_BYTES };
  }
}
