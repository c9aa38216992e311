/** Writes transactions into the journal's ring, and checkpoints them out of it. One call runs at a time. */
import createDebug from 'debug';
import {
  BLOCK_BYTES,
  BLOCKS_PER_MIB,
  blockAt,
  blocksIn,
  keysWithin,
  mergeRuns,
  type Run,
  runsOf,
} from '../base/blocks.js';
import type { Clock } from '../base/environment.js';
import { invariant } from '../base/errors.js';
import { encodeJournalSuperblock, JournalCodec, REVOKES_PER_BLOCK, TAGS_PER_BLOCK } from '../ext4/jbd2.js';
import { withScratch } from '../os/memory.js';
import type { JournalArea } from './area.js';
import type { BlockCache, CachedBlock } from './cache.js';
import type { Transaction } from './step.js';

const debug = createDebug('dcdfs:journal');

/** An empty journal, and where its next transaction goes. */
export interface JournalPosition {
  area: JournalArea;
  uuid: Buffer;
  sequence: number;
  head: number;
}

export function writeJournalSuperblock(
  { area, uuid, sequence, head }: JournalPosition,
  isActive: boolean,
): Promise<void> {
  const values = { uuid, blockCount: area.blockCount, nextSequence: sequence, start: isActive ? head : 0, head };
  return area.device.write(area.superblockAt, encodeJournalSuperblock(values));
}

export class Ring {
  readonly stats = { commits: 0, checkpoints: 0, journaledBlocks: 0 };
  usedBlocks = 0;
  /** Blocks that are in the ring and not yet home. */
  readonly committed = new Map<number, CachedBlock>();
  private readonly codec: JournalCodec;
  private readonly position: JournalPosition;
  private tail: number;
  /** Checkpointed parts of the ring. Recovery may read them until the next ordering point. */
  private spent: Run[] = [];

  constructor(
    position: JournalPosition,
    private readonly cache: BlockCache,
    private readonly clock: Clock,
    private readonly discardsSpent: boolean,
  ) {
    this.position = { ...position };
    this.codec = new JournalCodec(position.uuid);
    this.tail = position.head;
  }

  /** Takes the transaction's contents at once, so the next one may start filling as soon as this is called. */
  async commit(transaction: Transaction, dataWritten: () => Promise<void>): Promise<void> {
    const { device } = this.position.area;
    for (const seal of transaction.sealers.values()) seal();
    const revoked = this.dropFreed(transaction);
    const blocks = this.freeze(transaction);

    if (transaction.hasOrderedData) {
      await dataWritten();
      await device.order();
    }
    await this.writeRevokes(revoked);
    await this.writeBlocks(blocks);
    await device.order();
    await this.append(this.codec.encodeCommit(this.position.sequence, this.clock.wall()));
    await device.order();

    debug('committed %d: %d blocks, %d revoked', this.position.sequence, blocks.length, revoked.length);
    this.position.sequence = (this.position.sequence + 1) >>> 0;
    this.stats.commits++;
    await this.discard(transaction.freed);
  }

  /**
   * The new superblock gets no ordering point of its own. Until the next commit's, recovery would replay the spent
   * transactions again, which is harmless, and the ring is large enough that none of them is overwritten by then.
   */
  async checkpoint(): Promise<void> {
    const { area } = this.position;
    for (const { start, count } of runsOf(this.committed.keys(), BLOCKS_PER_MIB)) {
      await withScratch(count * BLOCK_BYTES, (data) => {
        for (let index = 0; index < count; index++) {
          data.set((this.committed.get(start + index) as CachedBlock).committedData, index * BLOCK_BYTES);
        }
        return area.device.write(start, data);
      });
    }
    await area.device.order();
    await writeJournalSuperblock(this.position, true);

    for (const cached of this.committed.values()) {
      this.thaw(cached, false);
      if (cached.isFileData && !cached.isDirty) this.cache.remove(cached);
    }
    this.committed.clear();
    if (this.discardsSpent) this.spent.push(...area.locate(this.tail, this.usedBlocks));
    this.tail = this.position.head;
    this.usedBlocks = 0;
    this.stats.checkpoints++;
  }

  async close(): Promise<void> {
    const { device } = this.position.area;
    if (this.usedBlocks > 0) await this.checkpoint();
    await writeJournalSuperblock(this.position, false);
    await device.order();
    await this.discard([]);
  }

  /** Returns the freed blocks that are in the ring: replaying those could overwrite their next owner's data. */
  private dropFreed({ freed, dirty }: Transaction): number[] {
    const revoked: number[] = [];
    for (const run of freed) {
      this.cache.cancelLoads(run);
      for (const block of keysWithin(this.cache.blocks, run)) {
        const cached = this.cache.blocks.get(block) as CachedBlock;
        if (this.committed.delete(block)) revoked.push(block);
        dirty.delete(cached);
        this.cache.remove(cached);
      }
    }
    return revoked;
  }

  private freeze({ dirty }: Transaction): CachedBlock[] {
    for (const cached of dirty) {
      this.thaw(cached, true);
      cached.isDirty = false;
      this.committed.set(cached.block, cached);
    }
    return [...dirty];
  }

  private thaw(cached: CachedBlock, isCommitted: boolean): void {
    this.cache.giveBuffer(cached.frozen);
    cached.frozen = undefined;
    cached.isCommitted = isCommitted;
  }

  private async writeRevokes(revoked: number[]): Promise<void> {
    for (let done = 0; done < revoked.length; done += REVOKES_PER_BLOCK) {
      await this.append(this.codec.encodeRevoke(this.position.sequence, revoked.slice(done, done + REVOKES_PER_BLOCK)));
    }
  }

  private async writeBlocks(blocks: CachedBlock[]): Promise<void> {
    const { sequence } = this.position;
    for (let done = 0; done < blocks.length; done += TAGS_PER_BLOCK) {
      const batch = blocks.slice(done, done + TAGS_PER_BLOCK);
      await withScratch((1 + batch.length) * BLOCK_BYTES, (data) => {
        const tags = batch.map((cached, index) => {
          const copy = blockAt(data, 1 + index);
          copy.set(cached.committedData);
          return this.codec.tagFor(cached.block, copy, sequence);
        });
        this.codec.writeDescriptor(blockAt(data, 0), sequence, tags);
        return this.append(data);
      });
    }
  }

  private async append(data: Buffer): Promise<void> {
    const { area, head } = this.position;
    this.usedBlocks += blocksIn(data);
    this.stats.journaledBlocks += blocksIn(data);
    invariant(this.usedBlocks < area.blockCount, 'the journal has room for the transaction');
    this.position.head = area.advance(head, blocksIn(data));
    await area.write(head, data);
  }

  private async discard(freed: Run[]): Promise<void> {
    const runs = mergeRuns([...freed, ...this.spent.splice(0)]);
    for (const { start, count } of runs) await this.position.area.device.discard(start, count);
  }
}
