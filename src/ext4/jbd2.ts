/** The JBD2 journal's blocks. dcdfs writes 64-bit addresses and version 3 checksums. The numbers are big-endian. */
import { BLOCK_BYTES, newBlocks } from '../base/blocks.js';
import { rawCrc, rawCrcWithout } from '../base/crc.js';
import type { Timestamp } from '../base/environment.js';
import { protections } from '../base/protections.js';
import { be32, be64, bytes, split, struct, u8, type View } from '../base/struct.js';

export const JBD2_MAGIC = 0xc03b3998;
export const MIN_JOURNAL_BLOCKS = 1024;

export enum BlockType {
  Descriptor = 1,
  Commit = 2,
  Superblock = 4,
  Revoke = 5,
}

const headerFields = { magic: be32(0), type: be32(4), sequence: be32(8) };
export const JournalHeader = struct(12, headerFields);

export const JournalSuperblockStruct = struct(1024, {
  ...headerFields,
  blockBytes: be32(0xc),
  blockCount: be32(0x10),
  firstBlock: be32(0x14),
  nextSequence: be32(0x18),
  /** Where recovery starts, or 0 when the journal is empty. */
  start: be32(0x1c),
  errno: be32(0x20),
  compat: be32(0x24),
  incompat: be32(0x28),
  roCompat: be32(0x2c),
  uuid: bytes(0x30, 16),
  users: be32(0x40),
  checksumType: u8(0x50),
  /** Where an empty journal's next transaction goes. */
  head: be32(0x58),
  checksum: be32(0xfc),
});
export type JournalSuperblock = View<typeof JournalSuperblockStruct>;

/** The incompatible features. */
export enum JournalFeature {
  Revoke = 0x1,
  Address64 = 0x2,
  AsyncCommit = 0x4,
  ChecksumV2 = 0x8,
  ChecksumV3 = 0x10,
  FastCommit = 0x20,
}
/** The one compatible feature: version 1 of the checksums. */
export const TRANSACTION_CHECKSUMS = 0x1;
const WRITTEN_FEATURES = JournalFeature.Revoke | JournalFeature.Address64 | JournalFeature.ChecksumV3;
const READ_FEATURES = WRITTEN_FEATURES | JournalFeature.AsyncCommit | JournalFeature.ChecksumV2;
const CRC32C = 4;

export const CommitBlock = struct(0x3c, {
  ...headerFields,
  checksumKind: u8(0xc),
  checksum: be32(0x10),
  sec: be64(0x30),
  nsec: be32(0x38),
});
export const RevokeBlock = struct(16, { ...headerFields, usedBytes: be32(0xc) });
const TagStruct = struct(16, { target: split(be32(0), be32(8)), flags: be32(4), checksum: be32(12) });

export enum TagFlag {
  Escaped = 1,
  SameUuid = 2,
  Last = 8,
}

const UUID_BYTES = 16;
const TAIL_OFFSET = BLOCK_BYTES - 4;

export const TAGS_PER_BLOCK = Math.floor((TAIL_OFFSET - JournalHeader.sizeBytes - UUID_BYTES) / TagStruct.sizeBytes);
export const REVOKES_PER_BLOCK = Math.floor((TAIL_OFFSET - RevokeBlock.sizeBytes) / 8);

export interface Tag {
  target: number;
  checksum: number;
  /** The block began with the journal's magic, and is stored with zeros there. */
  escaped: boolean;
}

function superblockCrc({ data }: JournalSuperblock): number {
  return rawCrcWithout(
    0xffffffff,
    data.subarray(0, JournalSuperblockStruct.sizeBytes),
    JournalSuperblockStruct.fields.checksum.offset,
  );
}

export function encodeJournalSuperblock(
  values: Pick<JournalSuperblock, 'uuid' | 'blockCount' | 'nextSequence' | 'start' | 'head'>,
): Buffer {
  const fixed = { magic: JBD2_MAGIC, type: BlockType.Superblock, blockBytes: BLOCK_BYTES, firstBlock: 1, users: 1 };
  const data = JournalSuperblockStruct.encode(
    { ...fixed, incompat: WRITTEN_FEATURES, checksumType: CRC32C, ...values },
    BLOCK_BYTES,
  );
  const superblock = JournalSuperblockStruct.at(data);
  superblock.checksum = superblockCrc(superblock);
  return data;
}

/** An empty journal without features, as mke2fs makes it. Any kernel takes that, and sets the features that it wants. */
export function withoutJournalFeatures(block: Buffer): Buffer {
  Object.assign(JournalSuperblockStruct.at(block), { compat: 0, incompat: 0, checksumType: 0, checksum: 0 });
  return block;
}

/** Whether the journal may hold Linux's fast commits, which are not blocks. */
export function holdsFastCommits({ magic, start, incompat }: JournalSuperblock): boolean {
  return magic === JBD2_MAGIC && start !== 0 && (incompat & JournalFeature.FastCommit) !== 0;
}

function areFeaturesSound(superblock: JournalSuperblock): boolean {
  const { compat, incompat, roCompat, checksumType, checksum } = superblock;
  const unknown =
    (compat & ~TRANSACTION_CHECKSUMS) | roCompat | (incompat & ~READ_FEATURES & ~JournalFeature.FastCommit);
  if (unknown !== 0 || holdsFastCommits(superblock)) return false;
  const versions = [incompat & JournalFeature.ChecksumV2, incompat & JournalFeature.ChecksumV3].filter(Boolean);
  if (versions.length === 0) return !lostItsChecksumBit(superblock);
  return versions.length === 1 && compat === 0 && checksumType === CRC32C && checksum === superblockCrc(superblock);
}

/** Read without its checksums, such a journal would be replayed to the wrong places. */
function lostItsChecksumBit({ data, start, checksum }: JournalSuperblock): boolean {
  const withBit = JournalSuperblockStruct.at(Buffer.from(data));
  withBit.incompat |= JournalFeature.ChecksumV3;
  return start !== 0 && checksum === superblockCrc(withBit);
}

export function isJournalSuperblockSound(superblock: JournalSuperblock, areaBlocks: number): boolean {
  const { blockCount, start } = superblock;
  return (
    superblock.magic === JBD2_MAGIC &&
    superblock.type === BlockType.Superblock &&
    superblock.blockBytes === BLOCK_BYTES &&
    superblock.firstBlock === 1 &&
    superblock.users <= 1 &&
    blockCount >= MIN_JOURNAL_BLOCKS &&
    blockCount <= areaBlocks &&
    start < blockCount &&
    areFeaturesSound(superblock)
  );
}

/** Encodes and checks the blocks of one journal, whose UUID starts every checksum. */
export class JournalCodec {
  private readonly seed: number;
  private readonly sequenceBytes = Buffer.alloc(4);

  constructor(readonly uuid: Buffer) {
    this.seed = rawCrc(0xffffffff, uuid);
  }

  /** Escapes `copy` in place if it needs that. */
  tagFor(target: number, copy: Buffer, sequence: number): Tag {
    const escaped = copy.readUInt32BE() === JBD2_MAGIC;
    if (escaped) copy.writeUInt32BE(0);
    return { target, escaped, checksum: this.dataCrc(copy, sequence) };
  }

  dataCrc(stored: Buffer, sequence: number): number {
    this.sequenceBytes.writeUInt32BE(sequence);
    return rawCrc(rawCrc(this.seed, this.sequenceBytes), stored);
  }

  writeDescriptor(block: Buffer, sequence: number, tags: readonly Tag[]): void {
    block.fill(0).set(JournalHeader.encode({ magic: JBD2_MAGIC, type: BlockType.Descriptor, sequence }));
    let at = JournalHeader.sizeBytes;
    for (const [index, { target, checksum, escaped }] of tags.entries()) {
      const tag = TagStruct.at(block, at);
      tag.target = target;
      tag.checksum = checksum;
      if (escaped && protections.isOn('escape-flag')) tag.flags |= TagFlag.Escaped;
      if (index > 0) tag.flags |= TagFlag.SameUuid;
      if (index === tags.length - 1) tag.flags |= TagFlag.Last;
      at += TagStruct.sizeBytes;
      if (index === 0) at += this.uuid.copy(block, at);
    }
    this.seal(block);
  }

  encodeRevoke(sequence: number, targets: readonly number[]): Buffer {
    const usedBytes = RevokeBlock.sizeBytes + 8 * targets.length;
    const block = RevokeBlock.encode({ magic: JBD2_MAGIC, type: BlockType.Revoke, sequence, usedBytes }, BLOCK_BYTES);
    for (const [index, target] of targets.entries()) be64(RevokeBlock.sizeBytes).write(block, 8 * index, target);
    return this.seal(block);
  }

  encodeCommit(sequence: number, time: Timestamp): Buffer {
    const block = newBlocks();
    block.set(CommitBlock.encode({ magic: JBD2_MAGIC, type: BlockType.Commit, sequence, ...time }));
    return this.seal(block);
  }

  /** For a descriptor, revoke or commit block. */
  isSealed(block: Buffer): boolean {
    const offset = checksumOffset(block);
    return block.readUInt32BE(offset) === rawCrcWithout(this.seed, block, offset);
  }

  private seal(block: Buffer): Buffer {
    const offset = checksumOffset(block);
    block.writeUInt32BE(rawCrcWithout(this.seed, block, offset), offset);
    return block;
  }
}

function checksumOffset(block: Buffer): number {
  return JournalHeader.at(block).type === BlockType.Commit ? CommitBlock.fields.checksum.offset : TAIL_OFFSET;
}
