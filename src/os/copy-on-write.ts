/** What can be told, and changed, of how a host filesystem writes to an image. */
import fs from 'node:fs';
import { c } from './libc.js';

/** By the magic number that statfs gives. */
const COPYING_HOSTS = new Map([
  [0x9123683e, 'btrfs'],
  [0x2fc12fc1, 'ZFS'],
  [0xca451a4e, 'bcachefs'],
  [0xf2f52010, 'F2FS'],
  [0x3434, 'NILFS'],
]);

const FS_IOC_GETFLAGS = 0x80086601;
const FS_IOC_SETFLAGS = 0x40086602;
const FS_NOCOW_FL = 0x800000;
const FS_IOC_FIEMAP = 0xc020660b;
const FIEMAP_BYTES = 32;
const EXTENT_BYTES = 56;
const EXTENTS_AT_ONCE = 512;
const EXTENT_LAST = 0x1;
const EXTENT_MERGED = 0x1000;

const hostStatOf = (fd: number): fs.StatsFs => fs.statfsSync(`/proc/self/fd/${fd}`);

/** The name of the filesystem that an image lies on, if that one writes each change to a new place. */
export function copyingHostOf(fd: number): string | undefined {
  return fs.fstatSync(fd).isFile() ? COPYING_HOSTS.get(hostStatOf(fd).type >>> 0) : undefined;
}

export function freeBytesOnHost(fd: number): number {
  const { bavail, bsize } = hostStatOf(fd);
  return bavail * bsize;
}

function flagsOf(fd: number): number {
  const flags = new Int32Array(2);
  return c.ioctlWithPointer()(fd, FS_IOC_GETFLAGS, flags) === 0 ? flags[0] : 0;
}

/** As `chattr +C`, which works only on an empty file. Returns whether it did. */
export function forbidCopying(fd: number): boolean {
  c.ioctlWithPointer()(fd, FS_IOC_SETFLAGS, Int32Array.of(flagsOf(fd) | FS_NOCOW_FL, 0));
  return (flagsOf(fd) & FS_NOCOW_FL) !== 0;
}

function* extentsOf(fd: number): Generator<{ startBytes: number; lengthBytes: number; flags: number }> {
  const map = Buffer.alloc(FIEMAP_BYTES + EXTENTS_AT_ONCE * EXTENT_BYTES);
  for (let fromBytes = 0; ; ) {
    map.writeBigUInt64LE(BigInt(fromBytes), 0);
    map.writeBigUInt64LE(2n ** 62n, 8);
    map.writeUInt32LE(EXTENTS_AT_ONCE, 24);
    const count = c.ioctlWithPointer()(fd, FS_IOC_FIEMAP, map) === 0 ? map.readUInt32LE(20) : 0;
    if (count === 0) return;
    for (let index = 0; index < count; index++) {
      const extent = map.subarray(FIEMAP_BYTES + index * EXTENT_BYTES);
      const startBytes = Number(extent.readBigUInt64LE(0));
      const lengthBytes = Number(extent.readBigUInt64LE(16));
      fromBytes = startBytes + lengthBytes;
      yield { startBytes, lengthBytes, flags: extent.readUInt32LE(40) };
    }
  }
}

/** Whether every write goes where the old bytes were: no copying, no hole, nothing unwritten, nothing in a snapshot. */
export function isWrittenInPlace(fd: number): boolean {
  if ((flagsOf(fd) & FS_NOCOW_FL) === 0) return false;
  let coveredBytes = 0;
  for (const { startBytes, lengthBytes, flags } of extentsOf(fd)) {
    if (startBytes !== coveredBytes || (flags & ~(EXTENT_LAST | EXTENT_MERGED)) !== 0) return false;
    coveredBytes += lengthBytes;
  }
  return coveredBytes >= fs.fstatSync(fd).size;
}
