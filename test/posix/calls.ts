/** The system calls that Node lacks, for the programs that the POSIX tests run in a mount. They throw as Node's do. */
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';

const libc = koffi.load(null);

function call(prototype) {
  const declared = libc.func(prototype);
  return (...args) => {
    const result = Number(declared(...args));
    if (result === -1) throw Object.assign(new Error(prototype), { code: getSystemErrorName(-koffi.errno()) });
    return result;
  };
}

const HERE = -100;
const getxattr = call('long lgetxattr(str, str, void *, size_t)');
const setxattr = call('int lsetxattr(str, str, void *, size_t, int)');
const listxattr = call('long llistxattr(str, void *, size_t)');
const utimensat = call('int utimensat(int, str, void *, int)');
const renameat2 = call('int renameat2(int, str, int, str, uint)');
const getdents = call('long getdents64(int, void *, size_t)');
const linkat = call('int linkat(int, str, int, str, int)');
const mmap = call('intptr_t mmap(void *, size_t, int, int, int, int64_t)');
const memcpy = call('intptr_t memcpy(intptr_t, void *, size_t)');
const copyOut = call('intptr_t memcpy(void *, intptr_t, size_t)');
const munmap = call('int munmap(intptr_t, size_t)');
const fcntl = call('int fcntl(int, int, ...)');

export const fallocate = call('int fallocate(int, int, int64_t, int64_t)');
export const lseek = call('int64_t lseek(int, int64_t, int)');
export const flock = call('int flock(int, int)');
export const mknod = call('int mknod(str, uint, uint64_t)');
export const removeXattr = call('int lremovexattr(str, str)');
export const truncate = call('int truncate(str, int64_t)');
export const setXattr = (path, name, value, flags = 0) =>
  setxattr(path, name, Buffer.from(value), Buffer.byteLength(value), flags);
export const rename2 = (from, to, flags) => renameat2(HERE, from, HERE, to, flags);
export const linkOpenFile = (fd, path) => linkat(HERE, `/proc/self/fd/${fd}`, HERE, path, 0x400);
export const setTimes = (path, atime, mtime) =>
  utimensat(HERE, path, BigInt64Array.from([...atime, ...mtime], BigInt), 0x100);

export function getXattr(path, name, roomBytes = 65536) {
  const value = Buffer.alloc(roomBytes);
  return value.subarray(0, getxattr(path, name, value, roomBytes));
}

export function listXattrs(path) {
  const names = Buffer.alloc(65536);
  return names
    .toString('utf8', 0, listxattr(path, names, names.length))
    .split('\0')
    .filter(Boolean)
    .sort();
}

/** Entries are `[tag, permissions, id]`. */
export function aclOf(...entries) {
  return Buffer.from(
    Uint32Array.from([2, ...entries.flatMap(([tag, permissions, id = -1]) => [tag | (permissions << 16), id])]).buffer,
  );
}

export function writeThroughMapping(fd, offset, data) {
  const address = mmap(null, offset + data.length, 3, 1, fd, 0);
  memcpy(address + offset, data, data.length);
  munmap(address, offset + data.length);
}

/** `read` copies out what a shared mapping of the file shows. */
export function mapForReading(fd, length) {
  const address = mmap(null, length, 1, 1, fd, 0);
  const read = () => {
    const copy = Buffer.alloc(length);
    copyOut(copy, address, length);
    return copy;
  };
  return { read, close: () => munmap(address, length) };
}

/** An open-file-description lock, which also excludes other descriptors of the same process. */
export function lockRange(fd, start, length) {
  return fcntl(fd, 37, 'void *', BigInt64Array.of(1n, BigInt(start), BigInt(length), 0n));
}

/** The next few names of an open directory. */
export function readSomeNames(fd) {
  const buffer = Buffer.alloc(1024);
  const names = [];
  for (let at = 0, end = getdents(fd, buffer, buffer.length); at < end; at += buffer.readUInt16LE(at + 16)) {
    names.push(buffer.toString('latin1', at + 19, buffer.indexOf(0, at + 19)));
  }
  return names;
}

export function asUser({ uid, gid = uid, groups = [] }, work) {
  process.setgroups(groups);
  process.setegid(gid);
  process.seteuid(uid);
  try {
    return work();
  } finally {
    process.seteuid(0);
    process.setegid(0);
    process.setgroups([]);
  }
}

/** The errno that `work` fails with, or 'ok'. */
export function outcome(work) {
  try {
    work();
    return 'ok';
  } catch (error) {
    if (!error.code) throw error;
    return error.code;
  }
}
