/** Goes through the inode tables, and decides which inodes are in use. */
import { setStretches, testBit } from '../src/base/bitmap.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, blocksFor, isZero, type Run, splitRun } from '../src/base/blocks.js';
import { ignore } from '../src/base/errors.js';
import type { Progress } from '../src/base/text.js';
import { readBlocks } from '../src/device/block-device.js';
import { typeCodeOf } from '../src/ext4/dirent.js';
import { ExtentNode } from '../src/ext4/extent.js';
import { bitmapCrc, INODE_UNINIT } from '../src/ext4/group.js';
import {
  EXTENTS_FLAG,
  EXTRA_INODE_BYTES,
  FIRST_INODE,
  FileType,
  INODE_BYTES,
  InodeStruct,
  inodeBytes,
  isInodeSealed,
  type RawInode,
  ROOT_INODE,
} from '../src/ext4/inode.js';
import { alignedBuffer } from '../src/os/memory.js';
import { InodeChecker } from './inode-check.js';
import type { LostData } from './lost-data.js';
import type { Survey } from './survey.js';
import { XattrBlocks } from './xattr-blocks.js';

/** The flags that Linux can leave on a deleted inode. */
const POSSIBLE_FLAGS = 0x22cf_ffff;

interface Piece extends Run {
  firstIno: number;
  inodeCount: number;
  /** The group's inode bitmap, if it passes its checksum. */
  bitmap: Buffer | undefined;
  /** The table's inodes from here on may never have been initialised, so only a good checksum counts there. */
  doubtfulFromIno: number;
}

interface Pending {
  ino: number;
  inode: RawInode;
  isSealed: boolean;
}

/** Where inodes have no checksum, only the descriptor or the bitmap tells one from what lay there before. */
function isInitialised({ bitmap, doubtfulFromIno }: Piece, ino: number, { geometry }: Survey): boolean {
  return ino < doubtfulFromIno || (bitmap !== undefined && testBit(bitmap, (ino - 1) % geometry.inodesPerGroup));
}

export class InodeScan {
  private readonly xattrBlocks: XattrBlocks;
  private readonly checker: InodeChecker;
  /** They claim their blocks last, so that in a conflict the sound file keeps the block. */
  private readonly suspects: Pending[] = [];

  constructor(
    private readonly survey: Survey,
    private readonly doubtedGroups: Set<number>,
    lostData: LostData,
  ) {
    this.xattrBlocks = new XattrBlocks(survey);
    this.checker = new InodeChecker(survey, this.xattrBlocks, lostData);
  }

  async run(progress: Progress): Promise<void> {
    const { survey } = this;
    const pieces: Piece[] = [];
    for (let group = 0; group < survey.geometry.groupCount; group++) pieces.push(...(await this.piecesOf(group)));
    const buffers = [0, 1].map(() => alignedBuffer(BLOCKS_PER_MIB * BLOCK_BYTES));
    const read = async (index: number): Promise<Buffer> => {
      const data = buffers[index % 2].subarray(0, pieces[index].count * BLOCK_BYTES);
      await survey.workspace.read(pieces[index].start, data);
      return data;
    };
    let next = read(0);
    for (const [index, piece] of pieces.entries()) {
      const data = await next;
      if (index + 1 < pieces.length) next = read(index + 1);
      next.catch(ignore);
      for (const pending of this.sift(piece, data)) await this.look(piece, pending);
      progress(index + 1, pieces.length);
    }
    for (const { ino, inode, isSealed } of this.suspects) await this.checker.check(ino, inode, isSealed);
    if (!survey.directories.has(ROOT_INODE)) await this.makeRoot();
    await this.xattrBlocks.checkReferenceCounts();
  }

  /** The descriptor and the bitmap each say how much of the table is in use, and either may be the damaged one. */
  private async piecesOf(group: number): Promise<Piece[]> {
    const { survey } = this;
    const { geometry } = survey;
    const { inodesPerGroup } = geometry;
    const descriptor = survey.descriptor(group);
    const isDoubted = this.doubtedGroups.has(group) || descriptor.unusedInodes > inodesPerGroup;
    const isUninit = (descriptor.flags & INODE_UNINIT) !== 0;
    const stored =
      isUninit && (!isDoubted || !geometry.hasChecksums) && descriptor.inodeBitmapChecksum === 0
        ? undefined
        : await readBlocks(survey.workspace, descriptor.inodeBitmap);
    const bitmap =
      stored && bitmapCrc(stored, inodesPerGroup, geometry) === descriptor.inodeBitmapChecksum ? stored : undefined;
    const markedInodes = bitmap ? ([...setStretches(bitmap, inodesPerGroup)].at(-1)?.[1] ?? 0) : 0;
    const vouched = Math.max(
      group === 0 ? FIRST_INODE - 1 : 0,
      isDoubted || isUninit ? 0 : inodesPerGroup - descriptor.unusedInodes,
    );
    survey.initialisedInodes[group] = vouched;
    const inodeCount = isDoubted ? inodesPerGroup : Math.max(vouched, markedInodes);
    const groupIno = group * inodesPerGroup + 1;
    return [
      ...splitRun({ start: descriptor.inodeTable, count: blocksFor(inodeCount * INODE_BYTES) }, BLOCKS_PER_MIB),
    ].map((run) => {
      const before = ((run.start - descriptor.inodeTable) * BLOCK_BYTES) / INODE_BYTES;
      const count = Math.min(inodeCount - before, (run.count * BLOCK_BYTES) / INODE_BYTES);
      return { ...run, firstIno: groupIno + before, inodeCount: count, bitmap, doubtfulFromIno: groupIno + vouched };
    });
  }

  /** Deals with the plain cases, and returns copies of the other inodes. */
  private sift(piece: Piece, data: Buffer): Pending[] {
    const { survey } = this;
    const others: Pending[] = [];
    for (let index = 0; index < piece.inodeCount; index++) {
      const ino = piece.firstIno + index;
      const inode = InodeStruct.at(data, index * INODE_BYTES);
      if ((ino < FIRST_INODE && ino !== ROOT_INODE) || (inode.mode === 0 && isZero(inodeBytes(inode)))) continue;
      const isSealed = survey.geometry.hasChecksums
        ? isInodeSealed(inode, survey.seedOf(ino, inode))
        : isInitialised(piece, ino, survey);
      if (
        isSealed &&
        (this.isCleanlyDeleted(ino, inode) || (!survey.orphans.has(ino) && this.checker.acceptQuickly(ino, inode)))
      )
        continue;
      others.push({ ino, inode: InodeStruct.at(Buffer.from(inodeBytes(inode))), isSealed });
    }
    return others;
  }

  /** As the kernel leaves one. A deletion time that could be an inode's number looks like a lost part of the orphan list. */
  private isCleanlyDeleted(ino: number, { links, mode, dtime, flags }: RawInode): boolean {
    const { orphans, geometry, superblock } = this.survey;
    if (links > 0 || orphans.has(ino) || ino === ROOT_INODE || (flags & ~POSSIBLE_FLAGS) !== 0) return false;
    // A machine without a clock starts in 1970, when the times were that low.
    const times = [superblock.createTime, superblock.mountTime || Infinity, superblock.writeTime || Infinity];
    const hadNoClock = Math.min(...times) < geometry.inodeCount;
    return dtime === 0 ? mode === 0 : dtime >= geometry.inodeCount || hadNoClock;
  }

  private async look({ bitmap, doubtfulFromIno }: Piece, pending: Pending): Promise<void> {
    const { survey } = this;
    const { ino, inode, isSealed } = pending;
    const isMarked = bitmap && testBit(bitmap, (ino - 1) % survey.geometry.inodesPerGroup);
    const isAlive =
      inode.links > 0 ||
      survey.orphans.has(ino) ||
      (isMarked !== false && inode.dtime === 0 && typeCodeOf(inode.mode) !== 0);
    const isDoubtful = ino >= doubtfulFromIno && !isMarked;
    if (ino !== ROOT_INODE && (!isAlive || (!isSealed && (isMarked === false || isDoubtful)))) {
      if (isDoubtful) return;
      survey.findings.add(
        isMarked && !isSealed ? 'lossy' : 'unsafe',
        'it is not in use, and not cleanly free either',
        'clear it',
        { ino },
      );
      return survey.editInode(ino, (stored) => inodeBytes(stored).fill(0));
    }
    if (isSealed && (await this.checker.isSelfConsistent(ino, inode))) await this.checker.check(ino, inode, isSealed);
    else this.suspects.push(pending);
  }

  /** An empty root. What was below the old one is then found to be unattached. */
  private async makeRoot(): Promise<void> {
    const { survey } = this;
    const now = survey.environment.clock.wall();
    const values = { mode: FileType.Directory | 0o755, links: 2, flags: EXTENTS_FLAG, extraBytes: EXTRA_INODE_BYTES };
    const root = InodeStruct.at(InodeStruct.encode(values));
    Object.assign(root, { atime: now, mtime: now, ctime: now, birthTime: now });
    ExtentNode.rootOf(root).reset(0);
    survey.findings.add('lossy', 'the root directory is lost', 'make a new one');
    await this.checker.check(ROOT_INODE, root, true);
  }
}
