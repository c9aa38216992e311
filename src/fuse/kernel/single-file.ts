/** Serves a block device as the one file of a mount, `disk`, which the kernel does not cache. */
import fs from 'node:fs';
import { BLOCK_BYTES, blocksFor } from '../../base/blocks.js';
import { systemClock } from '../../base/environment.js';
import { Errno, ignore } from '../../base/errors.js';
import { KeyedLocks } from '../../base/locks.js';
import type { BlockDevice } from '../../device/block-device.js';
import { FileType } from '../../ext4/inode.js';
import { Filesystem } from '../../fs/filesystem.js';
import type { Attributes } from '../../fs/types.js';
import { withScratch } from '../../os/memory.js';
import { BODY, type Connection, type Handlers, NO_REPLY } from './connection.js';
import * as wire from './protocol.js';
import { Opcode } from './protocol.js';
import { attrReply, direntsReply, entryReply } from './replies.js';

const NAME = Buffer.from('disk');
const DISK_INODE = 3;

/** Byte ranges over blocks. Two writes to parts of one block must not undo each other, so they run one at a time. */
class Bytes {
  readonly sizeBytes: number;
  private readonly partialWrites = new KeyedLocks();

  constructor(private readonly device: BlockDevice) {
    this.sizeBytes = device.blockCount * BLOCK_BYTES;
  }

  async read(offsetBytes: number, buffer: Buffer): Promise<number> {
    const into = buffer.subarray(0, Math.max(0, this.sizeBytes - offsetBytes));
    if (into.length === 0) return 0;
    if (isWhole(offsetBytes, into)) await this.device.read(offsetBytes / BLOCK_BYTES, into);
    else await this.withBlocks(offsetBytes, into.length, async (part) => into.set(part));
    return into.length;
  }

  async write(offsetBytes: number, data: Buffer): Promise<void> {
    if (offsetBytes + data.length > this.sizeBytes) throw new Errno('ENOSPC');
    if (isWhole(offsetBytes, data)) return this.device.write(offsetBytes / BLOCK_BYTES, data, 'stream');
    await this.partialWrites.exclusive(0, () =>
      this.withBlocks(offsetBytes, data.length, (part, blocks) => {
        part.set(data);
        return this.device.write(Math.floor(offsetBytes / BLOCK_BYTES), blocks);
      }),
    );
  }

  private withBlocks(
    offsetBytes: number,
    lengthBytes: number,
    work: (part: Buffer, blocks: Buffer) => Promise<void>,
  ): Promise<void> {
    const skipBytes = offsetBytes % BLOCK_BYTES;
    return withScratch(blocksFor(skipBytes + lengthBytes) * BLOCK_BYTES, async (blocks) => {
      await this.device.read(Math.floor(offsetBytes / BLOCK_BYTES), blocks);
      await work(blocks.subarray(skipBytes, skipBytes + lengthBytes), blocks);
    });
  }
}

function isWhole(offsetBytes: number, data: Buffer): boolean {
  return offsetBytes % BLOCK_BYTES === 0 && data.length % BLOCK_BYTES === 0;
}

/** `fallocate` is left unanswered: a punched range must read as zeros, and a discard does not promise that. */
export function singleFile(
  device: BlockDevice,
  connection: Connection,
  sync: () => Promise<void>,
  onFailure: (error: unknown) => void = ignore,
): Handlers {
  const bytes = new Bytes(device);
  const failed = (error: unknown): never => {
    if (!(error instanceof Errno)) onFailure(error);
    throw error;
  };
  const now = systemClock.wall();
  const owner = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
  const common = { ...owner, generation: 0, device: 0, atime: now, mtime: now, ctime: now, birthTime: now };
  const root: Attributes = {
    ...common,
    ino: Filesystem.ROOT,
    mode: FileType.Directory | 0o755,
    links: 2,
    sizeBytes: 0,
    sectors: 0,
  };
  const { sizeBytes } = bytes;
  const disk: Attributes = {
    ...common,
    ino: DISK_INODE,
    mode: FileType.Regular | 0o600,
    links: 1,
    sizeBytes,
    sectors: sizeBytes / 512,
  };
  const listing = [Buffer.from('.'), Buffer.from('..'), NAME].map((name, index) => {
    const { ino, mode } = name === NAME ? disk : root;
    return { name, ino, type: mode, nextOffset: index + 1 };
  });
  const refuse = (): never => {
    throw new Errno('EPERM');
  };
  return {
    [Opcode.Lookup]: ({ data }) => entryReply(data.subarray(BODY, -1).equals(NAME) ? disk : undefined),
    [Opcode.Forget]: () => NO_REPLY,
    [Opcode.BatchForget]: () => NO_REPLY,
    [Opcode.GetAttr]: ({ node }) => attrReply(node === DISK_INODE ? disk : root),
    // Like a block device, it keeps its size when it is truncated.
    [Opcode.SetAttr]: ({ node }) => attrReply(node === DISK_INODE ? disk : root),
    [Opcode.Mknod]: refuse,
    [Opcode.Mkdir]: refuse,
    [Opcode.Unlink]: refuse,
    [Opcode.Rename]: refuse,
    [Opcode.ReadDir]: ({ data }) => direntsReply(listing.slice(wire.ReadIn.at(data, BODY).offset)),
    [Opcode.StatFs]: () =>
      wire.StatFsOut.encode({
        totalBlocks: device.blockCount,
        blockBytes: BLOCK_BYTES,
        fragmentBytes: BLOCK_BYTES,
        nameBytes: 255,
      }),
    [Opcode.Open]: () => wire.OpenOut.encode({ flags: wire.OPEN_DIRECT_IO | wire.OPEN_PARALLEL_WRITES }),
    [Opcode.Release]: () => undefined,
    [Opcode.Read]: (request) => {
      const given = wire.ReadIn.at(request.data, BODY);
      return connection.replyWithData(request, given.sizeBytes, (into) => bytes.read(given.offset, into).catch(failed));
    },
    [Opcode.Write]: async ({ data }) => {
      const given = wire.WriteIn.at(data, BODY);
      await bytes.write(given.offsetBytes, data.subarray(BODY + wire.WriteIn.sizeBytes)).catch(failed);
      // On a file that it does not cache, the kernel sends no fsync after such a write. `O_SYNC` includes this bit.
      if (given.openFlags & fs.constants.O_DSYNC) await sync().catch(failed);
      return wire.SizeOut.encode({ sizeBytes: given.sizeBytes });
    },
    [Opcode.Fsync]: () => sync().catch(failed) as Promise<undefined>,
  };
}
