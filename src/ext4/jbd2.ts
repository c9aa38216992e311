/** The JBD2 journal's blocks, with 64-bit addresses and version 3 checksums. Its numbers are big-endian. */
import { BLOCK_BYTES, newBlocks } from '../base/blocks.js';
import { rawCrc, rawCrcWithout } from '../base/crc.js';
import type { Timestamp } from '../base/environment.js';
import { be32, be64, bytes, type Plain, split, struct, u8, type View } from '../base/struct.js';

export const JBD2_MAGIC = 0xc03b3998;
export const MIN_JOURNAL_BLOCKS = 1024;

export enum BlockType {
  Descriptor = 1,
  Commit = 2,
  Superblock = 4,
  Revoke = 5,
}

const headerFields = { magic: be32(0), type: be32(4), sequence: be32(8) };
const JournalHeader = struct(12, headerFields);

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

const REVOKE = 0x1;
const ADDRESS_64 = 0x2;
const CHECKSUM_V3 = 0x10;
const FEATURES = REVOKE | ADDRESS_64 | CHECKSUM_V3;
const CRC32C = 4;

const Commit = struct(0x3c, { ...headerFields, checksum: be32(0x10), sec: be64(0x30), nsec: be32(0x38) });
const Revoke = struct(16, { ...headerFields, usedBytes: be32(0xc) });
const TagStruct = struct(16, { target: split(be32(0), be32(8)), flags: be32(4), checksum: be32(12) });

const ESCAPED = 1;
const SAME_UUID = 2;
const LAST_TAG = 8;
const UUID_BYTES = 16;
const TAIL_OFFSET = BLOCK_BYTES - 4;

export const TAGS_PER_BLOCK = Math.floor((TAIL_OFFSET - JournalHeader.sizeBytes - UUID_BYTES) / TagStruct.sizeBytes);
export const REVOKES_PER_BLOCK = Math.floor((TAIL_OFFSET - Revoke.sizeBytes) / 8);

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
    { ...fixed, incompat: FEATURES, checksumType: CRC32C, ...values },
    BLOCK_BYTES,
  );
  const superblock = JournalSuperblockStruct.at(data);
  superblock.checksum = superblockCrc(superblock);
  return data;
}

/** A journal that was never used has no features yet. One that holds transactions must have ours. */
export function isJournalSuperblockSound(superblock: JournalSuperblock, areaBlocks: number): boolean {
  const { blockCount, incompat, start } = superblock;
  return (
    superblock.magic === JBD2_MAGIC &&
    superblock.type === BlockType.Superblock &&
    superblock.blockBytes === BLOCK_BYTES &&
    superblock.firstBlock === 1 &&
    superblock.users <= 1 &&
    (superblock.compat | superblock.roCompat | (incompat & ~FEATURES)) === 0 &&
    blockCount >= MIN_JOURNAL_BLOCKS &&
    blockCount <= areaBlocks &&
    start < blockCount &&
    (start === 0 || (incompat | REVOKE) === FEATURES) &&
    (!(incompat & CHECKSUM_V3) ||
      (superblock.checksumType === CRC32C && superblock.checksum === superblockCrc(superblock)))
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
      tag.flags = (escaped ? ESCAPED : 0) | (index > 0 ? SAME_UUID : 0) | (index === tags.length - 1 ? LAST_TAG : 0);
      at += TagStruct.sizeBytes;
      if (index === 0) at += this.uuid.copy(block, at);
    }
    this.seal(block);
  }

  encodeRevoke(sequence: number, targets: readonly number[]): Buffer {
    const usedBytes = Revoke.sizeBytes + 8 * targets.length;
    const block = Revoke.encode({ magic: JBD2_MAGIC, type: BlockType.Revoke, sequence, usedBytes }, BLOCK_BYTES);
    for (const [index, target] of targets.entries()) be64(Revoke.sizeBytes).write(block, 8 * index, target);
    return this.seal(block);
  }

  encodeCommit(sequence: number, time: Timestamp): Buffer {
    const block = newBlocks();
    block.set(Commit.encode({ magic: JBD2_MAGIC, type: BlockType.Commit, sequence, ...time }));
    return this.seal(block);
  }

  /** The header of a descriptor, revoke or commit block that passes its checksum. */
  parseHeader(block: Buffer): Plain<typeof JournalHeader> | undefined {
    const header = JournalHeader.at(block);
    if (header.magic !== JBD2_MAGIC || !(header.type in BlockType) || header.type === BlockType.Superblock)
      return undefined;
    const offset = checksumOffset(block);
    return block.readUInt32BE(offset) === rawCrcWithout(this.seed, block, offset)
      ? JournalHeader.decode(block)
      : undefined;
  }

  private seal(block: Buffer): Buffer {
    const offset = checksumOffset(block);
    block.writeUInt32BE(rawCrcWithout(this.seed, block, offset), offset);
    return block;
  }
}

function checksumOffset(block: Buffer): number {
  return JournalHeader.at(block).type === BlockType.Commit ? Commit.fields.checksum.offset : TAIL_OFFSET;
}

export function parseTags(block: Buffer): Tag[] {
  const tags: Tag[] = [];
  for (let at = JournalHeader.sizeBytes; at + TagStruct.sizeBytes <= TAIL_OFFSET; ) {
    const { target, flags, checksum } = TagStruct.at(block, at);
    tags.push({ target, checksum, escaped: (flags & ESCAPED) !== 0 });
    if (flags & LAST_TAG) break;
    at += TagStruct.sizeBytes + (flags & SAME_UUID ? 0 : UUID_BYTES);
  }
  return tags;
}

export function parseRevokes(block: Buffer): number[] {
  const targets: number[] = [];
  const end = Math.min(Revoke.at(block).usedBytes, TAIL_OFFSET);
  for (let at = Revoke.sizeBytes; at + 8 <= end; at += 8) targets.push(be64(0).read(block, at));
  return targets;
}
