/**
 * Where the wire protocol meets the filesystem. Open, create and flush are left unanswered on purpose: the kernel
 * then stops sending them, and an inode's lookup count is all that keeps an unlinked file alive. It also handles
 * locks and checks permissions itself.
 */
import fs from 'node:fs';
import { BLOCK_BYTES } from '../../base/blocks.js';
import { Errno } from '../../base/errors.js';
import { andThen, type Soon } from '../../base/soon.js';
import { isDotName, MAX_NAME_BYTES } from '../../ext4/dirent.js';
import { FileType } from '../../ext4/inode.js';
import type { Filesystem } from '../../fs/filesystem.js';
import type { AttributeChanges, NewInode, ReadOptions, RenameMode } from '../../fs/types.js';
import { callerOf, isInGroup } from './callers.js';
import { BODY, type Connection, type Handlers, NO_REPLY, type Reply, type Request } from './connection.js';
import { ioctlHandler } from './ioctls.js';
import { openHandlers } from './opens.js';
import * as wire from './protocol.js';
import { Capability, Opcode, SetAttrField } from './protocol.js';
import { attrReply, direntsReply, entryReply, fittingEntries, inoOf, statxReply } from './replies.js';
import { writeHandler } from './writes.js';

/**
 * Two are left out on purpose. With the writeback cache, a write would return before it has its space. With
 * asynchronous direct I/O, the kernel neither syncs after such a write nor drops the pages that were read meanwhile.
 */
export const FILESYSTEM_CAPABILITIES =
  Capability.ExportSupport |
  Capability.DontMask |
  Capability.ReadDirPlus |
  Capability.ReadDirPlusAuto |
  Capability.ParallelDirOps |
  Capability.PosixAcl |
  Capability.CacheSymlinks |
  Capability.KillPrivilegesV2 |
  Capability.ExtendedSetXattr;

export interface BridgeOptions {
  /** Makes everything durable, or with an inode all but the data of other files. */
  sync(ino?: number): Promise<void>;
  /** The mount has `sync` or `dirsync`. */
  syncsNames: boolean;
  /** The mount has `sync`. The kernel follows each write with an fsync itself, but no other change. */
  syncsChanges: boolean;
  /** The mount has `strictatime`, so what was cached before an open must be read again. */
  seesEveryReader: boolean;
  /** The mount has `checkopen`. */
  checksOpens: boolean;
}

const RENAME_MODES: Record<number, RenameMode> = { 0: 'replace', 1: 'noReplace', 2: 'exchange', 4: 'whiteout' };
const FALLOCATE_KEEP_SIZE = 1;
const FALLOCATE_ACTIONS = { 0: 'allocate', 2: 'punch', 16: 'zero' } as const;
const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;
const SEEK_DATA = 3;
const NO_SUCH_XATTR = new Errno('ENODATA');

function readOptions(openFlags: number): ReadOptions {
  const { O_NOATIME, O_DIRECT } = fs.constants;
  return { keepsAtime: (openFlags & O_NOATIME) !== 0, isCachedAbove: (openFlags & O_DIRECT) === 0 };
}

function nameAt({ data }: Request, at: number): Buffer {
  let end = at;
  while (data[end] > 0) end++;
  return data.subarray(at, end);
}

function attributeChanges(request: Request, killsPrivileges: boolean): AttributeChanges {
  const given = wire.SetAttrIn.at(request.data, BODY);
  const { valid } = given;
  const changes: AttributeChanges = {};
  if (valid & SetAttrField.Mode) changes.mode = given.mode;
  if (valid & SetAttrField.Uid) changes.uid = given.uid;
  if (valid & SetAttrField.Gid) changes.gid = given.gid;
  if (valid & SetAttrField.Size) changes.sizeBytes = given.sizeBytes;
  if (valid & SetAttrField.Atime)
    changes.atime = valid & SetAttrField.AtimeNow ? 'now' : { sec: given.atimeSec, nsec: given.atimeNsec };
  if (valid & SetAttrField.Mtime)
    changes.mtime = valid & SetAttrField.MtimeNow ? 'now' : { sec: given.mtimeSec, nsec: given.mtimeNsec };
  if (valid & SetAttrField.Ctime) changes.ctime = { sec: given.ctimeSec, nsec: given.ctimeNsec };
  // Before fallocate, and for chown(-1, -1), the kernel drops its wish to clear setuid and sends what is left: nothing.
  const isEmpty = killsPrivileges && (valid & ~(SetAttrField.Ctime | SetAttrField.Handle)) === 0;
  if (valid & SetAttrField.KillPrivileges || isEmpty) changes.dropPrivileges = (gid) => isInGroup(request, gid);
  return changes;
}

/** With a size of 0 the caller asks only how long the value is. */
function xattrReply(request: Request, value: Buffer): Reply {
  const { sizeBytes } = wire.GetXattrIn.at(request.data, BODY);
  if (sizeBytes === 0) return wire.SizeOut.encode({ sizeBytes: value.length });
  if (value.length > sizeBytes) throw new Errno('ERANGE');
  return value;
}

export function bridge(filesystem: Filesystem, connection: Connection, options: BridgeOptions): Handlers {
  const has = (capability: Capability): boolean => (connection.capabilities & capability) !== 0;
  const sync = ({ node }: Request): Promise<undefined> => options.sync(inoOf(node)) as Promise<undefined>;
  const durably = async <T>(request: Request, change: Soon<T>): Promise<T> => {
    const result = await change;
    await sync(request);
    return result;
  };
  const isSynchronous = (node: number): boolean => filesystem.isSynchronous(inoOf(node));
  const named = <T>(request: Request, change: Soon<T>): Soon<T> =>
    options.syncsNames || isSynchronous(request.node) ? durably(request, change) : change;
  const changed = <T>(request: Request, change: Soon<T>): Soon<T> =>
    options.syncsChanges || isSynchronous(request.node) ? durably(request, change) : change;
  const done = (change: Soon<void>): Soon<Reply> => change as Soon<undefined>;

  const create = (request: Request, nameOffset: number, given: Omit<NewInode, 'uid' | 'gid'>): Soon<Reply> => {
    const { mode, umask, device, target } = given;
    const spec = { mode, umask, device, target, uid: request.uid, gid: request.gid };
    const making = filesystem.createSoon(inoOf(request.node), nameAt(request, nameOffset), spec, callerOf(request));
    return andThen(named(request, making), entryReply);
  };

  const rename = async (request: Request, namesAt: number, flags: number): Promise<Reply> => {
    const mode = RENAME_MODES[flags];
    if (!mode) throw new Errno('EINVAL');
    const from = { parent: inoOf(request.node), name: nameAt(request, namesAt) };
    const to = {
      parent: inoOf(wire.RenameIn.at(request.data, BODY).newParent),
      name: nameAt(request, namesAt + from.name.length + 1),
    };
    const renaming = filesystem.rename({ from, to, mode, uid: request.uid, gid: request.gid }, callerOf(request));
    const reparented = await (isSynchronous(to.parent) ? durably : named)(request, renaming);
    // The kernel caches listings, and does not expect a move to change the moved directory's own.
    for (const ino of reparented) await connection.invalidate(ino, 0);
    return undefined;
  };

  const list = async (request: Request, isPlus: boolean): Promise<Reply> => {
    const { offset, sizeBytes, openFlags } = wire.ReadIn.at(request.data, BODY);
    const entries = fittingEntries(
      await filesystem.list(inoOf(request.node), offset, sizeBytes / (isPlus ? 160 : 32), readOptions(openFlags)),
      sizeBytes,
      isPlus,
    );
    if (!isPlus) return direntsReply(entries);
    // An entry whose inode cannot be read is still listed. Looking it up then gives the error.
    const held = entries.map(({ name, ino }) =>
      isDotName(name) ? undefined : filesystem.holdInode(ino).catch(() => undefined),
    );
    return direntsReply(entries, await Promise.all(held));
  };

  return {
    ...openHandlers(filesystem, options),
    [Opcode.Lookup]: (request) =>
      andThen(filesystem.lookUpSoon(inoOf(request.node), nameAt(request, BODY)), entryReply),
    [Opcode.Forget]: ({ node, data }) => {
      filesystem.release(inoOf(node), wire.ForgetIn.at(data, BODY).lookups);
      return NO_REPLY;
    },
    [Opcode.BatchForget]: ({ data }) => {
      for (let index = 0; index < wire.BatchForgetIn.at(data, BODY).count; index++) {
        const { node, lookups } = wire.ForgetOne.at(
          data,
          BODY + wire.BatchForgetIn.sizeBytes + index * wire.ForgetOne.sizeBytes,
        );
        filesystem.release(inoOf(node), lookups);
      }
      return NO_REPLY;
    },
    [Opcode.GetAttr]: ({ node }) => andThen(filesystem.attributesSoon(inoOf(node)), attrReply),
    [Opcode.Statx]: ({ node }) => andThen(filesystem.attributesSoon(inoOf(node)), statxReply),
    [Opcode.SetAttr]: (request) => {
      const changes = attributeChanges(request, has(Capability.KillPrivilegesV2));
      return andThen(changed(request, filesystem.setAttributesSoon(inoOf(request.node), changes)), attrReply);
    },
    [Opcode.ReadLink]: ({ node }) => filesystem.readLink(inoOf(node)),
    [Opcode.Symlink]: (request) =>
      create(request, BODY, {
        mode: FileType.Symlink | 0o777,
        target: nameAt(request, BODY + nameAt(request, BODY).length + 1),
      }),
    [Opcode.Mknod]: (request) => {
      const { mode, device, umask } = wire.MknodIn.at(request.data, BODY);
      return create(request, BODY + wire.MknodIn.sizeBytes, { mode, device, umask });
    },
    [Opcode.Mkdir]: (request) => {
      const { mode, umask } = wire.MkdirIn.at(request.data, BODY);
      return create(request, BODY + wire.MkdirIn.sizeBytes, { mode: FileType.Directory | (mode & 0o7777), umask });
    },
    [Opcode.TmpFile]: async ({ node, data, uid, gid }) => {
      const { mode, umask } = wire.CreateIn.at(data, BODY);
      const attributes = await filesystem.createUnnamed(inoOf(node), { mode, umask, uid, gid });
      return Buffer.concat([entryReply(attributes), wire.OpenOut.encode({ flags: wire.OPEN_KEEP_CACHE })]);
    },
    [Opcode.Release]: () => undefined,
    [Opcode.Unlink]: (request) =>
      done(named(request, filesystem.removeSoon(inoOf(request.node), nameAt(request, BODY), false))),
    [Opcode.Rmdir]: (request) =>
      done(named(request, filesystem.removeSoon(inoOf(request.node), nameAt(request, BODY), true))),
    [Opcode.Rename]: (request) => rename(request, BODY + wire.RenameIn.sizeBytes, 0),
    [Opcode.Rename2]: (request) =>
      rename(request, BODY + wire.Rename2In.sizeBytes, wire.Rename2In.at(request.data, BODY).flags),
    [Opcode.Link]: (request) => {
      const ino = inoOf(wire.LinkIn.at(request.data, BODY).node);
      const name = nameAt(request, BODY + wire.LinkIn.sizeBytes);
      return andThen(named(request, filesystem.link(ino, inoOf(request.node), name, callerOf(request))), entryReply);
    },
    [Opcode.ReadDir]: (request) => list(request, false),
    [Opcode.ReadDirPlus]: (request) => list(request, true),

    [Opcode.Read]: (request) => {
      const { offset, sizeBytes, openFlags } = wire.ReadIn.at(request.data, BODY);
      const { node } = request;
      const how = readOptions(openFlags);
      if (connection.tryReplyWithData(request, sizeBytes, (into) => filesystem.tryRead(node, offset, into, how)))
        return NO_REPLY;
      return connection.replyWithData(request, sizeBytes, (into) => filesystem.read(node, offset, into, how));
    },
    [Opcode.Write]: writeHandler(filesystem, connection, (ino) => options.sync(ino)),
    [Opcode.Fallocate]: (request) => {
      const { node, data } = request;
      const { offsetBytes, lengthBytes, mode } = wire.FallocateIn.at(data, BODY);
      const action = FALLOCATE_ACTIONS[(mode & ~FALLOCATE_KEEP_SIZE) as keyof typeof FALLOCATE_ACTIONS];
      if (!action) throw new Errno('EOPNOTSUPP');
      const keepSize = (mode & FALLOCATE_KEEP_SIZE) !== 0;
      return done(
        changed(
          request,
          filesystem.changeSpace(node, { action, offsetBytes, lengthBytes, keepSize }, callerOf(request)),
        ),
      );
    },
    [Opcode.Lseek]: async ({ node, data }) => {
      const { offsetBytes, whence } = wire.LseekIn.at(data, BODY);
      return wire.LseekOut.encode({
        offsetBytes: await filesystem.seek(node, offsetBytes, whence === SEEK_DATA ? 'data' : 'hole'),
      });
    },
    [Opcode.Ioctl]: ioctlHandler(filesystem, connection, options),
    [Opcode.Fsync]: sync,
    [Opcode.FsyncDir]: sync,
    [Opcode.SyncFs]: () => done(options.sync()),
    [Opcode.StatFs]: async () =>
      wire.StatFsOut.encode({
        ...(await filesystem.usage()),
        blockBytes: BLOCK_BYTES,
        fragmentBytes: BLOCK_BYTES,
        nameBytes: MAX_NAME_BYTES,
      }),

    [Opcode.GetXattr]: (request) => {
      const name = nameAt(request, BODY + wire.GetXattrIn.sizeBytes);
      return andThen(filesystem.getXattrSoon(inoOf(request.node), name), (value) =>
        value ? xattrReply(request, value) : NO_SUCH_XATTR,
      );
    },
    [Opcode.ListXattr]: async (request) => {
      const names = await filesystem.listXattrs(inoOf(request.node));
      const shown = names.filter((name) => request.uid === 0 || !name.toString('latin1').startsWith('trusted.'));
      return xattrReply(request, Buffer.concat(shown.flatMap((name) => [name, Buffer.of(0)])));
    },
    [Opcode.SetXattr]: (request) => {
      const given = wire.SetXattrIn.at(request.data, BODY);
      const isExtended = has(Capability.ExtendedSetXattr);
      const nameOffset = BODY + (isExtended ? wire.SetXattrIn.sizeBytes : 8);
      const name = nameAt(request, nameOffset);
      const value = request.data.subarray(nameOffset + name.length + 1, nameOffset + name.length + 1 + given.sizeBytes);
      const flags = {
        mustCreate: (given.flags & XATTR_CREATE) !== 0,
        mustReplace: (given.flags & XATTR_REPLACE) !== 0,
        dropSetgid: isExtended && (given.extendedFlags & 1) !== 0,
      };
      return done(changed(request, filesystem.setXattr(inoOf(request.node), name, value, flags, callerOf(request))));
    },
    [Opcode.RemoveXattr]: (request) =>
      done(changed(request, filesystem.setXattr(inoOf(request.node), nameAt(request, BODY), undefined))),
  };
}
