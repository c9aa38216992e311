/** What the kernel tells of block devices: which there are, and what lies under a loop device. */
import fs from 'node:fs';
import path from 'node:path';
import { c } from './libc.js';

const BLKROGET = 0x125e;
const LOOP_GET_STATUS64 = 0x4c05;
const LOOP_INFO_BYTES = 232;
const SECTOR_BYTES = 512;
const ALL_DEVICES = '/sys/class/block';

/** The file or device whose bytes a loop device shows. */
export interface Backing {
  path: string;
  offsetBytes: number;
  /** False for a partition, and for a loop device with an offset or a size limit. */
  isWhole: boolean;
}

export function attribute(folder: string, name: string): string | undefined {
  try {
    return fs.readFileSync(`${folder}/${name}`, 'utf8').replace(/\n$/, '');
  } catch {
    return undefined;
  }
}

export function sysFolderOf(rdev: bigint): string {
  const major = (rdev >> 8n) & 0xfffn;
  const minor = (rdev & 0xffn) | ((rdev >> 12n) & 0xfff00n);
  return `/sys/dev/block/${major}:${minor}`;
}

function statOf(file: string): fs.BigIntStats | undefined {
  try {
    return fs.statSync(file, { bigint: true });
  } catch {
    return undefined;
  }
}

/** The same for every name of one file or device, and for a descriptor of it. */
export function identityOf(file: string | number): string {
  const stat = typeof file === 'number' ? fs.fstatSync(file, { bigint: true }) : statOf(file);
  if (!stat) return String(file);
  return stat.isBlockDevice() ? `${stat.rdev}` : `${stat.dev}/${stat.ino}`;
}

export function isBlockDevice(file: string): boolean {
  return statOf(file)?.isBlockDevice() ?? false;
}

export function isWriteProtected(fd: number): boolean {
  const answer = new Int32Array(1);
  return c.ioctlWithPointer()(fd, BLKROGET, answer) === 0 && answer[0] !== 0;
}

/** Undefined if it is no loop device, or if its file has no name in this mount namespace. */
export function backingOf(fd: number): Backing | undefined {
  const stat = fs.fstatSync(fd, { bigint: true });
  if (!stat.isBlockDevice()) return undefined;
  const folder = sysFolderOf(stat.rdev);
  const startSector = attribute(folder, 'start');
  const file = attribute(startSector === undefined ? folder : `${folder}/..`, 'loop/backing_file');
  const info = Buffer.alloc(LOOP_INFO_BYTES);
  if (file === undefined || c.ioctlWithPointer()(fd, LOOP_GET_STATUS64, info) !== 0) return undefined;

  const [, inode, rdev, loopOffset, sizeLimit] = [0, 1, 2, 3, 4].map((field) => info.readBigUInt64LE(8 * field));
  const named = statOf(file);
  const isSame = named?.isBlockDevice() ? named.rdev === rdev : named?.ino === inode;
  if (!isSame) return undefined;
  const offsetBytes = Number(loopOffset) + Number(startSector ?? 0) * SECTOR_BYTES;
  return { path: file, offsetBytes, isWhole: offsetBytes === 0 && sizeLimit === 0n };
}

function deviceNames(): string[] {
  return fs.existsSync(ALL_DEVICES) ? fs.readdirSync(ALL_DEVICES).sort() : [];
}

/** In sysfs, a `!` stands for a `/` in a device's name. */
const nodeOf = (name: string): string => path.join('/dev', name.replaceAll('!', '/'));

/** The loop devices that show a file. None of them is opened. */
export function loopsOver(file: string): string[] {
  const real = fs.realpathSync(file);
  return deviceNames()
    .filter((name) => name.startsWith('loop') && attribute(`${ALL_DEVICES}/${name}`, 'loop/backing_file') === real)
    .map(nodeOf);
}

/** Leaves out empty devices, and those under RAID, multipath or the like, whose contents show again in the device above. */
export function listBlockDevices(): string[] {
  const isCandidate = (name: string): boolean => {
    const holders = `${ALL_DEVICES}/${name}/holders`;
    const isHeld = fs.existsSync(holders) && fs.readdirSync(holders).length > 0;
    return !isHeld && Number(attribute(`${ALL_DEVICES}/${name}`, 'size')) > 0;
  };
  return deviceNames().filter(isCandidate).map(nodeOf).filter(isBlockDevice);
}
