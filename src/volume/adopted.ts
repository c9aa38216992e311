/**
 * Finds out whether a drive is adopted. It writes nothing.
 *
 * | found in block 0                           | means                           | done                             |
 * |--------------------------------------------|---------------------------------|----------------------------------|
 * | a superblock with the mark                 | adopted                         | the deeds are read               |
 * | a sound superblock without it, or a label  | not adopted                     | the drive is taken as it is      |
 * | the signpost alone                         | the superblock is damaged       | the deeds are read               |
 * | nothing, and no copy of a label elsewhere  | the block may have been lost    | fsck asks the backup superblocks |
 */

import { mergeRuns, newBlocks, sum } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { tryRead } from '../device/salvage.js';
import { backupPlaces } from '../ext4/geometry.js';
import { isSuperblockSealed, SUPERBLOCK_OFFSET, SuperblockStruct } from '../ext4/superblock.js';
import { AdoptedDrive } from './adopted-drive.js';
import {
  type Deed,
  deedBlocksIn,
  isMarked,
  parseDeedHeader,
  parseSignpost,
  parseTable,
  runsTakenBy,
  Stage,
} from './adoption-format.js';
import { SPARE_LABEL_BLOCK } from './label.js';

/** A block that cannot be read is as good as one of zeros here. */
export async function readOrZeros(drive: BlockDevice, block: number): Promise<Buffer> {
  const data = newBlocks();
  const isRead = block >= 0 && block < drive.blockCount && (await tryRead(drive, block, data));
  return isRead ? data : newBlocks();
}

const looksLikeLabel = (block: Buffer): boolean => block.toString('latin1', 0, 8) === 'dcdfsvol';

async function hasOtherLabels(drive: BlockDevice): Promise<boolean> {
  for (const block of [SPARE_LABEL_BLOCK, drive.blockCount - 1])
    if (looksLikeLabel(await readOrZeros(drive, block))) return true;
  return false;
}

async function deedBlocksByBackups(drive: BlockDevice): Promise<number[] | undefined> {
  if (await hasOtherLabels(drive)) return undefined;
  for (const { block } of backupPlaces(drive.blockCount)) {
    const backup = SuperblockStruct.at(await readOrZeros(drive, block));
    if (isSuperblockSealed(backup)) return isMarked(backup) ? deedBlocksIn(backup) : undefined;
  }
  return undefined;
}

async function findDeedBlocks(drive: BlockDevice, first: Buffer, { asksBackups }: { asksBackups: boolean }) {
  const superblock = SuperblockStruct.at(first, SUPERBLOCK_OFFSET);
  const bySignpost = parseSignpost(first);
  if (looksLikeLabel(first) && !bySignpost && !isSuperblockSealed(superblock)) return undefined;
  if (isMarked(superblock)) return bySignpost ?? deedBlocksIn(superblock);
  if (isSuperblockSealed(superblock) && deedBlocksIn(superblock)[0] === 0) return undefined;
  return bySignpost ?? (asksBackups ? deedBlocksByBackups(drive) : undefined);
}

function isPossible(deed: Deed): boolean {
  const taken = runsTakenBy(deed);
  const blocksOf = (runs: typeof taken): number => sum(runs.map(({ count }) => count));
  return taken.every(({ start, count }) => start > 0 && count > 0) && blocksOf(mergeRuns(taken)) === blocksOf(taken);
}

/** Either copy of the header will do with either copy of the table. */
async function readDeed(drive: BlockDevice, deedBlocks: number[]): Promise<Deed | undefined> {
  const headers = [];
  for (const block of deedBlocks) headers.push(parseDeedHeader(await readOrZeros(drive, block)));
  const sound = headers
    .filter((header) => header !== undefined)
    .filter((each) => `${each.deedBlocks}` === `${deedBlocks}`);
  const stage = Math.max(...sound.map((header) => header.stage));
  for (const header of sound) {
    for (const blocks of header.tableBlocks) {
      const table = [];
      for (const block of blocks) table.push(await readOrZeros(drive, block));
      const runs = parseTable(header, Buffer.concat(table));
      if (runs && isPossible({ ...header, runs })) return { ...header, runs, stage };
    }
  }
  return undefined;
}

function truncatedRefusal(name: string): Refusal {
  return new Refusal(`${name} is truncated; restore the whole image`);
}

async function openWithDeeds(drive: BlockDevice, name: string, deedBlocks: number[]): Promise<AdoptedDrive> {
  if (deedBlocks.every((block) => block >= drive.blockCount)) throw truncatedRefusal(name);
  const deed = await readDeed(drive, deedBlocks);
  if (!deed) throw new Refusal(`${name} is adopted, but both copies of its deed are damaged; restore it from a backup`);
  if (runsTakenBy(deed).some(({ start, count }) => start + count > drive.blockCount)) throw truncatedRefusal(name);
  return new AdoptedDrive(drive, deed);
}

/** At whatever stage it is. Undefined if the drive is not adopted. */
export async function openAdopted(
  drive: BlockDevice,
  name: string,
  { asksBackups = false } = {},
): Promise<AdoptedDrive | undefined> {
  const deedBlocks = await findDeedBlocks(drive, await readOrZeros(drive, 0), { asksBackups });
  return deedBlocks && openWithDeeds(drive, name, deedBlocks);
}

export function unfinishedRefusal(name: string, stage: Stage): Refusal {
  const command = stage === Stage.Adopting ? 'adopt' : 'release';
  return new Refusal(`dcdfs ${command} was cut short on ${name}; run 'dcdfs ${command} ${name}' again to finish it`);
}

/** The member that a drive holds: the drive itself, unless it is adopted. */
export async function viewOf(
  drive: BlockDevice,
  name: string,
  { trustsBackup, acceptsShort }: { trustsBackup?: boolean; acceptsShort?: boolean },
): Promise<BlockDevice> {
  if (drive instanceof AdoptedDrive) return drive;
  const first = await readOrZeros(drive, 0);
  const superblock = SuperblockStruct.at(first, SUPERBLOCK_OFFSET);
  const deedBlocks = await findDeedBlocks(drive, first, { asksBackups: trustsBackup ?? false });
  if (!deedBlocks) {
    if (!isSuperblockSealed(superblock) || looksLikeLabel(first) || (await hasOtherLabels(drive))) return drive;
    const cure = 'dcdfs adopt makes it one, and keeps its files';
    throw new Refusal(`${name} is not a dcdfs volume, but plain ext4; ${cure}`, { code: 'not-ours' });
  }
  const isShort = isSuperblockSealed(superblock) && superblock.blockCount > drive.blockCount;
  if (isShort && !acceptsShort) throw truncatedRefusal(name);
  const adopted = await openWithDeeds(drive, name, deedBlocks);
  if (adopted.deed.stage !== Stage.Adopted) throw unfinishedRefusal(name, adopted.deed.stage);
  return adopted;
}
