/** The system calls that Node lacks. Every 64-bit Linux processor shares the layouts and numbers used here. */
import { getSystemErrorMap } from 'node:util';
import koffi from 'koffi';
import type { Timestamp } from '../base/environment.js';

const libc = koffi.load(null);

/** Declares a function at its first call, which keeps start-up short. */
function lazy(prototype: string): () => ReturnType<typeof libc.func> {
  let declared: ReturnType<typeof libc.func> | undefined;
  return () => {
    declared ??= libc.func(prototype);
    return declared;
  };
}

export const c = {
  read: lazy('long read(int fd, void *into, size_t length)'),
  write: lazy('long write(int fd, const void *data, size_t length)'),
  flock: lazy('int flock(int fd, int operation)'),
  fcntl: lazy('int fcntl(int fd, int command, ...)'),
  // koffi cannot run a variadic call off the main thread. Linux passes a pointer the same way in both forms.
  ioctlWithPointer: lazy('int ioctl(int fd, unsigned long request, void *argument)'),
  lseek: lazy('int64_t lseek(int fd, int64_t offset, int whence)'),
  fallocate: lazy('int fallocate(int fd, int mode, int64_t offset, int64_t length)'),
  mount: lazy('int mount(str source, str target, str type, unsigned long flags, str data)'),
  umount2: lazy('int umount2(str target, int flags)'),
  syscall: lazy('long syscall(long number, ...)'),
  syncfs: lazy('int syncfs(int fd)'),
  close: lazy('int close(int fd)'),
  poll: lazy('int poll(void *fds, unsigned long count, int timeoutMs)'),
  unshare: lazy('int unshare(int flags)'),
  prctl: lazy('int prctl(int option, unsigned long a, unsigned long b, unsigned long c, unsigned long d)'),
  execv: lazy('int execv(str program, const char **args)'),
  socketpair: lazy('int socketpair(int domain, int type, int protocol, void *fds)'),
  recvmsg: lazy('long recvmsg(int fd, void *message, int flags)'),
  getPageSize: lazy('int getpagesize()'),
  openlog: lazy('void openlog(void *name, int options, int facility)'),
  syslog: lazy('void syslog(int priority, str format, ...)'),
  clockGettime: lazy('int clock_gettime(int clock, void *time)'),
};

/** An error like Node's own, for the call that has just failed. */
export function lastError(): NodeJS.ErrnoException {
  const [code, message] = getSystemErrorMap().get(-koffi.errno()) ?? ['EIO', `error ${koffi.errno()}`];
  return Object.assign(new Error(message), { code });
}

export function checked(result: number): number {
  if (result < 0) throw lastError();
  return result;
}

/** Makes a call that may take long on a thread of the pool. */
export function inBackground(call: ReturnType<typeof libc.func>, ...args: unknown[]): Promise<void> {
  return new Promise((resolve, reject) => {
    call.async(...args, (error: unknown, result: number) => {
      if (error || result < 0) reject(error ?? lastError());
      else resolve();
    });
  });
}

export function lastErrno(): number {
  return koffi.errno();
}

export function addressOf(data: Buffer): bigint {
  return koffi.address(data);
}

export function watchReadable(fd: number, readable: () => void): { stop(): void; start(): void; close(): void } {
  const handle = koffi.node.poll(fd, readable);
  return { stop: () => handle.stop(), start: () => handle.start(readable), close: () => handle.close() };
}

const CLOCK_REALTIME_COARSE = 5;
const timespec = Buffer.allocUnsafeSlow(16);

/** The clock that the kernel stamps files with. A finer one would run ahead of the kernel's own timestamps. */
export function kernelTime(): Timestamp {
  c.clockGettime()(CLOCK_REALTIME_COARSE, timespec);
  return { sec: timespec.readUIntLE(0, 6), nsec: timespec.readUInt32LE(8) };
}
