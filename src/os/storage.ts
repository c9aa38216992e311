/** Space and locks of open files and block devices. */
import fs from 'node:fs';
import { dirname } from 'node:path';
import { c, checked, lastError } from './libc.js';

const SEEK_END = 2;
const SEEK_DATA = 3;
const SEEK_HOLE = 4;
const PUNCH_HOLE_KEEP_SIZE = 3;
const BLKDISCARD = 0x1277;
const LOCK_SH = 1;
const LOCK_EX = 2;
const LOCK_NB = 4;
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

function fallocate(fd: number, mode: number, offsetBytes: number, lengthBytes: number): Promise<void> {
  return new Promise((resolve, reject) => {
    c.fallocate().async(fd, mode, offsetBytes, lengthBytes, (error: unknown, result: number) =>
      error || result < 0 ? reject(error ?? lastError()) : resolve(),
    );
  });
}

export function allocateRange(fd: number, offsetBytes: number, lengthBytes: number): Promise<void> {
  return fallocate(fd, 0, offsetBytes, lengthBytes);
}

export function punchRange(fd: number, offsetBytes: number, lengthBytes: number): Promise<void> {
  return fallocate(fd, PUNCH_HOLE_KEEP_SIZE, offsetBytes, lengthBytes);
}

export function discardRange(fd: number, offsetBytes: number, lengthBytes: number): Promise<void> {
  const span = BigUint64Array.of(BigInt(offsetBytes), BigInt(lengthBytes));
  return new Promise((resolve, reject) => {
    c.ioctlWithPointer().async(fd, BLKDISCARD, span, (error: unknown, result: number) =>
      error || result < 0 ? reject(error ?? lastError()) : resolve(),
    );
  });
}

/** Returns false when someone else holds the lock. */
export function tryLock(fd: number, { shared }: { shared: boolean }): boolean {
  if (c.flock()(fd, (shared ? LOCK_SH : LOCK_EX) | LOCK_NB) === 0) return true;
  const error = lastError();
  if (error.code === 'EAGAIN') return false;
  throw error;
}

/** A `struct flock` for the file's first byte. */
function firstByte(type: number): Buffer {
  const lock = Buffer.alloc(32);
  lock.writeInt16LE(type, 0);
  lock.writeBigInt64LE(1n, 16);
  return lock;
}

/** Raises a flag that other openers of the file can see, and that falls when this descriptor closes. */
export function raiseFileFlag(fd: number): void {
  c.fcntl()(fd, F_OFD_SETLK, 'void *', firstByte(F_RDLCK));
}

export function isFileFlagRaised(fd: number): boolean {
  const lock = firstByte(F_WRLCK);
  return c.fcntl()(fd, F_OFD_GETLK, 'void *', lock) === 0 && lock.readInt16LE(0) !== F_UNLCK;
}
