/** Checks one inode that is in use: its type, fields, size and blocks. */

import { BLOCK_BYTES, blocksFor, sum } from '../src/base/blocks.js';
import { readBlocks } from '../src/device/block-device.js';
import { NO_CHECKSUMS } from '../src/ext4/checksums.js';
import { Dirent, DOT, DOT_DOT, isLeafSealed, nameOf, typeCodeOf } from '../src/ext4/dirent.js';
import { type Extent, ExtentNode, endOf, partOf } from '../src/ext4/extent.js';
import { DOT_DOT_OFFSET, IndexNode } from '../src/ext4/htree.js';
import {
  EXTENTS_FLAG,
  FileType,
  hasBlocks,
  hasExtents,
  INDEX_FLAG,
  inodeBytes,
  MAX_FILE_BYTES,
  PERMISSION_BITS,
  type RawInode,
  ROOT_INODE,
  SECTORS_PER_BLOCK,
  typeOf,
} from '../src/ext4/inode.js';
import { rebuildDirectory } from './directory-rebuild.js';
import { checkFields, type Report } from './inode-fields.js';
import type { LostData } from './lost-data.js';
import { type Mapping, readMapping, smallMapping } from './mapping.js';
import { remap } from './remap.js';
import type { DirectoryRecord, Survey } from './survey.js';
import type { XattrBlocks } from './xattr-blocks.js';

const NO_BLOCKS: Mapping = { extents: [], nodes: [] };
/** Linux sets it only on files of more than 128 PiB. */
const HUGE_FILE_FLAG = 0x40000;
const DOUBT = Symbol('doubt');
/** Stops a check before its first repair. */
const NO_REPORT: Report = () => {
  throw DOUBT;
};

const mappedBlocks = ({ extents, nodes }: Mapping): number =>
  extents.reduce((total, { count }) => total + count, nodes.length);

function sectorsFor(inode: RawInode, mapping: Mapping): number {
  return (mappedBlocks(mapping) + Number(inode.xattrBlock !== 0)) * SECTORS_PER_BLOCK;
}

/** The size that a file or directory with these blocks should have. */
function rightSize(inode: RawInode, { extents }: Mapping, isOrphan: boolean): number {
  const last =
    typeOf(inode.mode) === FileType.Directory ? extents.at(-1) : extents.findLast(({ unwritten }) => !unwritten);
  const end = last ? endOf(last) : 0;
  if (inode.sizeBytes > MAX_FILE_BYTES) return end * BLOCK_BYTES;
  if (isOrphan) return inode.sizeBytes;
  return typeOf(inode.mode) === FileType.Directory || blocksFor(inode.sizeBytes) < end
    ? end * BLOCK_BYTES
    : inode.sizeBytes;
}

function hasGaps({ extents }: Mapping): boolean {
  return (
    extents.length === 0 ||
    extents.some(
      ({ logical, unwritten }, index) => unwritten || logical !== (index > 0 ? endOf(extents[index - 1]) : 0),
    )
  );
}

export class InodeChecker {
  constructor(
    private readonly survey: Survey,
    private readonly xattrBlocks: XattrBlocks,
    private readonly lostData: LostData,
  ) {}

  /** Accepts a sealed inode that is plainly sound and needs no I/O. Any other is left for `check`, unchanged. */
  acceptQuickly(ino: number, inode: RawInode): boolean {
    const { survey } = this;
    const type = typeOf(inode.mode);
    const isPlain =
      type === FileType.Directory
        ? inode.links >= 2
        : type === FileType.Regular && ino !== ROOT_INODE && !mayBeDirectory(inode);
    const mapping =
      isPlain && inode.xattrBlock === 0 && inode.links > 0 && this.lostData.isEmpty && smallMapping(survey, inode);
    if (
      !mapping ||
      inode.sectors !== sectorsFor(inode, mapping) ||
      inode.sizeBytes !== rightSize(inode, mapping, false)
    )
      return false;
    if (
      (type === FileType.Directory && hasGaps(mapping)) ||
      mapping.extents.some(({ physical, count }) => survey.claimed.overlaps(physical, count))
    )
      return false;
    if (mapping.extents.length > 1 && sharesWithItself(mapping.extents)) return false;
    try {
      checkFields(inode, false, NO_REPORT);
    } catch (error) {
      if (error === DOUBT) return false;
      throw error;
    }
    for (const { physical, count } of mapping.extents) survey.claimed.add(physical, count);
    this.enrol(ino, inode, mapping);
    return true;
  }

  /** Whether its blocks agree with its own count of them. Those that do get the first claim on a block. */
  async isSelfConsistent(ino: number, inode: RawInode): Promise<boolean> {
    const mapping = hasBlocks(inode) ? await readMapping(this.survey, ino, inode) : NO_BLOCKS;
    return !mapping.fault && inode.sectors === sectorsFor(inode, mapping);
  }

  /** `inode` is a copy, and is saved if it is repaired. */
  async check(ino: number, inode: RawInode, isSealed: boolean): Promise<void> {
    const { survey } = this;
    let isChanged = false;
    const report: Report = (risk, what, repair) => {
      survey.findings.add(risk, what, repair, { ino });
      isChanged = true;
    };
    if (!isSealed) report('lossy', 'its inode fails its checksum', 'keep what is plausible of it');
    if (isSealed && inode.flags & HUGE_FILE_FLAG)
      survey.unsupported = { reason: `inode ${ino} counts whole blocks, and not sectors` };
    const isOrphan = survey.orphans.has(ino);
    if (inode.links === 0 && !isOrphan) {
      report('unsafe', 'it is in use, but counts no links', 'count them again');
      inode.links = 1;
    }
    const isKept =
      (await this.checkType(ino, inode, report)) &&
      checkFields(inode, isOrphan, report) &&
      (await this.checkBlocks(ino, inode, report));
    if (!isKept) {
      report('lossy', 'its inode is damaged beyond repair', 'clear it');
      inodeBytes(inode).fill(0);
    }
    if (isChanged) await survey.saveInode(ino, inode);
  }

  private enrol(ino: number, inode: RawInode, { extents }: Mapping): DirectoryRecord | undefined {
    const { survey } = this;
    survey.types.set(ino, typeCodeOf(inode.mode));
    survey.links.set(ino, inode.links);
    if (typeOf(inode.mode) !== FileType.Directory || inode.links === 0) return undefined;
    const isIndexed = (inode.flags & INDEX_FLAG) !== 0;
    const record = {
      ino,
      seed: survey.seedOf(ino, inode),
      isIndexed,
      extents,
      dotDot: 0,
      parent: 0,
      name: undefined,
      subdirectories: 0,
    };
    survey.directories.set(ino, record);
    return record;
  }

  /** A directory's first block names the directory itself, which tells it from a file whatever its mode says. */
  private async checkType(ino: number, inode: RawInode, report: Report): Promise<boolean> {
    const type = typeOf(inode.mode);
    const isKnown = typeCodeOf(inode.mode) !== 0;
    const hasTree = ExtentNode.rootOf(inode).hasSoundHeader();
    const isDoubtful =
      type === FileType.Directory
        ? inode.links === 1 && !(inode.flags & INDEX_FLAG)
        : type !== FileType.Regular || mayBeDirectory(inode);
    let found = ino === ROOT_INODE ? FileType.Directory : type;
    if (hasTree && isDoubtful && ino !== ROOT_INODE) {
      const [first] = (await readMapping(this.survey, ino, inode)).extents;
      const block = first?.logical === 0 ? await readBlocks(this.survey.workspace, first.physical) : undefined;
      const namesItself =
        block &&
        Dirent.at(block).ino === ino &&
        nameOf(Dirent.at(block)).equals(DOT) &&
        nameOf(Dirent.at(block, DOT_DOT_OFFSET)).equals(DOT_DOT);
      if (namesItself && (type !== FileType.Regular || isDirectoryBlock(block, this.survey.seedOf(ino, inode))))
        found = FileType.Directory;
      else if (type !== FileType.Symlink && inode.flags & EXTENTS_FLAG) found = FileType.Regular;
    }
    if (found === type) return isKnown;
    report('unsafe', 'its type is wrong', `make it a ${found === FileType.Directory ? 'directory' : 'regular file'}`);
    inode.mode = found | (inode.mode & PERMISSION_BITS);
    return true;
  }

  private async checkBlocks(ino: number, inode: RawInode, report: Report): Promise<boolean> {
    const { survey } = this;
    const type = typeOf(inode.mode);
    const mapping = hasBlocks(inode) ? await readMapping(survey, ino, inode) : NO_BLOCKS;
    if (type === FileType.Symlink && hasBlocks(inode) && !(await this.checkSymlink(inode, mapping, report)))
      return false;
    if (inode.xattrBlock !== 0 && !(await this.xattrBlocks.claim(ino, inode.xattrBlock, report))) {
      inode.xattrBlock = 0;
      inode.sectors = Math.max(0, inode.sectors - SECTORS_PER_BLOCK);
    }
    if (type !== FileType.Directory) this.lostData.report(survey.findings, ino, mapping.extents, inode.sizeBytes);

    const isDirectory = type === FileType.Directory && inode.links > 0;
    const { own, shared, sharesNodes } = this.claim(mapping);
    const fault =
      mapping.fault ??
      (shared.length > 0 || sharesNodes
        ? 'it shares blocks with another file'
        : isDirectory && hasGaps(mapping) && 'blocks of the directory are missing');
    if (
      hasBlocks(inode) &&
      type !== FileType.Symlink &&
      inode.sizeBytes !== rightSize(inode, mapping, survey.orphans.has(ino))
    ) {
      if (!fault || !isDirectory)
        report('unsafe', `its size of ${inode.sizeBytes} bytes does not fit its blocks`, 'set it from them');
      inode.sizeBytes = rightSize(inode, mapping, survey.orphans.has(ino));
    }
    const record = this.enrol(ino, inode, mapping);
    if (!fault) {
      survey.hasIndirectBlocks ||= hasBlocks(inode) && !hasExtents(inode);
      if (inode.sectors !== sectorsFor(inode, mapping)) report('safe', 'its count of blocks is wrong', 'correct it');
      inode.sectors = sectorsFor(inode, mapping);
      return true;
    }
    const isLossy = mapping.losesData || shared.length > 0 || inode.sectors > sectorsFor(inode, mapping);
    report(
      isLossy ? 'lossy' : 'unsafe',
      fault,
      isDirectory
        ? 'rebuild the directory'
        : `rebuild its extent tree${shared.length > 0 ? ' with copies of them' : ''}`,
    );
    inode.flags |= EXTENTS_FLAG;
    ExtentNode.rootOf(inode).reset(0);
    inode.sectors = sectorsFor(inode, NO_BLOCKS);
    survey.mends.push(
      record ? rebuildDirectory(survey, record, { distrusted: shared }) : remap(survey, ino, own, shared),
    );
    return true;
  }

  private async checkSymlink(inode: RawInode, mapping: Mapping, report: Report): Promise<boolean> {
    const [extent] = mapping.extents;
    if (
      mapping.nodes.length > 0 ||
      sum(mapping.extents.map(({ count }) => count)) !== 1 ||
      extent.logical !== 0 ||
      extent.unwritten
    )
      return false;
    const length = (await readBlocks(this.survey.workspace, extent.physical)).indexOf(0);
    if (length < inode.root.length) return false;
    if (length !== inode.sizeBytes)
      report('lossy', "the symbolic link's length is wrong", 'take the length of its text');
    inode.sizeBytes = length;
    return true;
  }

  /** Old tree blocks stay claimed for this round, so that no repair overwrites them before it is applied. */
  private claim({ extents, nodes }: Mapping): { own: Extent[]; shared: Extent[]; sharesNodes: boolean } {
    const { claimed } = this.survey;
    const sharesNodes = nodes.some((block) => claimed.overlaps(block, 1));
    for (const block of nodes) claimed.add(block, 1);
    const parts = { own: [] as Extent[], shared: [] as Extent[], sharesNodes };
    for (const extent of extents) {
      const { inside, outside } = claimed.partition({ start: extent.physical, count: extent.count });
      const offset = extent.logical - extent.physical;
      for (const { start, count } of inside) parts.shared.push(partOf(extent, start + offset, start + count + offset));
      for (const { start, count } of outside) parts.own.push(partOf(extent, start + offset, start + count + offset));
      claimed.add(extent.physical, extent.count);
    }
    return parts;
  }
}

function mayBeDirectory({ links, sizeBytes, flags }: RawInode): boolean {
  return (links >= 2 || (flags & INDEX_FLAG) !== 0) && sizeBytes > 0 && sizeBytes % BLOCK_BYTES === 0;
}

function sharesWithItself(extents: Extent[]): boolean {
  return extents.some((a) =>
    extents.some((b) => a !== b && a.physical <= b.physical && b.physical < a.physical + a.count),
  );
}

function isDirectoryBlock(block: Buffer, seed: number): boolean {
  // Without a checksum, a file that holds a copy of a directory's block could pass for that directory.
  if (seed === NO_CHECKSUMS) return false;
  return isLeafSealed(block, seed) || new IndexNode(block, { isRoot: true }).isSound(seed);
}
