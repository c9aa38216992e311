/** Changes to an inode's mode, owner, times and extended attributes. */
import { Errno } from '../base/errors.js';
import { encodeAcl } from '../ext4/acl.js';
import { PERMISSION_BITS, SETGID, SETUID } from '../ext4/inode.js';
import { joinName, MAX_XATTR_NAME_BYTES, splitName, type XattrName } from '../ext4/xattr.js';
import { followMode, isAcl, readAcl, setAcl } from './acls.js';
import { checkAttributeChanges, checkMayAlter } from './flags.js';
import type { Inode } from './inode.js';
import type { AttributeChanges, XattrFlags } from './types.js';
import { Xattrs } from './xattrs.js';

const GROUP_EXECUTE = 0o010;

export function dropPrivileges(inode: Inode, keepsGroup: (gid: number) => boolean): void {
  const { mode, gid } = inode.raw;
  if (inode.isDirectory || !(mode & (SETUID | SETGID))) return;
  // Without group execute, setgid grants nothing, and members of the group leave it be.
  const dropsSetgid = mode & SETGID && (mode & GROUP_EXECUTE || !keepsGroup(gid));
  inode.edit().mode = mode & ~(SETUID | (dropsSetgid ? SETGID : 0));
}

/** All but the size. */
export function changeAttributes(inode: Inode, changes: AttributeChanges): void {
  checkAttributeChanges(inode, changes);
  const { now } = inode.operation;
  const raw = inode.edit();
  if (changes.dropPrivileges) dropPrivileges(inode, changes.dropPrivileges);
  if (changes.uid !== undefined) raw.uid = changes.uid;
  if (changes.gid !== undefined) raw.gid = changes.gid;
  if (changes.mode !== undefined) {
    raw.mode = inode.type | (changes.mode & PERMISSION_BITS);
    followMode(inode);
  }
  if (changes.atime) raw.atime = changes.atime === 'now' ? now : changes.atime;
  if (changes.mtime) raw.mtime = changes.mtime === 'now' ? now : changes.mtime;
  raw.ctime = changes.ctime ?? now;
}

function parseName(name: Buffer): XattrName {
  const parsed = splitName(name);
  if (!parsed) throw new Errno('EOPNOTSUPP');
  if (parsed.suffix === '' && !isAcl(parsed.prefix)) throw new Errno('EINVAL');
  if (name.length > MAX_XATTR_NAME_BYTES) throw new Errno('ERANGE');
  return parsed;
}

/** Undefined when the inode has no such attribute. */
export function getXattr(inode: Inode, name: Buffer): Buffer | undefined {
  const parsed = parseName(name);
  if (!isAcl(parsed.prefix)) return new Xattrs(inode).get(parsed);
  const acl = readAcl(inode, parsed.prefix);
  return acl && encodeAcl(acl, 'public');
}

export function listXattrs(inode: Inode): Buffer[] {
  return new Xattrs(inode).all().flatMap((attribute) => joinName(attribute) ?? []);
}

/** Removes the attribute when `value` is undefined. */
export function setXattr(inode: Inode, name: Buffer, value: Buffer | undefined, flags: XattrFlags): void {
  checkMayAlter(inode);
  const parsed = parseName(name);
  const xattrs = new Xattrs(inode);
  const exists = xattrs.get(parsed) !== undefined;
  if (isAcl(parsed.prefix)) {
    if (!exists && !value) return;
    setAcl(inode, parsed.prefix, value, flags);
  } else {
    if (exists && flags.mustCreate) throw new Errno('EEXIST');
    if (!exists && (flags.mustReplace || !value)) throw new Errno('ENODATA');
    xattrs.set(parsed, value);
  }
  inode.noteChanged();
}
