/** Attaches a FUSE mount to a folder and detaches it: directly as root, and through fusermount3 otherwise. */

import { execFile, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { messageOf, Refusal } from '../base/errors.js';
import { cloneMount } from '../os/clone-mount.js';
import { addressOf, c, checked, inBackground, lastError } from '../os/libc.js';

/** The options that the kernel's VFS takes, with their bits in mount(2). */
const MOUNT_FLAGS = {
  ro: 1,
  nosuid: 2,
  nodev: 4,
  noexec: 8,
  sync: 16,
  dirsync: 128,
  nosymfollow: 256,
  noatime: 1024,
  nodiratime: 2048,
  strictatime: 2 ** 24,
};
export type MountFlag = keyof typeof MOUNT_FLAGS;

export interface MountRequest {
  source: string;
  target: string;
  subtype: string;
  flags: ReadonlySet<MountFlag>;
  allowOther: boolean;
  checksOpens?: boolean;
  /** With one of these, root mounts as fuseblk: `umount` then waits for the daemon, and `sync` reaches it. */
  blockDevice?: string;
}

const MNT_FORCE = 1;
const MNT_DETACH = 2;
const UMOUNT_NOFOLLOW = 8;
const DETACH_FLAGS = { plain: 0, lazy: MNT_DETACH, force: MNT_DETACH | MNT_FORCE };
type Detaching = keyof typeof DETACH_FLAGS;

const MS_REMOUNT = 32;
const MS_BIND = 4096;
const MS_RELATIME = 2 ** 21;
const F_SETFL = 4;
const AF_UNIX = 1;
const SOCK_STREAM_CLOEXEC = 0o2000001;
const MSG_CMSG_CLOEXEC_DONTWAIT = 0x40000040;
const INSTALL_FUSE = 'install FUSE 3 (apt install fuse3, or dnf install fuse3)';

export function isRoot(): boolean {
  return process.geteuid?.() === 0;
}

const bitsOf = (flags: ReadonlySet<MountFlag>): number =>
  [...flags].reduce((bits, flag) => bits | MOUNT_FLAGS[flag], 0);

let fusermountPath: string | undefined;

/** It is looked for once, before the mount: later, a folder in PATH may lie on the daemon's own volume. */
function fusermount(): string | undefined {
  const folders = ['/usr/bin', '/bin', ...(process.env.PATH ?? '').split(':')];
  fusermountPath ??= folders.map((folder) => path.resolve(folder, 'fusermount3')).find((file) => fs.existsSync(file));
  return fusermountPath;
}

/** Why FUSE cannot be used here, and what to do about it. */
export function fuseMissingBecause(): string | undefined {
  if (!fs.existsSync('/dev/fuse'))
    return `there is no /dev/fuse; ${INSTALL_FUSE} and run modprobe fuse, or give the container that device`;
  if (!isRoot() && !fusermount()) return `fusermount3 is missing; ${INSTALL_FUSE}`;
  try {
    fs.accessSync('/dev/fuse', fs.constants.R_OK | fs.constants.W_OK);
    return undefined;
  } catch {
    return 'you may not use /dev/fuse; ask root to run chmod 666 /dev/fuse, which is its usual mode';
  }
}

function mountAsRoot({ source, target, subtype, flags, allowOther, blockDevice }: MountRequest): number {
  const fd = fs.openSync('/dev/fuse', fs.constants.O_RDWR | fs.constants.O_NONBLOCK);
  const access = allowOther ? 'default_permissions,allow_other' : 'default_permissions';
  const data = `fd=${fd},rootmode=40000,user_id=0,group_id=${process.getegid?.()},${access}`;
  // A kernel that forbids writing to mounted devices refuses fuseblk, and a plain mount still works there.
  if (blockDevice && c.mount()(blockDevice, target, `fuseblk.${subtype}`, bitsOf(flags), `${data},blksize=4096`) === 0)
    return fd;
  if (c.mount()(source, target, `fuse.${subtype}`, bitsOf(flags), data) === 0) return fd;
  const error = lastError();
  fs.closeSync(fd);
  throw new Refusal(
    `cannot mount on ${target}: ${error.message}${error.code === 'EPERM' ? '; in a container, grant CAP_SYS_ADMIN' : ''}`,
  );
}

function receiveDescriptor(socket: number): number {
  // One allocation holds the msghdr, its iovec, a byte of data and the control message, so their addresses stay put.
  const memory = Buffer.allocUnsafeSlow(128).fill(0);
  const [VECTOR, BYTE, CONTROL, CONTROL_BYTES] = [56, 72, 80, 24];
  const base = addressOf(memory);
  const words = [
    0n,
    0n,
    base + BigInt(VECTOR),
    1n,
    base + BigInt(CONTROL),
    BigInt(CONTROL_BYTES),
    0n,
    base + BigInt(BYTE),
    1n,
  ];
  for (const [index, word] of words.entries()) memory.writeBigUInt64LE(word, 8 * index);
  checked(c.recvmsg()(socket, memory, MSG_CMSG_CLOEXEC_DONTWAIT));
  if (memory.readUInt32LE(CONTROL) === 0) throw new Refusal('fusermount3 gave no connection');
  return memory.readInt32LE(CONTROL + 16);
}

/** Commas part FUSE's options, so one inside a value is escaped. */
export function escapeOption(value: string): string {
  return value.replace(/[\\,]/g, '\\$&');
}

function mountAsUser({ source, target, subtype, flags, allowOther }: MountRequest): number {
  const sockets = new Int32Array(2);
  checked(c.socketpair()(AF_UNIX, SOCK_STREAM_CLOEXEC, 0, sockets));
  try {
    // Access times are the daemon's business, and older versions of fusermount3 do not know these.
    const known = [...flags].filter((flag) => !['nodiratime', 'strictatime'].includes(flag));
    const options = [
      `fsname=${escapeOption(source)}`,
      `subtype=${subtype}`,
      'default_permissions',
      ...known,
      ...(allowOther ? ['allow_other'] : []),
    ];
    const { status, stderr, error } = spawnSync(fusermount() as string, ['-o', options.join(','), '--', target], {
      stdio: ['ignore', 'ignore', 'pipe', sockets[1]],
      env: { ...process.env, _FUSE_COMMFD: '3' },
      encoding: 'utf8',
      timeout: 30_000,
    });
    if (status !== 0)
      throw new Refusal(`cannot mount on ${target}: ${stderr?.trim().split('\n')[0] || messageOf(error)}`);
    const fd = receiveDescriptor(sockets[0]);
    checked(c.fcntl()(fd, F_SETFL, 'int', fs.constants.O_NONBLOCK));
    return fd;
  } finally {
    for (const socket of sockets) fs.closeSync(socket);
  }
}

/** Returns the connection's descriptor, which does not block. */
export function attach(request: MountRequest): number {
  return isRoot() ? mountAsRoot(request) : mountAsUser(request);
}

function setFlags(target: string, flags: ReadonlySet<MountFlag>, scope: number): void {
  // Without any flag for access times, the kernel would keep the old ones.
  const atime = flags.has('noatime') ? 0 : MS_RELATIME;
  if (c.mount()(null, target, null, MS_REMOUNT | scope | atime | bitsOf(flags), null) !== 0)
    throw new Refusal(`cannot remount ${target}: ${lastError().message}`);
}

export function remount(target: string, flags: ReadonlySet<MountFlag>): void {
  setFlags(target, flags, 0);
}

/** Shows a mount at a second folder too, with flags of its own there. */
export function bind(mounted: string, target: string, flags: ReadonlySet<MountFlag>): void {
  if (!cloneMount(mounted, target) && c.mount()(mounted, target, null, MS_BIND, null) !== 0)
    throw new Refusal(`cannot mount on ${target}: ${lastError().message}`);
  setFlags(target, flags, MS_BIND);
}

function detachAsUser(target: string, how: Detaching): Promise<NodeJS.ErrnoException | undefined> {
  const args = [how === 'plain' ? '-u' : '-uz', '--', target];
  return new Promise((resolve) => {
    execFile(fusermount() as string, args, { cwd: '/', env: { LC_ALL: 'C' } }, (error, _, stderr) => {
      if (!error) return resolve(undefined);
      const complaint = stderr.trim().split('\n')[0] || error.message;
      // fusermount3 gives the cause only in words.
      const code = complaint.endsWith('Device or resource busy') ? 'EBUSY' : undefined;
      resolve(Object.assign(new Error(complaint), { code }));
    });
  });
}

/** Resolves to the failure, if there is one. It waits for the daemon, so the daemon itself must hang up first. */
export async function detach(target: string, how: Detaching = 'plain'): Promise<NodeJS.ErrnoException | undefined> {
  if (!isRoot()) return fusermount() ? detachAsUser(target, how) : new Error(`fusermount3 is missing; ${INSTALL_FUSE}`);
  try {
    await inBackground(c.umount2(), target, UMOUNT_NOFOLLOW | DETACH_FLAGS[how]);
    return undefined;
  } catch (error) {
    return error as NodeJS.ErrnoException;
  }
}

function isLiveConnection(fd: string): boolean {
  try {
    if (!fs.readlinkSync(`/proc/self/fd/${fd}`).endsWith('/fuse')) return false;
  } catch {
    return false;
  }
  // With no events asked for, poll reports only that the kernel has hung up.
  const request = Int32Array.of(Number(fd), 0);
  return c.poll()(request, 1, 0) === 0;
}

/** Whether this daemon's filesystem is still mounted anywhere, in any mount namespace. */
export function isStillMounted(): boolean {
  return fs.readdirSync('/proc/self/fd').some(isLiveConnection);
}
