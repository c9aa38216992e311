/**
 * Parses and checks the blocks in a journal's ring, in each form that Linux writes.
 *
 * | checksums | what they cover                                                       |
 * |-----------|-----------------------------------------------------------------------|
 * | none      | nothing                                                               |
 * | version 1 | a transaction's descriptors and copies together, in its commit block  |
 * | version 2 | each block, with 16 bits for a copy                                   |
 * | version 3 | each block                                                            |
 */
import { BLOCK_BYTES } from '../base/blocks.js';
import { be32, be64, type Field, type Plain, split, struct } from '../base/struct.js';
import { bigEndianCrc32 } from './checksums.js';
import {
  BlockType,
  CommitBlock,
  JBD2_MAGIC,
  JournalCodec,
  JournalFeature,
  JournalHeader,
  type JournalSuperblock,
  RevokeBlock,
  type Tag,
  TagFlag,
  TRANSACTION_CHECKSUMS,
} from './jbd2.js';

const UUID_BYTES = 16;
/** Starts the checksum of version 1. */
export const EMPTY_TRANSACTION_CRC = 0xffffffff;

const be16 = (offset: number): Field<number> => ({
  offset,
  read: (data, base) => data.readUInt16BE(base + offset),
  write: (data, base, value) => data.writeUInt16BE(value, base + offset),
});

function declareTag(version: number, { isWide }: { isWide: boolean }) {
  const target = isWide ? split(be32(0), be32(8)) : be32(0);
  if (version === 3) return struct(16, { target, flags: be32(4), checksum: be32(12) });
  const sizeBytes = (isWide ? 12 : 8) + (version === 2 ? 2 : 0);
  return struct(sizeBytes, { target, flags: be16(6), checksum: be16(4) });
}

function checksumVersionOf({ compat, incompat }: JournalSuperblock): number {
  if (incompat & JournalFeature.ChecksumV3) return 3;
  if (incompat & JournalFeature.ChecksumV2) return 2;
  return compat & TRANSACTION_CHECKSUMS ? 1 : 0;
}

export class JournalReader {
  readonly checksumVersion: number;
  /** A commit block may then reach the medium ahead of the rest of its transaction. */
  readonly commitsEarly: boolean;
  private readonly isWide: boolean;
  private readonly codec: JournalCodec;
  private readonly tag: ReturnType<typeof declareTag>;
  private readonly endOffset: number;

  constructor(superblock: JournalSuperblock) {
    this.checksumVersion = checksumVersionOf(superblock);
    this.commitsEarly = (superblock.incompat & JournalFeature.AsyncCommit) !== 0;
    this.isWide = (superblock.incompat & JournalFeature.Address64) !== 0;
    this.codec = new JournalCodec(superblock.uuid);
    this.tag = declareTag(this.checksumVersion, { isWide: this.isWide });
    this.endOffset = this.checksEachBlock ? BLOCK_BYTES - 4 : BLOCK_BYTES;
  }

  get checksEachBlock(): boolean {
    return this.checksumVersion >= 2;
  }

  /** The header of a descriptor, revoke or commit block that passes its checksum, if it has one. */
  parseHeader(block: Buffer): Plain<typeof JournalHeader> | undefined {
    const { magic, type } = JournalHeader.at(block);
    if (magic !== JBD2_MAGIC || !(type in BlockType) || type === BlockType.Superblock) return undefined;
    if (this.checksEachBlock && !this.codec.isSealed(block)) return undefined;
    return JournalHeader.decode(block);
  }

  parseTags(descriptor: Buffer): Tag[] {
    const tags: Tag[] = [];
    for (let at = JournalHeader.sizeBytes; at + this.tag.sizeBytes <= this.endOffset; ) {
      const { target, flags, checksum } = this.tag.at(descriptor, at);
      tags.push({ target, checksum, escaped: (flags & TagFlag.Escaped) !== 0 });
      if (flags & TagFlag.Last) break;
      at += this.tag.sizeBytes + (flags & TagFlag.SameUuid ? 0 : UUID_BYTES);
    }
    return tags;
  }

  parseRevokes(block: Buffer): number[] {
    const [target, strideBytes] = this.isWide ? [be64(0), 8] : [be32(0), 4];
    const end = Math.min(RevokeBlock.at(block).usedBytes, this.endOffset);
    const targets: number[] = [];
    for (let at = RevokeBlock.sizeBytes; at + strideBytes <= end; at += strideBytes)
      targets.push(target.read(block, at));
    return targets;
  }

  isCopySound({ checksum }: Tag, stored: Buffer, sequence: number): boolean {
    if (!this.checksEachBlock) return true;
    const crc = this.codec.dataCrc(stored, sequence);
    return checksum === (this.checksumVersion === 2 ? crc & 0xffff : crc);
  }

  /** Adds a descriptor or a copy to the checksum of version 1. */
  extendTransactionCrc(crc: number, block: Buffer): number {
    return this.checksumVersion === 1 ? bigEndianCrc32(crc, block) : crc;
  }

  /** Transactions from before the checksums were turned on have a commit block that names no kind of checksum. */
  matchesCommit(commit: Buffer, transactionCrc: number): boolean {
    const { checksumKind, checksum } = CommitBlock.at(commit);
    return this.checksumVersion !== 1 || checksumKind === 0 || checksum === transactionCrc;
  }
}
