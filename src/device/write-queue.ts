/**
 * Write-behind for one drive. A write is copied into a ring and acknowledged at once. The drive gets writes,
 * discards and flushes one at a time, in the order they came, with adjacent writes merged.
 * The first failure is final: the ring keeps what was not written, and every later change or sync fails.
 */
import { type Deferred, deferred, SharedRounds, Signal } from '../base/async.js';
import { BLOCK_BYTES, blockAt, blocksIn, overlaps, type Run } from '../base/blocks.js';
import { alignedBuffer } from '../os/memory.js';
import type { Accept, BlockDevice } from './block-device.js';

type Request =
  (Run & { kind: 'write'; ringBlock: number }) | (Run & { kind: 'discard' }) | { kind: 'flush'; done: Deferred };

/** Bounds the search that each read makes, and the work that a flush may find ahead of it. */
const MAX_REQUESTS = 256;

export class WriteQueue implements BlockDevice {
  readonly blockCount: number;
  readonly stats = { readBytes: 0, writtenBytes: 0, flushes: 0 };
  private readonly ring: Buffer;
  private ringHead = 0;
  private readonly requests: Request[] = [];
  private started: Request | undefined;
  private draining = false;
  private failure: unknown;
  private readonly progressed = new Signal();
  private readonly flushes = new SharedRounds(() => this.flush());

  constructor(
    private readonly drive: BlockDevice,
    private readonly ringBlocks: number,
  ) {
    this.blockCount = drive.blockCount;
    this.ring = alignedBuffer(ringBlocks * BLOCK_BYTES);
    // The drive's cache may hold what an earlier process wrote and never flushed.
    this.flushes.noteChange();
  }

  async read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    const count = blocksIn(into);
    const ahead = this.requests.findLast((request) => request.kind !== 'flush' && overlaps(request, block, count));
    while (ahead && this.requests.includes(ahead)) await this.progress();
    this.stats.readBytes += into.length;
    await this.drive.read(block, into, accept);
  }

  async write(block: number, data: Buffer): Promise<void> {
    const total = blocksIn(data);
    for (let done = 0; done < total; ) {
      if (this.failure) throw this.failure;
      const count = Math.min(total - done, this.ringBlocks >> 1);
      const ringBlock = this.findRoom(count);
      if (ringBlock === undefined) {
        await this.progress();
        continue;
      }
      this.ring.set(blockAt(data, done, count), ringBlock * BLOCK_BYTES);
      this.ringHead = ringBlock + count;
      this.enqueueWrite(block + done, count, ringBlock);
      done += count;
    }
    this.stats.writtenBytes += data.length;
  }

  async discard(block: number, count: number): Promise<void> {
    while (this.failure || this.requests.length >= MAX_REQUESTS) await this.progress();
    this.enqueue({ kind: 'discard', start: block, count });
  }

  order(): Promise<void> {
    return this.sync();
  }

  async sync(): Promise<void> {
    if (this.failure) throw this.failure;
    await this.flushes.cover();
  }

  /** Waits until the drive has been handed everything, or has failed. */
  async drained(): Promise<void> {
    while (this.draining) await this.progressed.wait();
  }

  private async progress(): Promise<void> {
    if (this.failure) throw this.failure;
    await this.progressed.wait();
  }

  private findRoom(count: number): number | undefined {
    if (this.requests.length >= MAX_REQUESTS) return undefined;
    const tail = this.requests.find((request) => request.kind === 'write')?.ringBlock;
    if (tail === undefined) return 0;
    if (this.ringHead <= tail) return this.ringHead + count <= tail ? this.ringHead : undefined;
    if (this.ringHead + count <= this.ringBlocks) return this.ringHead;
    return count <= tail ? 0 : undefined;
  }

  private enqueueWrite(start: number, count: number, ringBlock: number): void {
    this.flushes.noteChange();
    const last = this.requests.at(-1);
    if (
      last?.kind === 'write' &&
      last !== this.started &&
      last.start + last.count === start &&
      last.ringBlock + last.count === ringBlock &&
      last.count + count <= this.ringBlocks >> 1
    ) {
      last.count += count;
    } else this.enqueue({ kind: 'write', start, count, ringBlock });
  }

  private flush(): Promise<void> {
    if (this.failure) return Promise.reject(this.failure);
    const done = deferred();
    this.stats.flushes++;
    this.enqueue({ kind: 'flush', done });
    return done.promise;
  }

  private enqueue(request: Request): void {
    this.requests.push(request);
    if (!this.draining) void this.drain();
  }

  private async drain(): Promise<void> {
    this.draining = true;
    try {
      while (this.requests.length > 0) {
        this.started = this.requests[0];
        await this.perform(this.started);
        this.requests.shift();
        this.progressed.raise();
      }
    } catch (error) {
      this.failure = error;
      for (const request of this.requests) if (request.kind === 'flush') request.done.reject(error);
    }
    this.draining = false;
    this.progressed.raise();
  }

  private async perform(request: Request): Promise<void> {
    if (request.kind === 'write') {
      await this.drive.write(request.start, blockAt(this.ring, request.ringBlock, request.count));
    } else if (request.kind === 'discard') {
      await this.drive.discard(request.start, request.count);
    } else {
      await this.drive.sync();
      request.done.resolve();
    }
  }
}
