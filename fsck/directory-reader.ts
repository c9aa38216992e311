/** Reads the blocks of directories in large requests, and the entries of a block however damaged it is. */
import { inParallel } from '../src/base/async.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, mergeRuns, range, splitRun } from '../src/base/blocks.js';
import {
  Dirent,
  type DirentView,
  entriesEnd,
  entryBytes,
  fitsAt,
  isChainSound,
  isLeafSealed,
  nameOf,
  usedDirents,
} from '../src/ext4/dirent.js';
import type { Extent } from '../src/ext4/extent.js';
import { alignedBuffer } from '../src/os/memory.js';
import type { DirectoryRecord, Survey } from './survey.js';

const BATCH_BLOCKS = 8 * BLOCKS_PER_MIB;

async function readBatch(survey: Survey, extents: Extent[]): Promise<Map<number, Buffer>> {
  const blocks = new Map<number, Buffer>();
  const runs = mergeRuns(extents.map(({ physical, count }) => ({ start: physical, count })));
  await inParallel(
    runs.flatMap((run) => [...splitRun(run, BLOCKS_PER_MIB)]),
    4,
    async ({ start, count }) => {
      const data = count < 16 ? Buffer.allocUnsafeSlow(count * BLOCK_BYTES) : alignedBuffer(count * BLOCK_BYTES);
      await survey.workspace.read(start, data);
      for (const index of range(count)) blocks.set(start + index, blockAt(data, index));
    },
  );
  return blocks;
}

/** Each directory with its blocks, in logical order. */
export async function* withBlocks(
  survey: Survey,
  records: DirectoryRecord[],
): AsyncGenerator<[DirectoryRecord, Buffer[]]> {
  for (let from = 0, to = 0; from < records.length; from = to) {
    const extents: Extent[] = [];
    for (let blockCount = 0; to < records.length && blockCount < BATCH_BLOCKS; to++) {
      for (const extent of records[to].extents) {
        extents.push(extent);
        blockCount += extent.count;
      }
    }
    const blocks = await readBatch(survey, extents);
    for (const record of records.slice(from, to)) {
      yield [
        record,
        record.extents.flatMap(({ physical, count }) =>
          range(count).map((index) => blocks.get(physical + index) as Buffer),
        ),
      ];
    }
  }
}

export function isNameLegal(name: Buffer): boolean {
  for (let at = 0; at < name.length; at++) if (name[at] === 0 || name[at] === 0x2f) return false;
  return name.length > 0;
}

/** Follows the chain of entries as far as it holds, and searches the rest for anything that is clearly an entry. */
export function salvageDirents(survey: Survey, block: Buffer, seed: number): DirentView[] {
  if (isChainSound(block, seed) && isLeafSealed(block, seed)) return usedDirents(block);
  const found: DirentView[] = [];
  const end = entriesEnd(seed);
  let chained = 0;
  for (let at = 0; at + entryBytes(1) <= end; ) {
    const dirent = Dirent.at(block, at);
    const isChained = at === chained && fitsAt(block, at, end);
    if (isChained) chained += dirent.lengthBytes;
    const type = dirent.ino <= survey.geometry.inodeCount ? survey.types.get(dirent.ino) : 0;
    const isClear =
      type !== 0 && type === dirent.typeCode && at + entryBytes(dirent.nameBytes) <= end && isNameLegal(nameOf(dirent));
    const isEntry = isClear || (isChained && type !== 0 && dirent.nameBytes > 0);
    if (isEntry) found.push(dirent);
    at += isEntry ? entryBytes(dirent.nameBytes) : 4;
  }
  return found;
}
