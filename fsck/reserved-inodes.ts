/** The inodes below the first ordinary one, but for the root and the journal. Only an imported filesystem uses any. */

import { BLOCK_BYTES, isZero, newBlocks, sum } from '../src/base/blocks.js';
import { readBlocks } from '../src/device/block-device.js';
import { clearFeature, hasFeature } from '../src/ext4/features.js';
import { POINTERS_PER_BLOCK } from '../src/ext4/indirect.js';
import {
  FileType,
  inodeBytes,
  isInodeSealed,
  type RawInode,
  RESIZE_INODE,
  SECTORS_PER_BLOCK,
  typeOf,
} from '../src/ext4/inode.js';
import { areLesserFieldsSound } from './inode-fields.js';
import { readMapping } from './mapping.js';
import type { Survey } from './survey.js';

const BAD_BLOCKS_INODE = 1;
const BOOT_LOADER_INODE = 5;
const UNUSED_INODES = [3, 4, BOOT_LOADER_INODE, 6, 9, 10];
const DOUBLE_INDIRECT_OFFSET = 4 * 13;

function isPlain(survey: Survey, ino: number, inode: RawInode): boolean {
  return (
    isInodeSealed(inode, survey.seedOf(ino, inode)) &&
    areLesserFieldsSound(inode) &&
    (inode.flags | inode.dtime | inode.xattrBlock) === 0
  );
}

/** The resize inode lists the blocks kept for more descriptors, and each of those lists its own backups. */
async function isResizeInodeSound(survey: Survey, inode: RawInode): Promise<boolean> {
  const { geometry, workspace } = survey;
  const top = inode.root.readUInt32LE(DOUBLE_INDIRECT_OFFSET);
  const backups = geometry.backupGroups();
  const expectedRoot = Buffer.alloc(inode.root.length);
  expectedRoot.writeUInt32LE(top, DOUBLE_INDIRECT_OFFSET);
  const isFramed =
    isPlain(survey, RESIZE_INODE, inode) &&
    typeOf(inode.mode) === FileType.Regular &&
    inode.links === 1 &&
    inode.root.equals(expectedRoot) &&
    inode.sizeBytes === (12 + POINTERS_PER_BLOCK + POINTERS_PER_BLOCK ** 2) * BLOCK_BYTES &&
    inode.sectors === (1 + geometry.reservedGdtBlocks * (1 + backups.length)) * SECTORS_PER_BLOCK;
  if (!isFramed || !geometry.holds(top, 1) || survey.metadata.overlaps(top, 1)) return false;

  const expectedTop = newBlocks();
  for (let index = geometry.descriptorBlocks; index < geometry.descriptorBlocks + geometry.reservedGdtBlocks; index++) {
    expectedTop.writeUInt32LE(1 + index, 4 * (index % POINTERS_PER_BLOCK));
    const expected = newBlocks();
    for (const [at, group] of backups.entries())
      expected.writeUInt32LE(1 + index + group * geometry.blocksPerGroup, 4 * at);
    if (!expected.equals(await readBlocks(workspace, 1 + index))) return false;
  }
  if (!expectedTop.equals(await readBlocks(workspace, top))) return false;
  survey.claimMetadata(top, 1);
  return true;
}

/** dcdfs grows without it, so a damaged resize inode is simply given up, with the blocks that it kept. */
export async function dropResizeInode(survey: Survey): Promise<void> {
  clearFeature(survey.superblock, 'resize_inode');
  survey.superblock.reservedGdtBlocks = 0;
  await survey.saveSuperblock();
  await survey.editInode(RESIZE_INODE, (inode) => inodeBytes(inode).fill(0));
}

async function claimBlocks(survey: Survey, ino: number, inode: RawInode): Promise<boolean> {
  const { extents, nodes, losesData, metadataBlocks = 0 } = await readMapping(survey, ino, inode);
  // Bad blocks may lie among the backups. mke2fs does not count the blocks that hold their list, and e2fsck does.
  const dataBlocks = sum(extents.map(({ count }) => count)) + metadataBlocks;
  const isCounted = [dataBlocks, dataBlocks + nodes.length].includes(inode.sectors / SECTORS_PER_BLOCK);
  const mayOverlap = ino === BAD_BLOCKS_INODE && metadataBlocks > 0;
  if (!isCounted || (losesData && !mayOverlap)) return false;
  for (const { physical, count } of extents) survey.claimed.add(physical, count);
  for (const block of nodes) survey.claimed.add(block, 1);
  return true;
}

/** Linux lets a boot loader swap a file's blocks into this inode. */
function isHiddenFile(survey: Survey, ino: number, inode: RawInode): boolean {
  return (
    isInodeSealed(inode, survey.seedOf(ino, inode)) && typeOf(inode.mode) === FileType.Regular && inode.dtime === 0
  );
}

/** Returns false if the layout has changed, so that the round must start again. */
export async function checkReservedInodes(survey: Survey): Promise<boolean> {
  const hasResizeInode = hasFeature(survey.superblock, 'resize_inode');
  if (hasResizeInode && !(await isResizeInodeSound(survey, await survey.readInode(RESIZE_INODE)))) {
    survey.findings.add('unsafe', 'the resize inode is damaged', 'drop it, and the feature resize_inode');
    await dropResizeInode(survey);
    return false;
  }
  for (const ino of [BAD_BLOCKS_INODE, ...UNUSED_INODES, ...(hasResizeInode ? [] : [RESIZE_INODE])]) {
    const inode = await survey.readInode(ino);
    if (isZero(inodeBytes(inode))) continue;
    const isBare = isPlain(survey, ino, inode) && (inode.mode | inode.links | inode.uid | inode.gid) === 0;
    const isEmpty = isZero(inode.root) && inode.sectors === 0 && inode.sizeBytes === 0;
    if (isBare && (isEmpty || (ino === BAD_BLOCKS_INODE && (await claimBlocks(survey, ino, inode))))) continue;
    if (ino === BOOT_LOADER_INODE && isHiddenFile(survey, ino, inode) && (await claimBlocks(survey, ino, inode)))
      continue;
    survey.findings.add('unsafe', `reserved inode ${ino} is damaged`, 'clear it');
    await survey.editInode(ino, (stored) => inodeBytes(stored).fill(0));
  }
  return true;
}
