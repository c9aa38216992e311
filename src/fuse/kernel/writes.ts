/**
 * Write requests. The kernel copies a write into its cache before it asks us, and may keep those pages whatever we
 * answer. So bytes that are refused are taken out of that cache again, and no reader sees them.
 */
import { setTimeout } from 'node:timers/promises';
import { BLOCK_BYTES } from '../../base/blocks.js';
import { codeOf, Errno } from '../../base/errors.js';
import { protections } from '../../base/protections.js';
import type { Filesystem } from '../../fs/filesystem.js';
import { callerOf, isInGroup } from './callers.js';
import { BODY, type Connection, NO_REPLY, type Reply, type Request } from './connection.js';
import { WRITE_FROM_CACHE, WRITE_KILLS_PRIVILEGES, WriteIn } from './protocol.js';
import { inoOf, writeReply } from './replies.js';

/** The kernel keeps a page that it has only in part locked until our reply. No reader can use that one. */
const LOCKED_PAGE_PATIENCE_MS = 50;

export function writeHandler(
  filesystem: Filesystem,
  connection: Connection,
  sync: (ino: number) => Promise<void>,
): (request: Request) => Reply | Promise<Reply> {
  /** A short append at the end of a full volume is the usual refusal, and nobody can read it in any case. */
  async function isOutOfSight(ino: number, offsetBytes: number, lengthBytes: number): Promise<boolean> {
    if (lengthBytes >= BLOCK_BYTES) return false;
    const attributes = await filesystem.attributes(ino).catch(() => undefined);
    return attributes !== undefined && offsetBytes >= attributes.sizeBytes;
  }

  async function dropRefused(node: number, offsetBytes: number, lengthBytes: number): Promise<void> {
    if (!protections.isOn('refused-bytes-leave-the-cache')) return;
    const dropped = connection.invalidate(node, offsetBytes, lengthBytes);
    if (await isOutOfSight(inoOf(node), offsetBytes, lengthBytes)) return;
    await Promise.race([dropped, setTimeout(LOCKED_PAGE_PATIENCE_MS, undefined, { ref: false })]);
  }

  async function answer(node: number, offsetBytes: number, sizeBytes: number, writing: Promise<number>) {
    let writtenBytes = 0;
    try {
      writtenBytes = await writing;
    } finally {
      if (writtenBytes < sizeBytes) await dropRefused(node, offsetBytes + writtenBytes, sizeBytes - writtenBytes);
    }
    if (filesystem.isSynchronous(inoOf(node))) await sync(inoOf(node));
    return writeReply(writtenBytes);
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
    if (flags & WRITE_FROM_CACHE) return writeMapped(node, offsetBytes, data);

    const keepsGroup = flags & WRITE_KILLS_PRIVILEGES ? (gid: number) => isInGroup(request, gid) : undefined;
    const given = { keepsGroup, caller: callerOf(request) };
    const replyWhole = (): void => connection.reply(request, writeReply(sizeBytes));
    const mayReplyAtOnce = !filesystem.isSynchronous(inoOf(node));
    if (mayReplyAtOnce && filesystem.tryWrite(node, offsetBytes, data, given, replyWhole)) return NO_REPLY;
    return answer(node, offsetBytes, sizeBytes, filesystem.write(node, offsetBytes, data, given));
  };
}
