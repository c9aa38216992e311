/** Gives a regular file space and takes it away, a bounded piece in each step. The caller holds the file's lock. */

import { BLOCK_BYTES, blocksFor } from '../base/blocks.js';
import { DeviceError, Errno, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { endOf, partOf } from '../ext4/extent.js';
import { hasExtents } from '../ext4/inode.js';
import { type BlockMap, maxBytesOf } from './block-map.js';
import { blockOf, type FileData } from './file-data.js';
import { checkSpaceChange } from './flags.js';
import type { Inode } from './inode.js';
import type { SpaceRequest } from './types.js';

/** Frees what lies past the size. Until it is all gone the inode is an orphan, so that a mount finishes the job. */
export function trimToSize(inode: Inode, tree: BlockMap): boolean {
  const { orphans } = inode.operation.core;
  const isDone = tree.release(blocksFor(inode.raw.sizeBytes), Infinity);
  if (!isDone && protections.isOn('truncation-is-orphan')) orphans.add(inode);
  if (isDone && inode.raw.links > 0) orphans.remove(inode);
  return isDone;
}

/** Whatever is held inside the new size must have been placed. `visit` runs in the step that sets the size. */
export async function truncate(file: FileData, sizeBytes: number, visit: (inode: Inode) => void): Promise<void> {
  if (sizeBytes > (await file.run(maxBytesOf))) throw new Errno('EFBIG');
  const storedBytes = await file.run(({ raw }) => raw.sizeBytes);
  if (sizeBytes > storedBytes && protections.isOn('zero-tail-on-growth')) await file.zeroTail(storedBytes);
  let isDone = await file.run((inode, tree) => {
    const grows = sizeBytes > inode.sizeBytes;
    inode.edit().sizeBytes = sizeBytes;
    inode.noteModified();
    visit(inode);
    inode.operation.step.onSuccess(() => file.core.held.drop(file.ino));
    return grows || trimToSize(inode, tree);
  });
  try {
    while (!isDone) isDone = await file.run(trimToSize);
  } catch (error) {
    // Growing the file now would bring the old data back. The next mount finishes the job.
    file.core.journal.turnReadOnly(error);
    throw error;
  }
  if (sizeBytes < storedBytes && sizeBytes % BLOCK_BYTES !== 0) await zeroCutTail(file, sizeBytes);
}

async function zeroCutTail(file: FileData, sizeBytes: number): Promise<void> {
  const { journal } = file.core;
  // Zeros that landed in place ahead of the new size would be inside the file after a crash.
  if (!journal.journalsData && protections.isOn('size-before-zeros')) await journal.commit();
  await file.zeroTail(sizeBytes).catch((error) => {
    // The file is cut even if its last block cannot be read. Whatever makes it longer tries again.
    if (!(error instanceof DeviceError && journal.isWritable)) throw error;
  });
}

/** Zeroes the parts of blocks at both ends of a range. */
async function zeroEdges(file: FileData, fromBytes: number, toBytes: number): Promise<void> {
  const headEndBytes = Math.min(toBytes, blocksFor(fromBytes) * BLOCK_BYTES);
  await file.zeroWithinBlock(fromBytes, headEndBytes);
  await file.zeroWithinBlock(Math.max(headEndBytes, blockOf(toBytes) * BLOCK_BYTES), toBytes);
}

/** Nothing of the file may be held. */
export async function changeSpace(
  file: FileData,
  { action, offsetBytes, lengthBytes, keepSize }: SpaceRequest,
): Promise<void> {
  const endBytes = offsetBytes + lengthBytes;
  if (lengthBytes <= 0) throw new Errno('EINVAL');
  if (action !== 'punch' && endBytes > (await file.run(maxBytesOf))) throw new Errno('EFBIG');
  invariant(!file.held, 'the map does not change under held data');
  const sizeBytes = await file.run((inode) => {
    checkSpaceChange(inode, action);
    if (action !== 'punch' && !hasExtents(inode.raw)) throw new Errno('EOPNOTSUPP');
    inode.noteModified();
    return inode.sizeBytes;
  });
  if (action === 'punch') {
    // Like ext4, it leaves alone what was preallocated past the end.
    const toBytes = Math.min(endBytes, blocksFor(sizeBytes) * BLOCK_BYTES);
    if (offsetBytes >= sizeBytes) return;
    await zeroEdges(file, offsetBytes, toBytes);
    const [from, to] = [blocksFor(offsetBytes), blockOf(toBytes)];
    while (from < to && !(await file.run((_, tree) => tree.release(from, to))));
    return;
  }

  if (!keepSize && endBytes > sizeBytes) await file.zeroTail(sizeBytes);
  if (action === 'zero') await zeroEdges(file, offsetBytes, endBytes);
  const [zeroFrom, zeroTo] = action === 'zero' ? [blocksFor(offsetBytes), blockOf(endBytes)] : [0, 0];
  const end = blocksFor(endBytes);
  for (let logical = blockOf(offsetBytes); logical < end; ) {
    logical = await file.run((inode, tree) => {
      const next = tree.from(logical);
      let reached: number;
      if (!next || next.logical > logical)
        reached = endOf(tree.fill(logical, Math.min(end, next?.logical ?? end) - logical, true));
      else {
        const toZero = partOf(next, Math.max(logical, zeroFrom), zeroTo);
        reached = endOf(!next.unwritten && toZero.count > 0 ? tree.convert(toZero, true) : next);
      }
      const reachedBytes = Math.min(endBytes, reached * BLOCK_BYTES);
      if (!keepSize && reachedBytes > inode.raw.sizeBytes) inode.edit().sizeBytes = reachedBytes;
      return reached;
    });
  }
}
