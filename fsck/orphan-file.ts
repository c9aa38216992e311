/**
 * Under the feature `orphan_file`, Linux notes orphans in a file, where dcdfs uses only the older list. Each block of the
 * file is an array of inode numbers, and ends in a magic number and a checksum.
 */
import { BLOCK_BYTES, range } from '../src/base/blocks.js';
import { rawCrc, rawCrcOfWord } from '../src/base/crc.js';
import { readBlocks } from '../src/device/block-device.js';
import { NO_CHECKSUMS } from '../src/ext4/checksums.js';
import type { RawInode } from '../src/ext4/inode.js';
import { readMapping } from './mapping.js';
import type { Survey } from './survey.js';

const MAGIC = 0x0b10ca04;
const MAGIC_OFFSET = BLOCK_BYTES - 8;
/** Linux takes no larger file. */
const MAX_FILE_BLOCKS = 8192;

function sealOrphanBlock(data: Buffer, block: number, seed: number): void {
  if (seed === NO_CHECKSUMS) return;
  const placed = rawCrcOfWord(rawCrcOfWord(seed, block >>> 0), Math.floor(block / 2 ** 32));
  data.writeUInt32LE(rawCrc(placed, data.subarray(0, MAGIC_OFFSET)), MAGIC_OFFSET + 4);
}

/** Empties the file, and returns the numbers that it held. */
export async function takeOrphansFromFile(survey: Survey, file: RawInode): Promise<number[]> {
  const ino = survey.superblock.orphanFileInode;
  const { extents } = await readMapping(survey, ino, file);
  const taken: number[] = [];
  for (const { logical, physical, count } of extents) {
    for (let block = physical; block < physical + Math.min(count, MAX_FILE_BLOCKS - logical); block++) {
      const data = await readBlocks(survey.workspace, block);
      const numbers = range(MAGIC_OFFSET / 4).map((index) => data.readUInt32LE(4 * index));
      const orphans = numbers.filter((number) => number !== 0);
      if (data.readUInt32LE(MAGIC_OFFSET) !== MAGIC || orphans.length === 0) continue;
      taken.push(...orphans);
      sealOrphanBlock(data.fill(0, 0, MAGIC_OFFSET), block, survey.seedOf(ino, file));
      await survey.workspace.write(block, data);
    }
  }
  return taken;
}
