/** The rules for an inode's own fields. */

import { parseAcl } from '../src/ext4/acl.js';
import { ExtentNode } from '../src/ext4/extent.js';
import {
  EXTENTS_FLAG,
  EXTRA_INODE_BYTES,
  FileType,
  hasBlocks,
  INDEX_FLAG,
  isExtraSizeSound,
  isInlineSymlink,
  type RawInode,
  typeOf,
} from '../src/ext4/inode.js';
import {
  joinName,
  MAX_XATTR_NAME_BYTES,
  Prefix,
  readInodeXattrs,
  writeInodeXattrs,
  type Xattr,
} from '../src/ext4/xattr.js';
import type { Risk } from './findings.js';

/** What chattr can set without a feature that dcdfs lacks: s, u, c, S, i, a, d, A, m, j, t, D, T, C, x and P. */
const USER_FLAGS = 0x2283_c4ff;
/** Flags that older kernels set, and that mean nothing now: two of compression, and one for blocks past the end. */
const OBSOLETE_FLAGS = 0x40_0300;
const IMMUTABLE_OR_APPEND = 0x30;

export type Report = (risk: Risk, what: string, repair: string) => void;

export function areLesserFieldsSound(inode: RawInode): boolean {
  return isExtraSizeSound(inode) && inode.fragmentAddress === 0 && readInodeXattrs(inode)?.length === 0;
}

/** An attribute must have a name that a call can give, and an ACL that cannot be parsed would make its file unreadable. */
export function isUsable(attribute: Xattr): boolean {
  const { prefix, suffix, value } = attribute;
  if (prefix === Prefix.AccessAcl || prefix === Prefix.DefaultAcl)
    return suffix === '' && parseAcl(value, 'stored') !== undefined;
  const name = joinName(attribute);
  // A prefix that dcdfs does not know may be another system's, and stays. 0 is nobody's.
  return name ? suffix !== '' && name.length <= MAX_XATTR_NAME_BYTES : prefix > 0;
}

function allowedFlags(inode: RawInode): number {
  const type = typeOf(inode.mode);
  if (type === FileType.Directory) return USER_FLAGS | EXTENTS_FLAG | INDEX_FLAG;
  if (type === FileType.Regular) return USER_FLAGS | EXTENTS_FLAG;
  return (USER_FLAGS & ~IMMUTABLE_OR_APPEND) | (hasBlocks(inode) ? EXTENTS_FLAG : 0);
}

/** A short link's length is that of the text in its inode. Returns false for one that has no text left. */
function checkInlineSymlink(inode: RawInode, report: Report): boolean {
  const holdsTree = ExtentNode.rootOf(inode).hasSoundHeader();
  if (holdsTree && isInlineSymlink(inode)) return false;
  if (holdsTree || (!isInlineSymlink(inode) && inode.sectors > 8 * Number(inode.xattrBlock !== 0))) return true;
  const length = inode.root.indexOf(0);
  if (length === inode.sizeBytes || length <= 0) return length > 0;
  report('lossy', "the symbolic link's length is wrong", 'take the length of its text');
  inode.sizeBytes = length;
  return true;
}

/** Repairs in place. Returns false if the inode is beyond repair. */
export function checkFields(inode: RawInode, isOrphan: boolean, report: Report): boolean {
  const type = typeOf(inode.mode);
  if (!isExtraSizeSound(inode)) {
    report('unsafe', 'its extra size is impossible', 'reset it');
    inode.extraBytes = EXTRA_INODE_BYTES;
  }
  const attributes = readInodeXattrs(inode);
  if (!attributes?.every(isUsable)) {
    report('lossy', 'the extended attributes in its inode are damaged', 'drop them');
    writeInodeXattrs(inode, attributes?.filter(isUsable) ?? []);
  }
  if (type === FileType.Symlink && !checkInlineSymlink(inode, report)) return false;
  if (inode.flags & ~allowedFlags(inode) & ~OBSOLETE_FLAGS) {
    report('unsafe', 'it has flags that it cannot have', 'clear them');
    inode.flags &= allowedFlags(inode);
  }
  if (inode.fragmentAddress !== 0 || (inode.dtime !== 0 && !isOrphan)) {
    report('safe', 'it is in use, but has a deletion time or a fragment', 'clear that');
    inode.fragmentAddress = 0;
    if (!isOrphan) inode.dtime = 0;
  }
  if (type !== FileType.Symlink && !hasBlocks(inode) && inode.sizeBytes !== 0) {
    report('unsafe', 'it is a special file with a size', 'set that to 0');
    inode.sizeBytes = 0;
  }
  return true;
}
