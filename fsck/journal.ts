/** Finds the journal even when its inode is damaged, and leaves a sound, empty one. */
import { BLOCK_BYTES, sum } from '../src/base/blocks.js';
import { randomBytes } from '../src/base/environment.js';
import { Damage } from '../src/base/errors.js';
import { readBlocks } from '../src/device/block-device.js';
import { ExtentNode, leafEntry, ROOT_ENTRIES } from '../src/ext4/extent.js';
import {
  EXTENTS_FLAG,
  EXTRA_INODE_BYTES,
  FileType,
  hasExtents,
  InodeStruct,
  inodeBytes,
  isInodeSealed,
  JOURNAL_INODE,
  type RawInode,
  SECTORS_PER_BLOCK,
} from '../src/ext4/inode.js';
import {
  encodeJournalSuperblock,
  isJournalSuperblockSound,
  type JournalSuperblock,
  JournalSuperblockStruct,
  MIN_JOURNAL_BLOCKS,
} from '../src/ext4/jbd2.js';
import { JournalFile } from '../src/fs/journal-file.js';
import { JournalArea } from '../src/journal/area.js';
import { areLesserFieldsSound } from './inode-fields.js';
import type { Survey } from './survey.js';

/** It does not yet count its blocks. */
function journalInode(root: Buffer, sizeBytes: number): RawInode {
  const values = { mode: FileType.Regular | 0o600, links: 1, extraBytes: EXTRA_INODE_BYTES, root, sizeBytes };
  const inode = InodeStruct.at(InodeStruct.encode(values));
  if (ExtentNode.rootOf(inode).hasSoundHeader()) inode.flags = EXTENTS_FLAG;
  return inode;
}

interface Candidate {
  inode: RawInode;
  area: JournalArea;
  nodes: ReadonlySet<number>;
  superblock: JournalSuperblock;
  hasSuperblock: boolean;
  /** The inode is the one on the disk, and not one that was worked out. */
  isAsStored: boolean;
}

/** The journal that a map and a size describe, if that is a possible one. */
async function tryMap(survey: Survey, root: Buffer, sizeBytes: number): Promise<Candidate | undefined> {
  const { workspace, geometry, metadata } = survey;
  const inode = journalInode(root, sizeBytes);
  const file = await JournalFile.read(workspace, geometry, inode).catch((error) => {
    if (!(error instanceof Damage)) throw error;
  });
  if (!file || file.runs.some(({ start, count }) => metadata.overlaps(start, count))) return undefined;
  const area = new JournalArea(workspace, file.runs);
  if (sizeBytes !== area.blockCount * BLOCK_BYTES) return undefined;
  inode.sectors = (area.blockCount + file.nodes.size) * SECTORS_PER_BLOCK;
  const superblock = JournalSuperblockStruct.at(await readBlocks(workspace, area.superblockAt));
  const hasSuperblock = isJournalSuperblockSound(superblock, area.blockCount);
  return { inode, area, nodes: file.nodes, superblock, hasSuperblock, isAsStored: false };
}

function isAsExpected(survey: Survey, stored: RawInode, expected: RawInode): boolean {
  const fields = ['mode', 'links', 'flags', 'sectors', 'dtime', 'xattrBlock'] as const;
  return (
    isInodeSealed(stored, survey.seedOf(JOURNAL_INODE, stored)) &&
    fields.every((field) => stored[field] === expected[field]) &&
    areLesserFieldsSound(stored)
  );
}

/** By the inode, or else by the copy of its map in the superblock. */
export async function locateJournal(survey: Survey): Promise<Candidate | undefined> {
  const { journalBackupRoot, journalBackupBytes } = survey.superblock;
  const inode = await survey.readInode(JOURNAL_INODE);
  const byInode = await tryMap(survey, inode.root, inode.sizeBytes);
  if (byInode) byInode.isAsStored = isAsExpected(survey, inode, byInode.inode);
  if (byInode?.isAsStored && byInode.hasSuperblock) return byInode;
  const byCopy = await tryMap(survey, journalBackupRoot, journalBackupBytes);
  const isSame = byInode && byCopy?.inode.root.equals(inode.root);
  return isSame ? byInode : (byCopy ?? byInode);
}

function writeEmptySuperblock(survey: Survey, block: number, blockCount: number): Promise<void> {
  // With a new UUID, nothing left in the ring can pass a checksum.
  const uuid = randomBytes(survey.environment, 16);
  return survey.workspace.write(
    block,
    encodeJournalSuperblock({ uuid, blockCount, nextSequence: 1, start: 0, head: 1 }),
  );
}

/** Claims the journal's blocks. Returns undefined if there is none to be found. */
export async function checkJournal(survey: Survey): Promise<JournalArea | undefined> {
  const { findings } = survey;
  const found = await locateJournal(survey);
  if (!found) return undefined;
  const { area, inode } = found;
  if (!found.isAsStored) {
    findings.add('unsafe', "the journal's inode is damaged", 'restore it');
    await survey.saveInode(JOURNAL_INODE, inode);
  }
  if (!found.hasSuperblock) {
    findings.add('unsafe', 'the journal superblock is damaged', 'start an empty journal');
    await writeEmptySuperblock(survey, area.superblockAt, area.blockCount);
  }
  for (const { start, count } of area.runs) survey.claimMetadata(start, count);
  for (const block of found.nodes) survey.claimMetadata(block, 1);
  survey.hasIndirectBlocks ||= !hasExtents(inode);
  return area;
}

/** For use once every file has claimed its blocks. */
export async function makeJournal(survey: Survey): Promise<void> {
  const { claimed, superblock } = survey;
  const gaps = claimed.gaps();
  const inode = journalInode(Buffer.alloc(0), MIN_JOURNAL_BLOCKS * BLOCK_BYTES);
  inode.flags = EXTENTS_FLAG;
  inode.sectors = MIN_JOURNAL_BLOCKS * SECTORS_PER_BLOCK;
  const root = ExtentNode.rootOf(inode).reset(0);
  const largest = gaps.sort((a, b) => b.count - a.count).slice(0, ROOT_ENTRIES);
  if (sum(largest.map(({ count }) => count)) < MIN_JOURNAL_BLOCKS)
    throw new Damage('the journal is lost, and there is no room for a new one');
  for (let logical = 0; logical < MIN_JOURNAL_BLOCKS; logical += root.extentAt(root.count - 1).count) {
    const { start, count: room } = largest[root.count];
    const count = Math.min(room, MIN_JOURNAL_BLOCKS - logical);
    root.insert(root.count, leafEntry({ logical, count, physical: start, unwritten: false }));
    survey.claimMetadata(start, count);
  }
  survey.findings.add('unsafe', 'the journal cannot be found', 'make a new one');
  await writeEmptySuperblock(survey, largest[0].start, MIN_JOURNAL_BLOCKS);
  await survey.saveInode(JOURNAL_INODE, InodeStruct.at(inodeBytes(inode)));
  Object.assign(superblock, {
    journalBackupType: 1,
    journalBackupRoot: inode.root,
    journalBackupBytes: inode.sizeBytes,
  });
  await survey.saveSuperblock();
}
