/** Space and locks of open files and block devices. */
import fs from 'node:fs';
import { dirname } from 'node:path';
import { c, checked, inBackground, lastError } from './libc.js';

const STAT_BLOCK_BYTES = 512;
const SEEK_END = 2;
const SEEK_DATA = 3;
const SEEK_HOLE = 4;
const PUNCH_HOLE_KEEP_SIZE = 3;
const BLKDISCARD = 0x1277;
const LOCK_SH = 1;
const LOCK_EX = 2;
const LOCK_NB = 4;
const LOCK_UN = 8;
const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
const F_RDLCK = 0;
const F_WRLCK = 1;
const F_UNLCK = 2;

export function sizeOfFile(fd: number): number {
  return checked(Number(c.lseek()(fd, 0, SEEK_END)));
}

/** Makes a file's name durable. */
export function syncFolderOf(file: string): void {
  const fd = fs.openSync(dirname(file), 'r');
  try {
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** The next stretch at or after `fromBytes` that may hold data. Where the host cannot tell, that is all the rest. */
export function nextData(fd: number, fromBytes: number): [number, number] | undefined {
  const startBytes = Number(c.lseek()(fd, fromBytes, SEEK_DATA));
  if (startBytes >= 0) return [startBytes, checked(Number(c.lseek()(fd, startBytes, SEEK_HOLE)))];
  return lastError().code === 'ENXIO' ? undefined : [fromBytes, sizeOfFile(fd)];
}

export function allocateRange(fd: number, offsetBytes: number, lengthBytes: number): Promise<void> {
  return inBackground(c.fallocate(), fd, 0, offsetBytes, lengthBytes);
}

export function isFullyAllocated(fd: number): boolean {
  const stat = fs.fstatSync(fd);
  return stat.isFile() && stat.size > 0 && stat.blocks * STAT_BLOCK_BYTES >= stat.size;
}

export function punchRange(fd: number, offsetBytes: number, lengthBytes: number): Promise<void> {
  return inBackground(c.fallocate(), fd, PUNCH_HOLE_KEEP_SIZE, offsetBytes, lengthBytes);
}

export function discardRange(fd: number, offsetBytes: number, lengthBytes: number): Promise<void> {
  const span = BigUint64Array.of(BigInt(offsetBytes), BigInt(lengthBytes));
  return inBackground(c.ioctlWithPointer(), fd, BLKDISCARD, span);
}

/** Syncs the whole filesystem that holds a file. */
export async function syncFilesystem(file: string): Promise<void> {
  const handle = await fs.promises.open(file, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
  await inBackground(c.syncfs(), handle.fd).finally(() => handle.close());
}

/** Returns false when someone else holds the lock. */
export function tryLock(fd: number, { shared }: { shared: boolean }): boolean {
  if (c.flock()(fd, (shared ? LOCK_SH : LOCK_EX) | LOCK_NB) === 0) return true;
  const error = lastError();
  if (error.code === 'EAGAIN') return false;
  throw error;
}

/** Gives up what `tryLock` and `tryLockPart` took. */
export function unlock(fd: number, partAtBytes?: number): void {
  c.flock()(fd, LOCK_UN);
  if (partAtBytes !== undefined) c.fcntl()(fd, F_OFD_SETLK, 'void *', byteLock(F_UNLCK, partAtBytes + 1));
}

/** A `struct flock` for one byte. */
function byteLock(type: number, offsetBytes: number): Buffer {
  const lock = Buffer.alloc(32);
  lock.writeInt16LE(type, 0);
  lock.writeBigInt64LE(BigInt(offsetBytes), 8);
  lock.writeBigInt64LE(1n, 16);
  return lock;
}

/** Like `tryLock`, for the part of a file that starts at `offsetBytes`. The part's second byte stands for it. */
export function tryLockPart(fd: number, offsetBytes: number, { shared }: { shared: boolean }): boolean {
  const lock = byteLock(shared ? F_RDLCK : F_WRLCK, offsetBytes + 1);
  return c.fcntl()(fd, F_OFD_SETLK, 'void *', lock) === 0 || lastError().code !== 'EAGAIN';
}

/** Raises a flag that other openers of the file can see, and that falls when this descriptor closes. */
export function raiseFileFlag(fd: number): void {
  c.fcntl()(fd, F_OFD_SETLK, 'void *', byteLock(F_RDLCK, 0));
}

export function isFileFlagRaised(fd: number): boolean {
  const lock = byteLock(F_WRLCK, 0);
  return c.fcntl()(fd, F_OFD_GETLK, 'void *', lock) === 0 && lock.readInt16LE(0) !== F_UNLCK;
}
