/** The files under a loop device. They hold the same bytes by other names, so they are locked along with it. */
import fs from 'node:fs';
import { backingOf } from '../os/block-devices.js';
import { tryLock, tryLockPart } from '../os/storage.js';

export interface BackingFile {
  path: string;
  fd: number;
  /** Where the device starts in this file. Undefined if it is the whole file. */
  partAtBytes: number | undefined;
}

function tryOpen(path: string, flags: 'r' | 'r+'): number | undefined {
  try {
    return fs.openSync(path, flags);
  } catch {
    return undefined;
  }
}

/** From the top down, since a loop device may lie on another. It ends at a file that we may not open. */
export function openBackingFiles(deviceFd: number, { readOnly }: { readOnly: boolean }): BackingFile[] {
  const files: BackingFile[] = [];
  let partAtBytes: number | undefined;
  for (let backing = backingOf(deviceFd); backing; ) {
    const fd = tryOpen(backing.path, readOnly ? 'r' : 'r+');
    if (fd === undefined) break;
    if (!backing.isWhole) partAtBytes = (partAtBytes ?? 0) + backing.offsetBytes;
    files.push({ path: backing.path, fd, partAtBytes });
    backing = backingOf(fd);
  }
  return files;
}

/** The partitions of one image may each have a writer, and then the image as a whole has none. */
export function tryLockBacking({ fd, partAtBytes }: BackingFile, mode: { shared: boolean }): boolean {
  if (partAtBytes === undefined) return tryLock(fd, mode);
  return tryLock(fd, { shared: true }) && tryLockPart(fd, partAtBytes, mode);
}
