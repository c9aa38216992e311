import type { Timestamp } from '../base/environment.js';

export interface Attributes {
  ino: number;
  generation: number;
  mode: number;
  links: number;
  uid: number;
  gid: number;
  /** In Linux's 32-bit encoding. */
  device: number;
  sizeBytes: number;
  sectors: number;
  atime: Timestamp;
  mtime: Timestamp;
  ctime: Timestamp;
  birthTime: Timestamp;
}

export interface NewInode {
  /** With the file type. */
  mode: number;
  uid: number;
  gid: number;
  umask?: number;
  device?: number;
  /** Of a symbolic link. */
  target?: Buffer;
}

export interface AttributeChanges {
  mode?: number;
  uid?: number;
  gid?: number;
  sizeBytes?: number;
  atime?: Timestamp | 'now';
  mtime?: Timestamp | 'now';
  ctime?: Timestamp;
  /** Clear setuid and setgid as an unprivileged change does. It says whether the caller may keep that group's setgid. */
  dropPrivileges?: (gid: number) => boolean;
}

export interface ReadOptions {
  /** As `O_NOATIME` asks. */
  keepsAtime?: boolean;
  /** The caller keeps the data, so it may later write a part of a block without reading again. */
  isCachedAbove?: boolean;
}

/** Who asks for a change. It decides only whether the change may use the blocks that are reserved for root. */
export interface Caller {
  uid: number;
  isInGroup(gid: number): boolean;
}

export interface WriteOptions {
  caller?: Caller;
  /** Clear setuid and setgid, as `dropPrivileges` of `AttributeChanges` does. */
  keepsGroup?: (gid: number) => boolean;
}

export type RenameMode = 'replace' | 'noReplace' | 'exchange' | 'whiteout';

export interface DirectoryEntry {
  name: Buffer;
  ino: number;
  /** The file type bits of a mode. */
  type: number;
  /** Where the listing goes on after this entry. It stays valid while entries come and go. */
  nextOffset: number;
}

export interface SpaceRequest {
  action: 'allocate' | 'zero' | 'punch';
  offsetBytes: number;
  lengthBytes: number;
  keepSize: boolean;
}

export interface XattrFlags {
  mustCreate?: boolean;
  mustReplace?: boolean;
  /** The caller is outside the file's group, so setting an ACL clears setgid. */
  dropSetgid?: boolean;
}

export interface Usage {
  totalBlocks: number;
  freeBlocks: number;
  availableBlocks: number;
  totalInodes: number;
  freeInodes: number;
}

export type AtimePolicy = 'relatime' | 'noatime' | 'strictatime';
