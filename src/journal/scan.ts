/**
 * Finds the committed transactions in a journal's ring. It keeps where each copy lies, and not the copy.
 *
 * | found                                               | means              | done                    |
 * |-----------------------------------------------------|--------------------|-------------------------|
 * | a commit block, and every block before it verifies  | committed          | replayed unless revoked |
 * | a break, and no commit block after it               | the end            | the rest is dropped     |
 * | a commit block after a bad block or a break         | damage             | refused, or salvaged    |
 * | a break at a block that cannot be read              | perhaps damage     | refused, or salvaged    |
 *
 * Under Linux's `journal_async_commit` a commit block is not ordered after its own transaction. Then only the commit
 * block of a later one shows damage.
 */
import { BlockType } from '../ext4/jbd2.js';
import { EMPTY_TRANSACTION_CRC, type JournalReader } from '../ext4/jbd2-reader.js';
import type { RingWindow } from './window.js';

/** Is told of damage. Recovery then replays whatever still verifies. */
export type JournalSalvage = (what: string) => void;

/** Far more than lies between two headers, so the search beyond a break reaches the broken one's commit block. */
const SEARCH_BLOCKS = 2560;

export interface Copy {
  /** From the block at which recovery starts. */
  distance: number;
  escaped: boolean;
}

interface Transaction {
  copies: Map<number, Copy>;
  revoked: number[];
  crc: number;
  fault?: string;
}

export class Scan {
  /** The last committed copy of each block. */
  readonly copies = new Map<number, Copy>();
  /** How far from the start the committed transactions reach. */
  committedBlocks = 0;
  private distance = 0;

  constructor(
    private readonly window: RingWindow,
    private readonly reader: JournalReader,
    public sequence: number,
    private readonly report: JournalSalvage,
  ) {}

  async run(): Promise<this> {
    for (;;) {
      const transaction = await this.readTransaction();
      const goesOn = transaction ? await this.accept(transaction) : await this.skipDamage();
      if (!goesOn) break;
    }
    if (this.window.unreadable.has(this.distance))
      this.report(`the journal cannot be read where transaction ${this.sequence} would go on, so that may be lost`);
    return this;
  }

  /** Undefined if the ring breaks off before the commit block. */
  private async readTransaction(): Promise<Transaction | undefined> {
    const { reader, window } = this;
    const transaction: Transaction = { copies: new Map(), revoked: [], crc: EMPTY_TRANSACTION_CRC };
    while (this.distance < window.ringBlocks) {
      const block = await window.blockAt(this.distance);
      const header = reader.parseHeader(block);
      if (header?.sequence !== this.sequence) return this.withoutCommit(transaction);
      this.distance++;
      if (header.type === BlockType.Revoke) transaction.revoked.push(...reader.parseRevokes(block));
      if (header.type === BlockType.Descriptor) await this.readCopies(block, transaction);
      if (header.type !== BlockType.Commit) continue;
      if (reader.matchesCommit(block, transaction.crc)) return transaction;
      return { ...transaction, copies: new Map(), fault: 'fails its checksum' };
    }
    return undefined;
  }

  /** A transaction whose commit block is in a bad sector still has all its copies, and was almost surely synced. */
  private async withoutCommit(transaction: Transaction): Promise<Transaction | undefined> {
    if (transaction.copies.size === 0 || !this.window.unreadable.has(this.distance)) return undefined;
    const next = await this.findResumption();
    if (next && (next.distance !== this.distance + 1 || next.sequence === this.sequence)) return undefined;
    this.distance++;
    return next ? transaction : { ...transaction, fault: 'has no commit block that can be read' };
  }

  private async readCopies(descriptor: Buffer, transaction: Transaction): Promise<void> {
    const { reader, window } = this;
    transaction.crc = reader.extendTransactionCrc(transaction.crc, descriptor);
    for (const tag of reader.parseTags(descriptor)) {
      const distance = this.distance++;
      const stored = await window.blockAt(distance);
      transaction.crc = reader.extendTransactionCrc(transaction.crc, stored);
      const isSound = reader.isCopySound(tag, stored, this.sequence) && tag.target < window.area.device.blockCount;
      if (isSound && !window.unreadable.has(distance))
        transaction.copies.set(tag.target, { distance, escaped: tag.escaped });
      else transaction.fault ??= `holds a damaged copy of block ${tag.target}`;
    }
  }

  /** Returns false for a transaction that turns out to be the unfinished end. */
  private async accept({ copies, revoked, fault }: Transaction): Promise<boolean> {
    if (fault && this.reader.commitsEarly && !(await this.findResumption())) return false;
    if (fault) this.report(`transaction ${this.sequence} of the journal ${fault}`);
    for (const [target, copy] of copies) this.copies.set(target, copy);
    for (const target of revoked) this.copies.delete(target);
    this.sequence = (this.sequence + 1) >>> 0;
    this.committedBlocks = this.distance;
    return true;
  }

  private async skipDamage(): Promise<boolean> {
    // Where no checksum holds the journal's UUID, what lies beyond may be left from another filesystem.
    const resumption = this.reader.checksEachBlock ? await this.findResumption() : undefined;
    if (!resumption) return false;
    const place = this.window.positionOf(this.distance);
    this.report(`transaction ${this.sequence} of the journal is damaged, at its block ${place}`);
    this.distance = resumption.distance;
    this.sequence = resumption.sequence;
    return true;
  }

  /** The next header from here on, if a commit block follows it that shows that this transaction was once whole. */
  private async findResumption(): Promise<{ distance: number; sequence: number } | undefined> {
    const { reader, window } = this;
    let first: { distance: number; sequence: number } | undefined;
    let end = this.distance + SEARCH_BLOCKS;
    for (let distance = this.distance; distance < Math.min(end, window.ringBlocks); distance++) {
      const header = reader.parseHeader(await window.blockAt(distance));
      const laterBy = header ? (header.sequence - this.sequence) >>> 0 : Infinity;
      if (!header || laterBy >= SEARCH_BLOCKS) continue;
      first ??= { distance, sequence: header.sequence };
      end = distance + SEARCH_BLOCKS;
      if (header.type === BlockType.Commit && (laterBy > 0 || !reader.commitsEarly)) return first;
    }
    return undefined;
  }
}
