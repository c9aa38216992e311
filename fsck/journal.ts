/** Finds the journal even when its inode is damaged, and leaves a sound, empty one. */
import { BLOCK_BYTES, extendRuns, type Run, range, sum } from '../src/base/blocks.js';
import { randomBytes } from '../src/base/environment.js';
import { Damage } from '../src/base/errors.js';
import { readBlocks } from '../src/device/block-device.js';
import { Overlay } from '../src/device/overlay.js';
import { ExtentNode, leafEntry, ROOT_ENTRIES } from '../src/ext4/extent.js';
import {
  EXTENTS_FLAG,
  EXTRA_INODE_BYTES,
  FileType,
  InodeStruct,
  inodeBytes,
  JOURNAL_INODE,
  type RawInode,
  SECTORS_PER_BLOCK,
} from '../src/ext4/inode.js';
import {
  encodeJournalSuperblock,
  isJournalSuperblockSound,
  JournalSuperblockStruct,
  MIN_JOURNAL_BLOCKS,
} from '../src/ext4/jbd2.js';
import { findJournal } from '../src/fs/open.js';
import type { JournalArea } from '../src/journal/area.js';
import { Findings } from './findings.js';
import { areLesserFieldsSound } from './inode-fields.js';
import { Survey } from './survey.js';

function journalInode(root: Buffer, sizeBytes: number): RawInode {
  const values = {
    mode: FileType.Regular | 0o600,
    links: 1,
    flags: EXTENTS_FLAG,
    extraBytes: EXTRA_INODE_BYTES,
    root,
    sizeBytes,
  };
  const inode = InodeStruct.at(InodeStruct.encode(values));
  inode.sectors = (Math.floor(sizeBytes / BLOCK_BYTES) + nodeBlocksOf(inode).length) * SECTORS_PER_BLOCK;
  return inode;
}

function nodeBlocksOf(inode: RawInode): number[] {
  const root = ExtentNode.rootOf(inode);
  return root.hasSoundHeader() && root.header.depth > 0 ? range(root.count).map((index) => root.childAt(index)) : [];
}

interface Candidate {
  inode: RawInode;
  area: JournalArea;
  hasSuperblock: boolean;
}

/** The journal that this inode describes, if that is a possible one. */
async function tryInode(survey: Survey, inode: RawInode, isAsStored: boolean): Promise<Candidate | undefined> {
  const trial = new Survey(new Overlay(survey.workspace), survey.superblock, new Findings(), survey.environment);
  trial.descriptorBlocks = survey.descriptorBlocks;
  if (!isAsStored) await trial.saveInode(JOURNAL_INODE, inode);
  const area = await findJournal(trial.workspace, survey.geometry, survey.descriptor(0).inodeTable).catch((error) => {
    if (!(error instanceof Damage)) throw error;
  });
  const expected = area && journalInode(inode.root, area.blockCount * BLOCK_BYTES);
  if (!area || !expected || area.runs.some(({ start, count }) => survey.metadata.overlaps(start, count)))
    return undefined;
  const fields = ['mode', 'links', 'flags', 'sizeBytes', 'sectors', 'dtime', 'xattrBlock'] as const;
  if (fields.some((field) => inode[field] !== expected[field]) || !areLesserFieldsSound(inode)) return undefined;
  const superblock = JournalSuperblockStruct.at(await readBlocks(survey.workspace, area.superblockAt));
  return {
    inode,
    area,
    hasSuperblock: isJournalSuperblockSound(superblock, area.blockCount) && superblock.errno === 0,
  };
}

/** By the inode, or else by the copy of its extents in the superblock. */
export async function locateJournal(survey: Survey): Promise<(Candidate & { isAsStored: boolean }) | undefined> {
  const { journalBackupRoot, journalBackupBytes } = survey.superblock;
  const inode = await survey.readInode(JOURNAL_INODE);
  const stored = await tryInode(survey, inode, true);
  if (stored?.hasSuperblock) return { ...stored, isAsStored: true };
  const restored =
    (await tryInode(survey, journalInode(journalBackupRoot, journalBackupBytes), false)) ??
    (await tryInode(survey, journalInode(inode.root, inode.sizeBytes), false));
  if (stored && (!restored || restored.inode.root.equals(inode.root))) return { ...stored, isAsStored: true };
  return restored && { ...restored, isAsStored: false };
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
  for (const block of nodeBlocksOf(inode)) survey.claimMetadata(block, 1);
  return area;
}

/** For use once every file has claimed its blocks. */
export async function makeJournal(survey: Survey): Promise<void> {
  const { geometry, claimed, superblock } = survey;
  const gaps: Run[] = [];
  let next = 0;
  for (const { start, count } of [...claimed.runs(), { start: geometry.blockCount, count: 0 }]) {
    if (start > next) extendRuns(gaps, next, start - next);
    next = start + count;
  }
  const inode = journalInode(Buffer.alloc(0), MIN_JOURNAL_BLOCKS * BLOCK_BYTES);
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
