/** Inodes, and the operation that loads and changes them. Neither may be kept after its step of the journal. */
import type { Run } from '../base/blocks.js';
import type { Environment, Timestamp } from '../base/environment.js';
import { Damage } from '../base/errors.js';
import { typeCodeOf } from '../ext4/dirent.js';
import { isMapRootSound } from '../ext4/extent.js';
import type { Geometry } from '../ext4/geometry.js';
import {
  FIRST_INODE,
  FileType,
  hasBlocks,
  INODE_BYTES,
  INODES_PER_BLOCK,
  InodeStruct,
  inodeSeed,
  isExtraSizeSound,
  isInodeSealed,
  MAX_FILE_BYTES,
  type RawInode,
  ROOT_INODE,
  SECTORS_PER_BLOCK,
  sealInode,
  typeOf,
} from '../ext4/inode.js';
import type { CachedBlock } from '../journal/cache.js';
import type { Step } from '../journal/step.js';
import type { HeldData } from './held-data.js';
import { Metadata, Role, roleFor } from './metadata.js';
import type { Attributes, Caller } from './types.js';
import type { XattrSharing } from './xattr-sharing.js';

/** Files of one directory have neighbouring inodes, and this many blocks take less time to read than one seek. */
const WINDOW_BLOCKS = 64;

const partOf = (ino: number): number => 1 << ((ino - 1) % INODES_PER_BLOCK);

/** A freed inode is all zeros, which needs no checksum. */
function sealIfInUse(raw: RawInode, ino: number, checksumSeed: number): void {
  if (raw.mode !== 0) sealInode(raw, inodeSeed(checksumSeed, ino, raw));
}

/** Free blocks that an allocation would like to have on each side, for what the file will get there later. */
export interface Room {
  beforeBlocks: number;
  afterBlocks: number;
}

/** What an operation needs of the state that outlives it. `Core` provides it. */
export interface Shared {
  readonly geometry: Geometry;
  readonly environment: Environment;
  readonly xattrSharing: XattrSharing;
  readonly held: HeldData;
  readonly blocks: {
    allocate(inode: Inode, wanted: number, goal?: number, room?: Room): Run;
    allocateIndexBlock(inode: Inode): number;
    free(inode: Inode, run: Run): void;
  };
  readonly inodes: {
    allocate(operation: Operation, parent: number, kind: { isDirectory: boolean }): Inode;
    free(inode: Inode): void;
  };
  readonly orphans: {
    has(ino: number): boolean;
    add(inode: Inode): void;
    remove(inode: Inode): void;
  };
}

/** The filesystem as one step of the journal sees it. */
export class Operation extends Metadata {
  /** It places held data, so the blocks that it takes are promised to it. */
  spendsPromise = false;
  private readonly inodes: Inode[] = [];
  private time: Timestamp | undefined;

  constructor(
    step: Step,
    readonly core: Shared,
    readonly caller?: Caller,
  ) {
    super(step, core.geometry);
  }

  get now(): Timestamp {
    this.time ??= this.core.environment.clock.wall();
    return this.time;
  }

  inode(ino: number): Inode {
    for (const inode of this.inodes) if (inode.ino === ino) return inode;
    return this.adopt(loadInode(this, ino));
  }

  adopt(inode: Inode): Inode {
    this.inodes.push(inode);
    return inode;
  }
}

export class Inode {
  readonly raw: RawInode;
  private isEdited = false;

  constructor(
    readonly operation: Operation,
    readonly ino: number,
    private readonly cached: CachedBlock,
  ) {
    this.raw = InodeStruct.at(cached.data, ((ino - 1) % INODES_PER_BLOCK) * INODE_BYTES);
  }

  get type(): FileType {
    return typeOf(this.raw.mode);
  }

  get isDirectory(): boolean {
    return this.type === FileType.Directory;
  }

  /** With the data that is held. `raw.sizeBytes` is the size that a crash would leave. */
  get sizeBytes(): number {
    return this.operation.core.held.files.get(this.ino)?.sizeBytes ?? this.raw.sizeBytes;
  }

  get seed(): number {
    return inodeSeed(this.operation.geometry.checksumSeed, this.ino, this.raw);
  }

  edit(): RawInode {
    if (!this.isEdited) {
      const { step, geometry } = this.operation;
      step.edit(this.cached, this.raw.base, this.raw.base + INODE_BYTES);
      step.sealLater(roleFor(Role.InodeTable, this.ino), sealIfInUse, this.raw, this.ino, geometry.checksumSeed);
      // Its checksum is behind until the transaction closes, so it must not be verified again.
      this.cached.checkedParts |= partOf(this.ino);
      this.isEdited = true;
    }
    return this.raw;
  }

  noteChanged(): void {
    this.edit().ctime = this.operation.now;
  }

  noteModified(): void {
    this.noteChanged();
    this.raw.mtime = this.operation.now;
  }

  chargeBlocks(count: number): void {
    this.edit().sectors = Math.max(0, this.raw.sectors + count * SECTORS_PER_BLOCK);
  }

  damage(what: string): Damage {
    return new Damage(`inode ${this.ino} ${what}`);
  }

  attributes(): Attributes {
    const { raw, type } = this;
    const held = this.operation.core.held.files.get(this.ino);
    return {
      ino: this.ino,
      generation: raw.generation,
      mode: raw.mode,
      links: raw.links,
      uid: raw.uid,
      gid: raw.gid,
      device: type === FileType.CharDevice || type === FileType.BlockDevice ? raw.device : 0,
      sizeBytes: held?.sizeBytes ?? raw.sizeBytes,
      sectors: raw.sectors + (held?.promisedBlocks ?? 0) * SECTORS_PER_BLOCK,
      atime: raw.atime,
      mtime: raw.mtime,
      ctime: raw.ctime,
      birthTime: raw.birthTime,
    };
  }
}

/** The block of the table that holds an inode, or undefined if that block has never been used. */
export function readTableBlock(operation: Operation, ino: number): CachedBlock | undefined {
  const { geometry, step } = operation;
  const { inodeTable, unusedInodes } = operation.descriptor(geometry.groupOfInode(ino));
  const index = tableIndexOf(operation, ino);
  const usedBlocks = Math.ceil((geometry.inodesPerGroup - unusedInodes) / INODES_PER_BLOCK);
  if (index >= usedBlocks) return undefined;
  const first = index - (index % WINDOW_BLOCKS);
  const cached = step.read(inodeTable + index, inodeTable + first, Math.min(WINDOW_BLOCKS, usedBlocks - first));
  if (cached.checkedAs !== Role.InodeTable) cached.checkedParts = 0;
  cached.checkedAs = Role.InodeTable;
  return cached;
}

export function tableIndexOf({ geometry }: Operation, ino: number): number {
  return Math.floor(((ino - 1) % geometry.inodesPerGroup) / INODES_PER_BLOCK);
}

function loadInode(operation: Operation, ino: number): Inode {
  const { geometry } = operation;
  if (ino > geometry.inodeCount || (ino < FIRST_INODE && ino !== ROOT_INODE)) {
    throw new Damage(`an entry names inode ${ino}, which cannot exist`);
  }
  const cached = readTableBlock(operation, ino);
  if (!cached) throw new Damage(`an entry names inode ${ino}, which is not in use`);
  const inode = new Inode(operation, ino, cached);
  const { raw } = inode;
  if (raw.mode === 0) throw inode.damage('is named by an entry, but is not in use');
  const part = partOf(ino);
  if (!(cached.checkedParts & part)) {
    const isSound =
      isInodeSealed(raw, inode.seed) &&
      isExtraSizeSound(raw) &&
      typeCodeOf(raw.mode) !== 0 &&
      raw.sizeBytes <= MAX_FILE_BYTES &&
      (raw.xattrBlock === 0 || geometry.holds(raw.xattrBlock, 1)) &&
      (!hasBlocks(raw) || isMapRootSound(raw, geometry));
    if (!isSound) throw inode.damage(`is damaged (block ${cached.block})`);
    cached.checkedParts |= part;
  }
  return inode;
}
