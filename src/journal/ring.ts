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
import { protections } from '../base/protections.js';
import type { BlockDevice } from '../device/block-device.js';
import { encodeJournalSuperblock, JournalCodec, REVOKES_PER_BLOCK, TAGS_PER_BLOCK } from '../ext4/jbd2.js';
import { withScratch } from '../os/memory.js';
import type { JournalArea } from './area.js';
import type { BlockCache, CachedBlock } from './cache.js';
import type { Transaction } from './step.js';

const debug = createDebug('dcdfs:journal');

const MAX_COMMITTED_BLOCKS = 4096;
/** Keeps recovery short where each transaction lies apart from the last. */
const CHECKPOINT_BLOCKS_OVER_LOG = 2048;

export interface RingOptions {
  clock: Clock;
  /** The device below is a log. Checkpoints are cheap there, and discarding the ring's spent part saves destaging it. */
  overLog?: boolean;
  /** Checkpoint once the ring holds this many blocks. */
  checkpointBlocks?: number;
}

/** An empty journal, and where its next transaction goes. */
export interface JournalPosition {
  area: JournalArea;
  uuid: Buffer;
  sequence: number;
  head: number;
}

export function writeJournalSuperblock(
  { area, uuid, sequence, head }: JournalPosition,
  { isActive }: { isActive: boolean },
): Promise<void> {
  const values = { uuid, blockCount: area.blockCount, nextSequence: sequence, start: isActive ? head : 0, head };
  return area.device.write(area.superblockAt, encodeJournalSuperblock(values));
}

export class Ring {
  readonly stats = { commits: 0, checkpoints: 0, journaledBlocks: 0 };
  private usedBlocks = 0;
  /** Checkpointed blocks of the ring that recovery may still replay, which must not be overwritten yet. */
  private replayableBlocks = 0;
  private readonly checkpointBlocks: number;
  private readonly device: BlockDevice;
  /** Blocks that are in the ring and not yet home. */
  private readonly committed = new Map<number, CachedBlock>();
  private readonly codec: JournalCodec;
  private readonly position: JournalPosition;
  private tail: number;
  /** Checkpointed parts of the ring. Recovery may read them until the next ordering point. */
  private spent: Run[] = [];

  constructor(
    position: JournalPosition,
    private readonly cache: BlockCache,
    private readonly options: RingOptions,
  ) {
    const usual = options.overLog ? CHECKPOINT_BLOCKS_OVER_LOG : Infinity;
    this.checkpointBlocks = Math.min(position.area.blockCount >>> 1, options.checkpointBlocks ?? usual);
    this.device = position.area.device;
    this.position = { ...position };
    this.codec = new JournalCodec(position.uuid);
    this.tail = position.head;
  }

  get needsCheckpoint(): boolean {
    return this.usedBlocks >= this.checkpointBlocks || this.committed.size >= MAX_COMMITTED_BLOCKS;
  }

  /** Takes the transaction's contents at once, so the next one may start filling as soon as this is called. */
  async commit(transaction: Transaction, dataWritten: () => Promise<void>): Promise<void> {
    for (const seal of transaction.sealers.values()) seal();
    const revoked = this.dropFreed(transaction);
    const blocks = this.freeze(transaction);

    if (transaction.hasOrderedData) await this.orderData(dataWritten);
    await this.writeRevokes(revoked);
    await this.writeBlocks(blocks);
    await this.writeCommitBlock();
    await this.discard(transaction.freed);
  }

  /**
   * The new superblock gets no ordering point of its own. Until the next commit's, recovery would replay the spent
   * transactions again, which is harmless, and the ring is large enough that none of them is overwritten by then.
   */
  async checkpoint(): Promise<void> {
    await this.writeHome();
    await this.device.order();
    await writeJournalSuperblock(this.position, { isActive: true });
    this.forgetCommitted();
    this.moveTail();
  }

  async close(): Promise<void> {
    if (this.usedBlocks > 0) await this.checkpoint();
    await writeJournalSuperblock(this.position, { isActive: false });
    await this.device.order();
    await this.discard([]);
  }

  private async orderData(dataWritten: () => Promise<void>): Promise<void> {
    await dataWritten();
    if (protections.isOn('data-before-commit')) await this.device.order();
  }

  private async writeCommitBlock(): Promise<void> {
    const { sequence } = this.position;
    if (protections.isOn('data-before-commit')) await this.device.order();
    await this.append(this.codec.encodeCommit(sequence, this.options.clock.wall()));
    await this.device.order();
    this.position.sequence = (sequence + 1) >>> 0;
    this.replayableBlocks = 0;
    this.stats.commits++;
    debug('committed %d', sequence);
  }

  private async writeHome(): Promise<void> {
    for (const { start, count } of runsOf(this.committed.keys(), BLOCKS_PER_MIB)) {
      await withScratch(count * BLOCK_BYTES, (data) => {
        for (let index = 0; index < count; index++) {
          const cached = this.committed.get(start + index) as CachedBlock;
          invariant(cached.frozen || !cached.isDirty, 'a checkpoint writes only what has been committed');
          data.set(cached.committedData, index * BLOCK_BYTES);
        }
        return this.device.write(start, data);
      });
    }
  }

  private forgetCommitted(): void {
    for (const cached of this.committed.values()) {
      this.thaw(cached);
      cached.isCommitted = false;
      if (cached.isFileData && !cached.isDirty) this.cache.remove(cached);
    }
    this.committed.clear();
  }

  private moveTail(): void {
    if (this.options.overLog) this.spent.push(...this.position.area.locate(this.tail, this.usedBlocks));
    this.tail = this.position.head;
    this.replayableBlocks += this.usedBlocks;
    this.usedBlocks = 0;
    this.stats.checkpoints++;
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
      invariant(this.cache.blocks.get(cached.block) === cached, 'a changed block stays cached until it is home');
      this.thaw(cached);
      cached.isCommitted = true;
      cached.isDirty = false;
      this.committed.set(cached.block, cached);
    }
    return [...dirty];
  }

  private thaw(cached: CachedBlock): void {
    this.cache.giveBuffer(cached.frozen);
    cached.frozen = undefined;
  }

  private async writeRevokes(revoked: number[]): Promise<void> {
    if (!protections.isOn('revoke-records')) return;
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
          invariant(cached.block < this.device.blockCount, 'a journaled block lies inside the filesystem');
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
    invariant(this.usedBlocks + this.replayableBlocks < area.blockCount, 'the journal has room for the transaction');
    this.position.head = area.advance(head, blocksIn(data));
    await area.write(head, data);
  }

  private async discard(freed: Run[]): Promise<void> {
    const runs = mergeRuns([...freed, ...this.spent.splice(0)]);
    for (const { start, count } of runs) await this.device.discard(start, count);
  }
}
