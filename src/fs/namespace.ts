/** Making, linking, unlinking and renaming. Each function is one step, so it happens whole or not at all. */
import { BLOCK_BYTES } from '../base/blocks.js';
import { Errno, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { isDotName, MAX_NAME_BYTES, typeCodeOf } from '../ext4/dirent.js';
import { ExtentNode } from '../ext4/extent.js';
import {
  EXTENTS_FLAG,
  FileType,
  hasBlocks,
  INDEX_FLAG,
  isInlineSymlink,
  MAX_LINKS,
  PERMISSION_BITS,
  ROOT_INODE,
  SETGID,
  typeOf,
} from '../ext4/inode.js';
import { inheritAcls } from './acls.js';
import { blockMapOf } from './block-map.js';
import { Directory, type Found, type ScanProgress } from './directory.js';
import { checkMayAlter, checkMayGrow, inheritFlags } from './flags.js';
import type { Inode, Operation } from './inode.js';
import { isInodeInUse } from './inode-allocator.js';
import type { NewInode, RenameMode } from './types.js';

/** A name in a directory. */
export interface Place {
  parent: number;
  name: Buffer;
}

/** Deeper than this, the chain of parents is taken to be a loop. */
const MAX_ANCESTORS = 2 ** 16;
const SLASH = 0x2f;

function hasSeparator(name: Buffer): boolean {
  for (let at = 0; at < name.length; at++) if (name[at] === SLASH || name[at] === 0) return true;
  return false;
}

/** A place, with what it holds now. */
class ResolvedPlace {
  readonly directory: Directory;
  readonly found: Found | undefined;
  readonly inode: Inode | undefined;

  constructor(
    operation: Operation,
    private readonly place: Place,
  ) {
    const { parent, name } = place;
    this.directory = new Directory(operation.inode(parent));
    if (name.length > MAX_NAME_BYTES) throw new Errno('ENAMETOOLONG');
    if (name.length === 0 || isDotName(name) || hasSeparator(name)) throw new Errno('EINVAL');
    if (this.directory.inode.raw.links === 0) throw new Errno('ENOENT');
    this.found = this.directory.find(name);
    this.inode = this.found && operation.inode(this.found.dirent.ino);
    if (this.inode && (this.inode.raw.links === 0 || this.inode.ino === parent || this.inode.ino === ROOT_INODE)) {
      throw this.inode.damage(`cannot be an entry of directory ${parent}`);
    }
  }

  existing(): Inode {
    if (!this.inode) throw new Errno('ENOENT');
    return this.inode;
  }

  vacant(): this {
    if (this.inode) throw new Errno('EEXIST');
    return this;
  }

  /** Whether flags allow the name to be made, or to lose the inode that it means. */
  checkMayChange(): void {
    if (!this.inode) {
      checkMayGrow(this.directory.inode);
      return;
    }
    checkMayAlter(this.directory.inode);
    checkMayAlter(this.inode);
  }

  /** Makes the name mean `inode`, or nothing. It keeps the directory's link count right, and not the inode's. */
  point(inode: Inode | undefined): void {
    const { directory, found } = this;
    if (!inode) directory.remove(found as Found);
    else if (found) directory.retarget(found, inode.ino, typeCodeOf(inode.raw.mode));
    else directory.add({ name: this.place.name, ino: inode.ino, typeCode: typeCodeOf(inode.raw.mode) });
    directory.inode.noteModified();
    const gained = inode?.isDirectory ? 1 : 0;
    const lost = this.inode?.isDirectory ? 1 : 0;
    countSubdirectories(directory.inode, gained - lost);
  }
}

/** Past the limit, an indexed directory's link count becomes 1, which means "many". */
function countSubdirectories(directory: Inode, change: number): void {
  const raw = directory.edit();
  if (raw.links === 1 || change === 0) return;
  if (raw.links + change <= MAX_LINKS) raw.links = Math.max(2, raw.links + change);
  else if (raw.flags & INDEX_FLAG && directory.operation.geometry.hasUncountedLinks) raw.links = 1;
  else throw new Errno('EMLINK');
}

function dropLink(inode: Inode): void {
  invariant(inode.raw.links > 0, 'an inode that loses a name has a link');
  inode.edit().links = inode.isDirectory ? 0 : inode.raw.links - 1;
  inode.noteChanged();
  if (inode.raw.links === 0) inode.operation.core.orphans.add(inode);
}

/** It has no links yet. */
export function newInode(parent: Inode, { mode, uid, gid, umask = 0, device = 0, target }: NewInode): Inode {
  const { operation } = parent;
  const type = typeOf(mode);
  if (typeCodeOf(mode) === 0 || (type === FileType.Symlink && !target?.length)) throw new Errno('EINVAL');
  if (target && target.length >= BLOCK_BYTES) throw new Errno('ENAMETOOLONG');
  const inode = operation.core.inodes.allocate(operation, parent.ino, { isDirectory: type === FileType.Directory });
  const { raw } = inode;
  raw.mode = type | (mode & PERMISSION_BITS);
  raw.uid = uid;
  raw.gid = gid;
  if (parent.raw.mode & SETGID) {
    raw.gid = parent.raw.gid;
    if (inode.isDirectory) raw.mode |= SETGID;
  }
  raw.atime = raw.mtime = raw.ctime = raw.birthTime = operation.now;
  raw.sizeBytes = target?.length ?? 0;
  if (hasBlocks(raw)) {
    raw.flags = EXTENTS_FLAG;
    ExtentNode.rootOf(raw).reset(0);
  }
  inheritFlags(inode, parent);
  if (type === FileType.CharDevice || type === FileType.BlockDevice) raw.device = device;
  if (type === FileType.Directory) new Directory(inode).initialise(parent.ino);
  if (target) storeTarget(inode, target);
  else inheritAcls(inode, parent, umask);
  return inode;
}

function storeTarget(symlink: Inode, target: Buffer): void {
  if (isInlineSymlink(symlink.raw)) {
    symlink.raw.root = target;
    return;
  }
  const { physical } = blockMapOf(symlink).fill(0, 1, false);
  symlink.operation.step.create(physical).data.set(target);
}

/** Opening a file handle looks up "." in any number that was once an inode's, and then "..", to find its path. */
export function lookUp(operation: Operation, place: Place): Inode | undefined {
  if (!isDotName(place.name)) return new ResolvedPlace(operation, place).inode;
  if (protections.isOn('handle-is-in-use') && !isInodeInUse(operation, place.parent)) return undefined;
  const inode = operation.inode(place.parent);
  if (inode.raw.links === 0) return undefined;
  return place.name.length === 1 ? inode : operation.inode(new Directory(inode).parent);
}

export function readLink(inode: Inode): Buffer {
  const { raw, operation } = inode;
  if (inode.type !== FileType.Symlink) throw new Errno('EINVAL');
  if (isInlineSymlink(raw)) return Buffer.from(raw.root.subarray(0, raw.sizeBytes));
  const extent = blockMapOf(inode).at(0);
  if (!extent || raw.sizeBytes >= BLOCK_BYTES) throw inode.damage('is a damaged symbolic link');
  return Buffer.from(operation.step.read(extent.physical).data.subarray(0, raw.sizeBytes));
}

export function create(operation: Operation, place: Place, spec: NewInode): Inode {
  const resolved = new ResolvedPlace(operation, place).vacant();
  resolved.checkMayChange();
  const inode = newInode(resolved.directory.inode, spec);
  inode.raw.links = inode.isDirectory ? 2 : 1;
  resolved.point(inode);
  return inode;
}

/** A file without a name, which is an orphan until it is linked. */
export function createUnnamed(operation: Operation, parent: number, spec: NewInode): Inode {
  const directory = new Directory(operation.inode(parent));
  checkMayGrow(directory.inode);
  const inode = newInode(directory.inode, spec);
  operation.core.orphans.add(inode);
  return inode;
}

export function link(operation: Operation, ino: number, place: Place): Inode {
  const inode = operation.inode(ino);
  const resolved = new ResolvedPlace(operation, place).vacant();
  resolved.checkMayChange();
  checkMayAlter(inode);
  if (inode.isDirectory) throw new Errno('EPERM');
  if (inode.raw.links >= MAX_LINKS) throw new Errno('EMLINK');
  resolved.point(inode);
  if (inode.raw.links === 0) operation.core.orphans.remove(inode);
  inode.edit().links++;
  inode.noteChanged();
  return inode;
}

function checkRemovable(inode: Inode, { asDirectory }: { asDirectory: boolean }, progress: ScanProgress): void {
  if (inode.isDirectory !== asDirectory) throw new Errno(asDirectory ? 'ENOTDIR' : 'EISDIR');
  if (asDirectory && !new Directory(inode).isEmpty(progress)) throw new Errno('ENOTEMPTY');
}

/** Returns the inode that lost a name. */
export function remove(operation: Operation, place: Place, asDirectory: boolean, progress: ScanProgress): Inode {
  const resolved = new ResolvedPlace(operation, place);
  const inode = resolved.existing();
  resolved.checkMayChange();
  checkRemovable(inode, { asDirectory }, progress);
  resolved.point(undefined);
  dropLink(inode);
  return inode;
}

/** Returns the inode's number if it is a directory that got a new parent. */
function moveInto(inode: Inode, from: number, to: number): number[] {
  inode.noteChanged();
  if (!inode.isDirectory || from === to) return [];
  for (let ancestor = to, depth = 0; ancestor !== ROOT_INODE; depth++) {
    if (ancestor === inode.ino) throw new Errno('EINVAL');
    if (depth === MAX_ANCESTORS) throw inode.damage('would move into a loop of directories');
    ancestor = new Directory(inode.operation.inode(ancestor)).parent;
  }
  new Directory(inode).parent = to;
  return [inode.ino];
}

/** What overlayfs leaves in place of a name that a lower layer still has. */
function newWhiteout(parent: Inode, owner: { uid: number; gid: number }): Inode {
  const whiteout = newInode(parent, { mode: FileType.CharDevice, ...owner });
  whiteout.raw.links = 1;
  return whiteout;
}

export interface Rename {
  from: Place;
  to: Place;
  mode: RenameMode;
  /** Owns the whiteout. */
  uid?: number;
  gid?: number;
}

export interface Renamed {
  /** The inode that lost its name to the one that moved. */
  replaced?: number;
  /** The directories whose ".." has changed. */
  reparented: number[];
}

export function rename(operation: Operation, request: Rename, progress: ScanProgress): Renamed {
  const { from, to, mode, uid = 0, gid = 0 } = request;
  const origin = new ResolvedPlace(operation, from);
  const moved = origin.existing();
  const target = new ResolvedPlace(operation, to);
  const other = mode === 'exchange' ? target.existing() : target.inode;
  if (mode === 'noReplace') target.vacant();
  if (other === moved) return { reparented: [] };
  origin.checkMayChange();
  target.checkMayChange();
  const reparented = moveInto(moved, from.parent, to.parent);
  if (other && mode === 'exchange') reparented.push(...moveInto(other, to.parent, from.parent));
  else if (other) checkRemovable(other, { asDirectory: moved.isDirectory }, progress);
  target.point(moved);

  // Adding the new name may have split a leaf and moved the old one, so it is looked up again.
  const source = new ResolvedPlace(operation, from);
  if (mode === 'exchange') {
    source.point(other);
    return { reparented };
  }
  source.point(mode === 'whiteout' ? newWhiteout(source.directory.inode, { uid, gid }) : undefined);
  if (other) dropLink(other);
  return { replaced: other?.ino, reparented };
}
