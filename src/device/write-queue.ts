/**
 * Write-behind for one drive. A write is copied into a ring and acknowledged at once, and reads find it there.
 *
 * The drive gets writes and flushes one at a time. Between two flushes the writes go in sweeps, sorted by address and
 * merged, except that none passes an earlier one for the same block, and noise keeps its place. Bulk waits until it
 * makes a request of some length, or anything else is sent. Discards go when there is nothing else to do, and no flush
 * waits for them.
 *
 * The first failure is final: every later change or sync fails, and so does a read of what was not written.
 */
import { type Deferred, deferred, SharedRounds, Signal } from '../base/async.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, blocksIn, mergeRuns, overlaps, type Run, sum } from '../base/blocks.js';
import { protections } from '../base/protections.js';
import { alignedBuffer, withScratch } from '../os/memory.js';
import type { Accept, BlockDevice, WriteHint } from './block-device.js';
import { PendingDiscards } from './pending-discards.js';

interface Write extends Run {
  ringBlock: number;
  /** The writes of one batch may reach the drive in any order, and all of them before any of the next. */
  batch: number;
  isNoise: boolean;
}

/** Bounds the search that each request makes, and the work that a flush may find ahead of it. */
const MAX_WRITES = 256;
/** The most that is copied to make one request, and the most that a reader has to wait for. */
const SHORT_REQUEST_BLOCKS = BLOCKS_PER_MIB;
/** A host may hold writes up while it frees space, so it is given little at a time. */
const DISCARD_BLOCKS = 64 * BLOCKS_PER_MIB;

export class WriteQueue implements BlockDevice {
  readonly blockCount: number;
  readonly stats = { readBytes: 0, writtenBytes: 0, flushes: 0 };
  private readonly ring: Buffer;
  private ringHead = 0;
  /** Those that the drive does not have yet, oldest first. */
  private writes: Write[] = [];
  /** The part of them that is being sent, by address. */
  private sweep: Write[] = [];
  private batch = 0;
  /** The bulk that has been queued without waking the sender. */
  private gatheredBlocks = 0;
  /** It follows every write of its batch. */
  private flush: { batch: number; done: Deferred } | undefined;
  private readonly flushes = new SharedRounds(() => this.enqueueFlush());
  private readonly discards = new PendingDiscards();
  private discarding: Run | undefined;
  /** The drive's cache may hold what an earlier process wrote. */
  private hasUnflushed = true;
  private hasReader = false;
  private isSending = false;
  private isClosing = false;
  private failure: unknown;
  private readonly progressed = new Signal();

  constructor(
    private readonly drive: BlockDevice,
    private readonly ringBlocks: number,
  ) {
    this.blockCount = drive.blockCount;
    this.ring = alignedBuffer(ringBlocks * BLOCK_BYTES);
    this.flushes.noteChange();
  }

  async read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    const run = { start: block, count: blocksIn(into) };
    const queued = this.copyQueued(run);
    if (queued.length > 0 && this.failure) throw this.failure;
    this.stats.readBytes += into.length;
    if (queued.length === 0) return this.readDrive(block, into, accept);
    for (const gap of gapsBetween(queued, run))
      await this.readDrive(gap.start, blockAt(into, gap.start - block, gap.count));
    for (const { start, data } of queued) into.set(data, (start - block) * BLOCK_BYTES);
  }

  async write(block: number, data: Buffer, hint?: WriteHint): Promise<void> {
    const total = blocksIn(data);
    for (let done = 0; done < total; ) {
      if (this.failure) throw this.failure;
      const count = Math.min(total - done, this.ringBlocks >> 1);
      const ringBlock = this.findRoom(count);
      if (ringBlock === undefined) {
        this.wake();
        await this.progressed.wait();
        continue;
      }
      this.ring.set(blockAt(data, done, count), ringBlock * BLOCK_BYTES);
      this.ringHead = ringBlock + count;
      this.enqueueWrite({ start: block + done, count }, ringBlock, hint);
      done += count;
    }
    this.stats.writtenBytes += data.length;
  }

  async discard(block: number, count: number): Promise<void> {
    if (this.failure) throw this.failure;
    this.discards.add({ start: block, count });
    this.wake();
  }

  order(): Promise<void> {
    return this.sync();
  }

  async sync(): Promise<void> {
    if (this.failure) throw this.failure;
    // No later write passes the earlier ones, even while their flush waits for the one before it.
    this.batch++;
    await this.flushes.cover();
  }

  /** Waits until the drive has been handed everything, or has failed. */
  async drained(): Promise<void> {
    this.isClosing = true;
    this.wake();
    while (this.isSending || this.discarding) await this.progressed.wait();
    this.isClosing = false;
  }

  /** Waits until the drive has been handed every discard, or has writes to take first. */
  async discardsSent(): Promise<void> {
    while (this.discarding) await this.progressed.wait();
  }

  private readDrive(block: number, into: Buffer, accept?: Accept): Promise<void> {
    this.hasReader = true;
    return this.drive.read(block, into, accept);
  }

  /** Copies of the queued parts of a run, oldest first. The ring may move on while the rest is read. */
  private copyQueued(run: Run): (Run & { data: Buffer })[] {
    const overlapping = this.writes.filter((write) => overlaps(write, run.start, run.count));
    return overlapping.map((write) => {
      const start = Math.max(write.start, run.start);
      const count = Math.min(write.start + write.count, run.start + run.count) - start;
      return { start, count, data: Buffer.from(blockAt(this.ring, write.ringBlock + start - write.start, count)) };
    });
  }

  private findRoom(count: number): number | undefined {
    if (this.writes.length >= MAX_WRITES) return undefined;
    const tail = this.writes[0]?.ringBlock;
    if (tail === undefined) return 0;
    if (this.ringHead <= tail) return this.ringHead + count <= tail ? this.ringHead : undefined;
    if (this.ringHead + count <= this.ringBlocks) return this.ringHead;
    return count <= tail ? 0 : undefined;
  }

  private enqueueWrite(run: Run, ringBlock: number, hint: WriteHint | undefined): void {
    this.flushes.noteChange();
    if (protections.isOn('write-cancels-discard')) this.discards.spare(run);
    const isRewrite = this.writes.some((write) => write.batch === this.batch && overlaps(write, run.start, run.count));
    const isNoise = hint === 'noise';
    if (isNoise || (isRewrite && protections.isOn('rewrites-keep-order'))) this.batch++;

    const last = this.writes.at(-1);
    if (last && this.canGrow(last, run, ringBlock)) last.count += run.count;
    else this.writes.push({ start: run.start, count: run.count, ringBlock, batch: this.batch, isNoise });
    if (isNoise) this.batch++;
    this.gatheredBlocks += run.count;
    if (hint !== 'bulk' || this.gatheredBlocks >= SHORT_REQUEST_BLOCKS) this.wake();
  }

  private canGrow(last: Write, run: Run, ringBlock: number): boolean {
    const isFollowed = last.start + last.count === run.start && last.ringBlock + last.count === ringBlock;
    if (!isFollowed || last.batch !== this.batch) return false;
    return last.count + run.count <= this.ringBlocks >> 1 && !this.sweep.includes(last);
  }

  private enqueueFlush(): Promise<void> {
    if (this.failure) return Promise.reject(this.failure);
    this.flush = { batch: this.batch++, done: deferred() };
    this.stats.flushes++;
    this.wake();
    return this.flush.done.promise;
  }

  /** Sending starts once the caller has had its say, so that a write is seen together with what follows it. */
  private wake(): void {
    this.gatheredBlocks = 0;
    if (this.isSending) return;
    this.isSending = true;
    queueMicrotask(() => process.nextTick(() => this.sendAll()));
  }

  private async sendAll(): Promise<void> {
    try {
      while (!this.failure && (this.flush || this.writes.length > 0)) {
        await (this.isFlushDueAfter(0) ? this.sendFlush() : this.sendWrites());
        this.progressed.raise();
      }
    } catch (error) {
      this.fail(error);
    }
    this.isSending = false;
    if (!this.discarding) void this.sendDiscards();
    this.progressed.raise();
  }

  /** Whether a flush comes next once the oldest `writeCount` writes are sent. */
  private isFlushDueAfter(writeCount: number): boolean {
    return this.flush !== undefined && this.flush.batch < (this.writes[writeCount]?.batch ?? Infinity);
  }

  private async sendFlush(): Promise<void> {
    const { flush } = this;
    if (this.hasUnflushed) await this.drive.sync();
    this.hasUnflushed = false;
    this.flush = undefined;
    flush?.done.resolve();
  }

  private async sendWrites(): Promise<void> {
    if (this.sweep.length === 0) {
      const { batch } = this.writes[0];
      this.sweep = this.writes.filter((write) => write.batch === batch).sort((a, b) => a.start - b.start);
    }
    const parts = this.nextParts();
    const run = { start: parts[0].start, count: sum(parts.map(({ count }) => count)) };
    while (this.discarding && overlaps(this.discarding, run.start, run.count)) await this.progressed.wait();
    await (parts.length === 1 ? this.sendOne(parts[0]) : this.sendMerged(parts, run));
    this.retire(parts);
  }

  /** The front of the sweep: neighbours that make one short request, or a long write, or its start if someone reads. */
  private nextParts(): Write[] {
    const [first] = this.sweep;
    const maxBlocks = this.hasReader ? SHORT_REQUEST_BLOCKS : Infinity;
    this.hasReader = false;
    const parts = [{ ...first, count: Math.min(first.count, maxBlocks) }];
    let end = first.start + first.count;
    for (let index = 1; index < this.sweep.length; index++) {
      const next = this.sweep[index];
      if (next.start !== end || end + next.count - first.start > SHORT_REQUEST_BLOCKS) break;
      parts.push({ ...next });
      end += next.count;
    }
    return parts;
  }

  private sendOne({ start, count, ringBlock, isNoise }: Write): Promise<void> {
    const data = blockAt(this.ring, ringBlock, count);
    // The usual fsync: one append, and a flush that has nothing else to cover.
    const isAlone = !this.hasUnflushed || !protections.isOn('durable-write-is-alone');
    const isWhole = count === this.sweep[0].count;
    // A durable write may go around the drive's cache, and noise has to pass through it.
    if (isAlone && isWhole && !isNoise && this.isFlushDueAfter(1) && this.drive.writeDurably) {
      this.hasUnflushed = false;
      return this.drive.writeDurably(start, data);
    }
    this.hasUnflushed = true;
    return this.drive.write(start, data);
  }

  private sendMerged(parts: readonly Write[], run: Run): Promise<void> {
    this.hasUnflushed = true;
    return withScratch(run.count * BLOCK_BYTES, (merged) => {
      for (const { start, count, ringBlock } of parts) {
        merged.set(blockAt(this.ring, ringBlock, count), (start - run.start) * BLOCK_BYTES);
      }
      return this.drive.write(run.start, merged);
    });
  }

  private retire(sent: readonly Write[]): void {
    for (const { count } of sent) {
      const [write] = this.sweep;
      write.start += count;
      write.ringBlock += count;
      write.count -= count;
      if (write.count === 0) this.sweep.shift();
    }
    this.writes = this.writes.filter(({ count }) => count > 0);
  }

  private async sendDiscards(): Promise<void> {
    while (!this.isSending && !this.failure && !this.discards.isEmpty) {
      this.discarding = this.discards.take(this.isClosing ? Infinity : DISCARD_BLOCKS);
      await this.drive.discard(this.discarding.start, this.discarding.count).catch((error) => this.fail(error));
      this.discarding = undefined;
      this.progressed.raise();
    }
  }

  private fail(error: unknown): void {
    this.failure ??= error;
    this.flush?.done.reject(error);
  }
}

/** The parts of `whole` that none of the runs covers. */
function gapsBetween(runs: readonly Run[], whole: Run): Run[] {
  const gaps: Run[] = [];
  let from = whole.start;
  for (const { start, count } of [...mergeRuns(runs), { start: whole.start + whole.count, count: 0 }]) {
    if (start > from) gaps.push({ start: from, count: start - from });
    from = start + count;
  }
  return gaps;
}
