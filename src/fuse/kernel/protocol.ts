/** The FUSE wire protocol, as the kernel's `<linux/fuse.h>` defines it. */
import { i32, i64, nested, struct, u16, u32, u64 } from '../../base/struct.js';

export const MAJOR = 7;
export const MINOR = 39;
/** Linux 4.20. Older kernels cannot take large requests. */
export const OLDEST_MINOR = 28;
export const ROOT_NODE = 1;
export const MAX_WRITE_BYTES = 1024 * 1024;

export enum Opcode {
  Lookup = 1,
  Forget = 2,
  GetAttr = 3,
  SetAttr = 4,
  ReadLink = 5,
  Symlink = 6,
  Mknod = 8,
  Mkdir = 9,
  Unlink = 10,
  Rmdir = 11,
  Rename = 12,
  Link = 13,
  Open = 14,
  Read = 15,
  Write = 16,
  StatFs = 17,
  Release = 18,
  Fsync = 20,
  SetXattr = 21,
  GetXattr = 22,
  ListXattr = 23,
  RemoveXattr = 24,
  Init = 26,
  OpenDir = 27,
  ReadDir = 28,
  ReleaseDir = 29,
  FsyncDir = 30,
  Interrupt = 36,
  Destroy = 38,
  Ioctl = 39,
  BatchForget = 42,
  Fallocate = 43,
  ReadDirPlus = 44,
  Rename2 = 45,
  Lseek = 46,
  SyncFs = 50,
  TmpFile = 51,
  Statx = 52,
}

export enum Capability {
  AsyncRead = 1 << 0,
  ExportSupport = 1 << 4,
  BigWrites = 1 << 5,
  DontMask = 1 << 6,
  ReadDirPlus = 1 << 13,
  ReadDirPlusAuto = 1 << 14,
  AsyncDirectIo = 1 << 15,
  ParallelDirOps = 1 << 18,
  PosixAcl = 1 << 20,
  MaxPages = 1 << 22,
  CacheSymlinks = 1 << 23,
  KillPrivilegesV2 = 1 << 28,
  ExtendedSetXattr = 1 << 29,
}

export enum SetAttrField {
  Mode = 1 << 0,
  Uid = 1 << 1,
  Gid = 1 << 2,
  Size = 1 << 3,
  Atime = 1 << 4,
  Mtime = 1 << 5,
  Handle = 1 << 6,
  AtimeNow = 1 << 7,
  MtimeNow = 1 << 8,
  Ctime = 1 << 10,
  KillPrivileges = 1 << 11,
}

export const WRITE_FROM_CACHE = 1;
export const WRITE_KILLS_PRIVILEGES = 4;
export const OPEN_DIRECT_IO = 1;
export const OPEN_KEEP_CACHE = 2;
export const OPEN_PARALLEL_WRITES = 64;
export const NOTIFY_INVALIDATE_INODE = 2;

/** `unique` is copied to the reply in two halves, because it can pass 2^53. */
export const InHeader = struct(40, {
  lengthBytes: u32(0),
  opcode: u32(4),
  uniqueLow: u32(8),
  uniqueHigh: u32(12),
  node: u64(16),
  uid: u32(24),
  gid: u32(28),
  pid: u32(32),
});
export const OutHeader = struct(16, { lengthBytes: u32(0), error: i32(4), uniqueLow: u32(8), uniqueHigh: u32(12) });

const initFields = { major: u32(0), minor: u32(4), maxReadAheadBytes: u32(8), capabilities: u32(12) };
export const InitIn = struct(16, initFields);
export const InitOut = struct(64, {
  ...initFields,
  maxBackground: u16(16),
  congestionThreshold: u16(18),
  maxWriteBytes: u32(20),
  timeGranularityNs: u32(24),
  maxPages: u16(28),
});

export const Attr = struct(88, {
  ino: u64(0),
  sizeBytes: u64(8),
  sectors: u64(16),
  atimeSec: i64(24),
  mtimeSec: i64(32),
  ctimeSec: i64(40),
  atimeNsec: u32(48),
  mtimeNsec: u32(52),
  ctimeNsec: u32(56),
  mode: u32(60),
  links: u32(64),
  uid: u32(68),
  gid: u32(72),
  device: u32(76),
  blockBytes: u32(80),
});

/** An `Attr` follows each of these. */
export const EntryOut = struct(40, { node: u64(0), generation: u64(8), entryValidSec: u64(16), attrValidSec: u64(24) });
export const AttrOut = struct(16, { attrValidSec: u64(0) });

const StatxTime = struct(16, { sec: i64(0), nsec: u32(8) });
export const StatxOut = struct(288, {
  attrValidSec: u64(0),
  mask: u32(32),
  blockBytes: u32(36),
  links: u32(48),
  uid: u32(52),
  gid: u32(56),
  mode: u16(60),
  ino: u64(64),
  sizeBytes: u64(72),
  sectors: u64(80),
  atime: nested(96, StatxTime),
  birthTime: nested(112, StatxTime),
  ctime: nested(128, StatxTime),
  mtime: nested(144, StatxTime),
  deviceMajor: u32(160),
  deviceMinor: u32(164),
});

export const ForgetIn = struct(8, { lookups: u64(0) });
export const BatchForgetIn = struct(8, { count: u32(0) });
export const ForgetOne = struct(16, { node: u64(0), lookups: u64(8) });
export const SetAttrIn = struct(88, {
  valid: u32(0),
  sizeBytes: u64(16),
  atimeSec: i64(32),
  mtimeSec: i64(40),
  ctimeSec: i64(48),
  atimeNsec: u32(56),
  mtimeNsec: u32(60),
  ctimeNsec: u32(64),
  mode: u32(68),
  uid: u32(76),
  gid: u32(80),
});
export const MknodIn = struct(16, { mode: u32(0), device: u32(4), umask: u32(8) });
export const MkdirIn = struct(8, { mode: u32(0), umask: u32(4) });
export const CreateIn = struct(16, { mode: u32(4), umask: u32(8) });
export const RenameIn = struct(8, { newParent: u64(0) });
export const Rename2In = struct(16, { newParent: u64(0), flags: u32(8) });
export const LinkIn = struct(8, { node: u64(0) });
export const OpenOut = struct(16, { flags: u32(8) });
export const ReadIn = struct(40, { offset: u64(8), sizeBytes: u32(16), openFlags: u32(32) });
export const WriteIn = struct(40, { offsetBytes: u64(8), sizeBytes: u32(16), flags: u32(20), openFlags: u32(32) });
export const SizeOut = struct(8, { sizeBytes: u32(0) });
export const GetXattrIn = struct(8, { sizeBytes: u32(0) });
/** Without `ExtendedSetXattr` it ends after the first eight bytes. */
export const SetXattrIn = struct(16, { sizeBytes: u32(0), flags: u32(4), extendedFlags: u32(8) });
export const FallocateIn = struct(32, { offsetBytes: u64(8), lengthBytes: u64(16), mode: u32(24) });
export const LseekIn = struct(24, { offsetBytes: i64(8), whence: u32(16) });
export const LseekOut = struct(8, { offsetBytes: u64(0) });
export const StatFsOut = struct(80, {
  totalBlocks: u64(0),
  freeBlocks: u64(8),
  availableBlocks: u64(16),
  totalInodes: u64(24),
  freeInodes: u64(32),
  blockBytes: u32(40),
  nameBytes: u32(44),
  fragmentBytes: u32(48),
});
/** The name follows, padded to eight bytes. */
export const WireDirent = struct(24, { ino: u64(0), nextOffset: u64(8), nameBytes: u32(16), type: u32(20) });
export const InvalidateInode = struct(24, { node: u64(0), offsetBytes: i64(8), lengthBytes: i64(16) });
