/**
 * The second driver, through libfuse and the fuse-native package. Its calls name files by path, so each one walks
 * from the root. docs/limits.md lists what it cannot do.
 */
import { createRequire } from 'node:module';
import { setTimeout } from 'node:timers/promises';
import { deferred, InFlight } from '../base/async.js';
import { BLOCK_BYTES } from '../base/blocks.js';
import type { Timestamp } from '../base/environment.js';
import { Errno, errnoOf, messageOf, Refusal } from '../base/errors.js';
import { MAX_NAME_BYTES } from '../ext4/dirent.js';
import { FileType } from '../ext4/inode.js';
import { Filesystem } from '../fs/filesystem.js';
import type { AttributeChanges, Attributes, NewInode } from '../fs/types.js';
import { mountAt } from '../os/mount-table.js';
import type { Driver, Served } from './driver.js';
import { escapeOption, type MountRequest } from './mounting.js';

type Fuse = new (target: string, operations: object, options: object) => { mount(done: (error?: Error) => void): void };
type Operations = Record<string, (...args: never[]) => Promise<unknown>>;

const WATCH_MS = 200;

export function loadFuseNative(): Fuse {
  try {
    return createRequire(import.meta.url)('fuse-native');
  } catch (error) {
    throw new Refusal(
      `driver=fuse-native cannot load its package (${messageOf(error).split('\n')[0]}); leave the option out to use the default driver`,
    );
  }
}

const toMs = ({ sec, nsec }: Timestamp): number => Math.max(0, sec * 1000 + Math.floor(nsec / 1e6));
const fromMs = (ms: number): Timestamp => ({ sec: Math.floor(ms / 1000), nsec: (ms % 1000) * 1e6 });

function toStat({ mode, uid, gid, sizeBytes, links, ino, device, sectors, atime, mtime, ctime }: Attributes): object {
  const times = { atime: toMs(atime), mtime: toMs(mtime), ctime: toMs(ctime) };
  return {
    mode,
    uid,
    gid,
    size: sizeBytes,
    nlink: links,
    ino,
    rdev: device,
    blksize: BLOCK_BYTES,
    blocks: sectors,
    ...times,
  };
}

function pathOperations(filesystem: Filesystem, sync: Served['sync'], flags: MountRequest['flags']): Operations {
  /** The caller must release the inode. */
  const hold = async (path: string): Promise<Attributes> => {
    let found = await filesystem.holdInode(Filesystem.ROOT);
    for (const name of path.split('/').filter(Boolean)) {
      const next = await filesystem.lookUp(found.ino, Buffer.from(name)).finally(() => filesystem.release(found.ino));
      if (!next) throw new Errno('ENOENT');
      found = next;
    }
    return found;
  };
  const at = async <T>(path: string, work: (attributes: Attributes) => Promise<T>): Promise<T> => {
    const attributes = await hold(path);
    return work(attributes).finally(() => filesystem.release(attributes.ino));
  };
  const inParent = async <T>(path: string, work: (parent: number, name: Buffer) => Promise<T>): Promise<T> => {
    const cut = path.lastIndexOf('/');
    // The package decodes names as UTF-8, so two names with other bytes could turn into the same one.
    if (path.slice(cut).includes('\ufffd')) throw new Errno('EILSEQ');
    const result = await at(path.slice(0, cut), ({ ino }) => work(ino, Buffer.from(path.slice(cut + 1))));
    if (flags.has('sync') || flags.has('dirsync')) await sync(Filesystem.ROOT);
    return result;
  };
  const owner = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
  const create = async (path: string, spec: Omit<NewInode, 'uid' | 'gid'>): Promise<number> =>
    (await inParent(path, (parent, name) => filesystem.create(parent, name, { ...spec, ...owner }))).ino;
  const make = async (path: string, spec: Omit<NewInode, 'uid' | 'gid'>): Promise<void> =>
    filesystem.release(await create(path, spec));
  const changeAt = (path: string, work: (ino: number) => Promise<unknown>): Promise<void> =>
    at(path, async ({ ino }) => {
      await work(ino);
      if (flags.has('sync')) await sync(ino);
    });
  const change = (path: string, changes: AttributeChanges): Promise<void> =>
    changeAt(path, (ino) => filesystem.setAttributes(ino, changes));
  const id = (value: number): number | undefined => (value >>> 0 === 0xffffffff ? undefined : value >>> 0);

  // An open file's handle is its inode number, which stays held until the release.
  return {
    getattr: (path: string) => at(path, async (attributes) => toStat(attributes)),
    readdir: (path: string) =>
      at(path, async ({ ino }) => {
        const names: string[] = [];
        for (let batch = await filesystem.list(ino, 0, 1024); batch.length > 0; ) {
          for (const { name } of batch) names.push(name.toString());
          batch = await filesystem.list(ino, batch[batch.length - 1].nextOffset, 1024);
        }
        return names;
      }),
    open: async (path: string) => (await hold(path)).ino,
    create: (path: string, mode: number) => create(path, { mode: FileType.Regular | (mode & 0o7777) }),
    release: async (_: string, ino: number) => filesystem.release(ino >>> 0),
    read: (_: string, ino: number, into: Buffer, length: number, offset: number) =>
      filesystem.read(ino >>> 0, offset, into.subarray(0, length)),
    write: (_: string, ino: number, data: Buffer, length: number, offset: number) =>
      filesystem.write(ino >>> 0, offset, data.subarray(0, length)),
    truncate: (path: string, sizeBytes: number) => change(path, { sizeBytes }),
    chmod: (path: string, mode: number) => change(path, { mode }),
    chown: (path: string, uid: number, gid: number) => change(path, { uid: id(uid), gid: id(gid) }),
    utimens: (path: string, atimeMs: number, mtimeMs: number) =>
      change(path, { atime: fromMs(atimeMs), mtime: fromMs(mtimeMs) }),
    mknod: (path: string, mode: number, device: number) => make(path, { mode, device }),
    mkdir: (path: string, mode: number) => make(path, { mode: FileType.Directory | (mode & 0o7777) }),
    symlink: (target: string, path: string) =>
      make(path, { mode: FileType.Symlink | 0o777, target: Buffer.from(target) }),
    readlink: (path: string) => at(path, async ({ ino }) => (await filesystem.readLink(ino)).toString()),
    link: (from: string, to: string) =>
      at(from, ({ ino }) =>
        inParent(to, async (parent, name) => filesystem.release((await filesystem.link(ino, parent, name)).ino)),
      ),
    unlink: (path: string) => inParent(path, (parent, name) => filesystem.remove(parent, name, false)),
    rmdir: (path: string) => inParent(path, (parent, name) => filesystem.remove(parent, name, true)),
    rename: (from: string, to: string) =>
      inParent(from, (parent, name) =>
        inParent(to, (toParent, toName) =>
          filesystem.rename({ from: { parent, name }, to: { parent: toParent, name: toName }, mode: 'replace' }),
        ),
      ),
    fsync: (_: string, _isDataOnly: number, ino: number) => sync(ino >>> 0),
    fsyncdir: () => sync(Filesystem.ROOT),
    statfs: async () => {
      const { totalBlocks, freeBlocks, availableBlocks, totalInodes, freeInodes } = await filesystem.usage();
      // The package carries 32 bits, so a large volume is counted in larger units.
      const scale = 2 ** Math.max(0, Math.ceil(Math.log2(totalBlocks / (2 ** 32 - 1))));
      const blocks = { blocks: totalBlocks / scale, bfree: freeBlocks / scale, bavail: availableBlocks / scale };
      return {
        bsize: BLOCK_BYTES,
        frsize: BLOCK_BYTES * scale,
        ...blocks,
        files: totalInodes,
        ffree: freeInodes,
        favail: freeInodes,
        namemax: MAX_NAME_BYTES,
      };
    },
    getxattr: (path: string, name: string) => at(path, ({ ino }) => filesystem.getXattr(ino, Buffer.from(name))),
    listxattr: (path: string) => at(path, async ({ ino }) => (await filesystem.listXattrs(ino)).map(String)),
    setxattr: (path: string, name: string, value: Buffer, _: number, flags: number) =>
      changeAt(path, (ino) =>
        filesystem.setXattr(ino, Buffer.from(name), Buffer.from(value), {
          mustCreate: flags === 1,
          mustReplace: flags === 2,
        }),
      ),
    removexattr: (path: string, name: string) =>
      changeAt(path, (ino) => filesystem.setXattr(ino, Buffer.from(name), undefined)),
  };
}

export const nativeDriver: Driver = async (filesystem, { source, target, subtype, flags, allowOther }, { sync }) => {
  const Fuse = loadFuseNative();
  const counts: Record<string, number> = {};
  const underWay = new InFlight();
  let isHungUp = false;
  const withCallback = ([name, operation]: [string, Operations[string]]): [string, (...args: unknown[]) => void] => [
    name,
    (...args) => {
      const done = args.pop() as (code: number, result?: unknown) => void;
      counts[name] = (counts[name] ?? 0) + 1;
      const work = isHungUp ? Promise.reject(new Errno('ENOTCONN')) : underWay.track(operation(...(args as never[])));
      const isTransfer = name === 'read' || name === 'write';
      work.then(
        (result) => (isTransfer ? done(result as number, result) : done(0, result)),
        (error) => done(-errnoOf(error)),
      );
    },
  ];
  const operations = pathOperations(filesystem, sync, flags);
  // The package has no setting for most of libfuse's options, so they ride behind the name.
  const known = [...flags].filter((flag) => !['nodiratime', 'strictatime', 'nosymfollow'].includes(flag));
  const fsname = [escapeOption(source), 'big_writes', 'use_ino', 'attr_timeout=0', ...known].join(',');
  const fuse = new Fuse(target, Object.fromEntries(Object.entries(operations).map(withCallback)), {
    fsname,
    subtype,
    allowOther,
    defaultPermissions: true,
    timeout: false,
  });
  await new Promise<void>((resolve, reject) => {
    fuse.mount((error) => (error ? reject(new Refusal(`cannot mount on ${target}: ${error.message}`)) : resolve()));
  });

  // The package does not say when it has been unmounted.
  const finished = deferred();
  const device = mountAt(target)?.device;
  const hangUp = async (): Promise<void> => {
    isHungUp = true;
    clearInterval(watch);
    await underWay.settled();
    finished.resolve();
  };
  const watch = setInterval(() => mountAt(target)?.device === device || hangUp(), WATCH_MS);
  // Nor does it show the kernel's queue, so a pause in the writes has to stand for its end.
  const takeQueuedPages = async (): Promise<void> => {
    for (let writes = -1; !isHungUp && writes !== (counts.write ?? 0); ) {
      writes = counts.write ?? 0;
      await underWay.settled();
      await setTimeout(WATCH_MS);
    }
  };
  return { finished: finished.promise, takeQueuedPages, hangUp, operations: () => counts };
};
