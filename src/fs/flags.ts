/**
 * The flags of chattr(1), with ext4's rules. FUSE has no way to tell the kernel of them, so every change asks here,
 * in its own step, whether it is allowed. Who may set a flag is the caller's to check.
 */
import { Errno } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { EXTENTS_FLAG, FileType, INDEX_FLAG } from '../ext4/inode.js';
import type { Inode } from './inode.js';
import type { AttributeChanges, SpaceRequest } from './types.js';

export enum Flag {
  SecureDeletion = 0x1,
  Undeletable = 0x2,
  Compressed = 0x4,
  Sync = 0x8,
  Immutable = 0x10,
  AppendOnly = 0x20,
  NoDump = 0x40,
  NoAtime = 0x80,
  NotCompressed = 0x400,
  JournalData = 0x4000,
  NoTailMerging = 0x8000,
  DirSync = 0x10000,
  TopDirectory = 0x20000,
  Dax = 0x2000000,
  InheritsProject = 0x20000000,
}

const GUARDS = Flag.Immutable | Flag.AppendOnly;
/** ext4 keeps these for programs that ask, and does nothing about them either. */
const IDLE = Flag.SecureDeletion | Flag.Undeletable | Flag.Compressed | Flag.NoTailMerging | Flag.Dax;
const OF_ANY_INODE = Flag.NoDump | Flag.NoAtime;
const OF_FILES = OF_ANY_INODE | GUARDS | IDLE | Flag.Sync | Flag.JournalData;
const OF_DIRECTORIES = OF_FILES | Flag.DirSync | Flag.TopDirectory | Flag.InheritsProject;
const NOT_INHERITED = GUARDS | Flag.TopDirectory;
/** chattr hands back what it was shown, so an attempt to change these is ignored. */
const ONLY_SHOWN = EXTENTS_FLAG | INDEX_FLAG | Flag.NotCompressed;

function settableOn({ type }: Inode): number {
  if (type === FileType.Directory) return OF_DIRECTORIES;
  return type === FileType.Regular ? OF_FILES : OF_ANY_INODE;
}

function refuseIf(inode: Inode, flags: number): void {
  if (inode.raw.flags & flags && protections.isOn('inode-flags')) throw new Errno('EPERM');
}

export function shownFlags(inode: Inode): number {
  return inode.raw.flags & (settableOn(inode) | ONLY_SHOWN);
}

export function setFlags(inode: Inode, given: number): void {
  const settable = settableOn(inode);
  const wanted = given & ~ONLY_SHOWN;
  const changed = wanted ^ (inode.raw.flags & settable);
  if (wanted & ~settable) throw new Errno('EOPNOTSUPP');
  // Data is journaled for a whole mount or not at all.
  if (wanted & changed & Flag.JournalData) throw new Errno('EOPNOTSUPP');
  if (wanted & Flag.Immutable && changed !== 0) refuseIf(inode, Flag.Immutable);
  inode.edit().flags ^= changed;
  inode.noteChanged();
}

export function inheritFlags(inode: Inode, parent: Inode): void {
  inode.edit().flags |= parent.raw.flags & settableOn(inode) & ~NOT_INHERITED;
}

/** Whether a change to the inode, or to the entries of a directory, must be durable before it is reported done. */
export function isSynchronous(inode: Inode): boolean {
  return (inode.raw.flags & (Flag.Sync | Flag.DirSync)) !== 0;
}

/** For adding to an inode: a new entry in a directory, or more space in a file. */
export function checkMayGrow(inode: Inode): void {
  refuseIf(inode, Flag.Immutable);
}

/** For any other change: to its names, its extended attributes, or what it already holds. */
export function checkMayAlter(inode: Inode): void {
  refuseIf(inode, GUARDS);
}

export type Opening = 'read' | 'append' | 'write';

/** Only so that a program hears of it early. Each change is checked for itself. */
export function checkOpen(inode: Inode, opening: Opening): void {
  if (opening === 'append') checkMayGrow(inode);
  else if (opening === 'write') checkMayAlter(inode);
}

/** `sizeBytes` counts all that has been written, wherever it is now. */
export function checkWrite(inode: Inode, { offsetBytes, sizeBytes }: { offsetBytes: number; sizeBytes: number }): void {
  if (offsetBytes === sizeBytes) checkMayGrow(inode);
  else checkMayAlter(inode);
}

export function checkSpaceChange(inode: Inode, action: SpaceRequest['action']): void {
  if (action === 'allocate') checkMayGrow(inode);
  else checkMayAlter(inode);
}

/** An append-only file may still be touched, and lose its setuid bit, as an append does to it. */
export function checkAttributeChanges(inode: Inode, changes: AttributeChanges): void {
  if (!(inode.raw.flags & GUARDS)) return;
  const { mode, uid, gid, sizeBytes, atime = 'now', mtime = 'now' } = changes;
  const setsValue = [mode, uid, gid, sizeBytes].some((value) => value !== undefined);
  if (setsValue || atime !== 'now' || mtime !== 'now') checkMayAlter(inode);
  else checkMayGrow(inode);
}
