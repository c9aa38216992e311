/** Keeps an inode's POSIX ACLs and its mode in step. The kernel does the checking of access. */
import { Errno } from '../base/errors.js';
import { type AclEntry, AclTag, encodeAcl, parseAcl } from '../ext4/acl.js';
import { SETGID } from '../ext4/inode.js';
import { Prefix } from '../ext4/xattr.js';
import type { Inode } from './inode.js';
import type { XattrFlags } from './types.js';
import { Xattrs } from './xattrs.js';

export type AclKind = Prefix.AccessAcl | Prefix.DefaultAcl;

export function isAcl(prefix: Prefix): prefix is AclKind {
  return prefix === Prefix.AccessAcl || prefix === Prefix.DefaultAcl;
}

export function readAcl(inode: Inode, prefix: AclKind): AclEntry[] | undefined {
  const stored = new Xattrs(inode).get({ prefix, suffix: '' });
  const acl = stored && parseAcl(stored, 'stored');
  if (stored && !acl) throw inode.damage('has a damaged ACL');
  return acl?.length ? acl : undefined;
}

function writeAcl(inode: Inode, prefix: AclKind, acl: AclEntry[] | undefined): void {
  new Xattrs(inode).set({ prefix, suffix: '' }, acl?.length ? encodeAcl(acl, 'stored') : undefined);
}

/** The entries that the mode's three groups of bits stand for, each with its shift. */
function modeEntries(acl: AclEntry[]): [AclEntry, number][] {
  const tagged = (tag: AclTag): AclEntry | undefined => acl.find((entry) => entry.tag === tag);
  const entries = [tagged(AclTag.Other), tagged(AclTag.Mask) ?? tagged(AclTag.OwningGroup), tagged(AclTag.Owner)];
  return entries.map((entry, index) => {
    if (!entry) throw new Errno('EINVAL');
    return [entry, 3 * index];
  });
}

/** An ACL that says no more than the mode is not stored. */
function applyAccessAcl(inode: Inode, acl: AclEntry[]): void {
  const bits = modeEntries(acl).reduce((mode, [entry, shift]) => mode | ((entry.permissions & 7) << shift), 0);
  inode.edit().mode = (inode.raw.mode & ~0o777) | bits;
  writeAcl(inode, Prefix.AccessAcl, acl.length > 3 ? acl : undefined);
}

export function setAcl(inode: Inode, kind: AclKind, value: Buffer | undefined, { dropSetgid }: XattrFlags): void {
  const acl = value && parseAcl(value, 'public');
  if (value && !acl) throw new Errno('EINVAL');
  if (kind === Prefix.DefaultAcl && acl?.length && !inode.isDirectory) throw new Errno('EACCES');
  if (kind === Prefix.DefaultAcl || !acl?.length) {
    writeAcl(inode, kind, acl);
    return;
  }
  applyAccessAcl(inode, acl);
  if (dropSetgid) inode.raw.mode &= ~SETGID;
}

export function followMode(inode: Inode): void {
  const acl = readAcl(inode, Prefix.AccessAcl);
  if (!acl) return;
  for (const [entry, shift] of modeEntries(acl)) entry.permissions = (inode.raw.mode >> shift) & 7;
  writeAcl(inode, Prefix.AccessAcl, acl);
}

/** A parent's default ACL takes the place of the umask. */
export function inheritAcls(inode: Inode, parent: Inode, umask: number): void {
  const acl = readAcl(parent, Prefix.DefaultAcl);
  if (!acl) {
    inode.raw.mode &= ~(umask & 0o777);
    return;
  }
  if (inode.isDirectory) writeAcl(inode, Prefix.DefaultAcl, acl);
  for (const [entry, shift] of modeEntries(acl)) entry.permissions &= (inode.raw.mode >> shift) & 7;
  applyAccessAcl(inode, acl);
}
