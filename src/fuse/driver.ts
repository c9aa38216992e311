/** What a FUSE driver gives the daemon, and the default driver. */
import fs from 'node:fs';
import { ignore } from '../base/errors.js';
import type { Filesystem } from '../fs/filesystem.js';
import { mountAt } from '../os/mount-table.js';
import { bridge, FILESYSTEM_CAPABILITIES } from './kernel/bridge.js';
import { Connection, type Handlers } from './kernel/connection.js';
import { DeathWatch } from './kernel/death-watch.js';
import { Opcode } from './kernel/protocol.js';
import { Replaceable } from './kernel/replaceable.js';
import { attach, detach, isRoot, type MountRequest } from './mounting.js';

export interface Mounted {
  /** Resolves when the mount has gone and no request is under way. */
  readonly finished: Promise<void>;
  /** Resolves once the pages that the kernel has begun to write back are written. Busy users can put that off. */
  takeQueuedPages(): Promise<void>;
  /** Ends a mount that is detached but still in use. Its users get errors from then on. */
  hangUp(): Promise<void>;
  /** The number of requests of each kind. */
  operations(): Record<string, number>;
  /** Of a mount that began read-only: serves what `open` returns from then on. Requests wait meanwhile. */
  replaceFilesystem?: (open: () => Promise<Filesystem>) => Promise<void>;
}

export interface Served {
  /** Makes everything durable, or with an inode all but the data of other files. */
  sync(ino?: number): Promise<void>;
  /** Closes the volume. Where the kernel lets it, `umount` waits for this. */
  close(): Promise<void>;
}

export type Driver = (filesystem: Filesystem, request: MountRequest, served: Served) => Promise<Mounted>;

const READ_AHEAD_KIB = 1024;

/** Mounts whatever `handlersFor` serves, by the kernel's own protocol. */
export async function mountHandlers(
  request: MountRequest,
  capabilities: number,
  handlersFor: (connection: Connection) => Handlers,
): Promise<Mounted> {
  const fd = attach(request);
  const device = mountAt(request.target)?.device;
  const connection = new Connection(fd, capabilities, device ? new DeathWatch(device) : undefined);
  try {
    await connection.serve(handlersFor(connection));
  } catch (error) {
    await connection.hangUp();
    await detach(request.target, 'lazy');
    throw error;
  }
  const counted = (): [string, number][] =>
    [...connection.counts.entries()]
      .filter(([opcode, count]) => count > 0 && opcode in Opcode)
      .map(([opcode, count]) => [Opcode[opcode].toLowerCase(), count]);
  return {
    finished: connection.finished,
    takeQueuedPages: () => connection.takeQueuedPages(),
    hangUp: () => connection.hangUp(),
    operations: () => Object.fromEntries(counted()),
  };
}

export const kernelDriver: Driver = async (filesystem, request, { sync, close }) => {
  const { flags } = request;
  // A remount changes the flags.
  const options = {
    sync,
    get syncsNames() {
      return flags.has('sync') || flags.has('dirsync');
    },
    get syncsChanges() {
      return flags.has('sync');
    },
    seesEveryReader: flags.has('strictatime'),
    checksOpens: request.checksOpens ?? false,
  };
  const bridgeTo = (served: Filesystem, connection: Connection): Handlers => bridge(served, connection, options);
  const replaceable = flags.has('ro') ? new Replaceable(bridgeTo) : undefined;
  const mounted = await mountHandlers(request, FILESYSTEM_CAPABILITIES, (connection) => ({
    ...(replaceable?.start(filesystem, connection) ?? bridgeTo(filesystem, connection)),
    [Opcode.Destroy]: () => close() as Promise<undefined>,
  }));
  // The protocol can only lower the kernel's 128 KiB of read-ahead. Root can raise it.
  const device = isRoot() && mountAt(request.target)?.device;
  for (const name of device ? [device, `${device}-fuseblk`] : []) {
    await fs.promises
      .writeFile(`/sys/class/bdi/${name}/read_ahead_kb`, `${READ_AHEAD_KIB}`, { flag: 'r+' })
      .catch(ignore);
  }
  return { ...mounted, replaceFilesystem: replaceable && ((open) => replaceable.replace(open)) };
};
