/** Write requests: those of programs, and those with which the kernel hands over the pages of a mapping. */
import { codeOf, Errno } from '../../base/errors.js';
import type { Filesystem } from '../../fs/filesystem.js';
import { callerOf, isInGroup } from './callers.js';
import { BODY, type Connection, NO_REPLY, type Reply, type Request } from './connection.js';
import { WRITE_FROM_CACHE, WRITE_KILLS_PRIVILEGES, WriteIn } from './protocol.js';
import { RefusedPages } from './refused-pages.js';
import { inoOf, writeReply } from './replies.js';

export function writeHandler(
  filesystem: Filesystem,
  connection: Connection,
  sync: (ino: number) => Promise<void>,
): (request: Request) => Reply | Promise<Reply> {
  const refusedPages = new RefusedPages(connection);

  async function answer(request: Request, writing: Promise<number>): Promise<Reply> {
    const ino = inoOf(request.node);
    const { offsetBytes, sizeBytes } = WriteIn.at(request.data, BODY);
    let writtenBytes = 0;
    try {
      writtenBytes = await writing;
      if (filesystem.isSynchronous(ino)) await sync(ino);
    } finally {
      if (writtenBytes < sizeBytes) await forget(request.node, offsetBytes + writtenBytes, offsetBytes + sizeBytes);
    }
    return writeReply(writtenBytes);
  }

  async function forget(node: number, fromBytes: number, toBytes: number): Promise<void> {
    const refused = { node, fromBytes, toBytes };
    await refusedPages.dropBeforeReply(refused);
    const attributes = await filesystem.attributes(inoOf(node)).catch(() => undefined);
    refusedPages.dropAfterReply(refused, attributes?.sizeBytes ?? Infinity);
  }

  /** The pages of a mapping. Nobody is left to refuse, so they may use the blocks that are reserved for root. */
  async function writeMapped(node: number, offsetBytes: number, data: Buffer): Promise<Reply> {
    try {
      // The kernel would take a short count for success.
      if ((await filesystem.write(node, offsetBytes, data)) < data.length) throw new Errno('ENOSPC');
      return writeReply(data.length);
    } catch (error) {
      // Or readers would go on seeing a change to an immutable file.
      if (codeOf(error) === 'EPERM') void connection.invalidate(node, offsetBytes, data.length);
      throw error;
    }
  }

  return (request) => {
    const { node } = request;
    const { offsetBytes, sizeBytes, flags } = WriteIn.at(request.data, BODY);
    const data = request.data.subarray(BODY + WriteIn.sizeBytes, BODY + WriteIn.sizeBytes + sizeBytes);
    if (flags & WRITE_FROM_CACHE) return connection.pageWrites.track(writeMapped(node, offsetBytes, data));

    const keepsGroup = flags & WRITE_KILLS_PRIVILEGES ? (gid: number) => isInGroup(request, gid) : undefined;
    const given = { keepsGroup, caller: callerOf(request) };
    const replyWhole = (): void => connection.reply(request, writeReply(sizeBytes));
    const mayReplyAtOnce = !filesystem.isSynchronous(inoOf(node));
    if (mayReplyAtOnce && filesystem.tryWrite(node, offsetBytes, data, given, replyWhole)) return NO_REPLY;
    return answer(request, filesystem.write(node, offsetBytes, data, given));
  };
}
