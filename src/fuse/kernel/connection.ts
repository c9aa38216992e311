/**
 * One connection to the kernel. Requests are read on the main thread without blocking. After each one the loop spins
 * for a moment, because the next is usually microseconds away and waking from `poll` costs more than a request.
 */
import fs from 'node:fs';
import { constants } from 'node:os';
import { performance } from 'node:perf_hooks';
import { promisify } from 'node:util';
import { Mutex } from 'async-mutex';
import createDebug from 'debug';
import { deferred, InFlight, Signal } from '../../base/async.js';
import { BLOCK_BYTES } from '../../base/blocks.js';
import { Errno, errnoOf, ignore, messageOf, publishIfBug, Refusal } from '../../base/errors.js';
import type { View } from '../../base/struct.js';
import { c, lastErrno, watchReadable } from '../../os/libc.js';
import { BufferPool, withScratch } from '../../os/memory.js';
import type { DeathWatch } from './death-watch.js';
import {
  Capability,
  InHeader,
  InitIn,
  InitOut,
  InvalidateInode,
  MAJOR,
  MAX_WRITE_BYTES,
  MINOR,
  NOTIFY_INVALIDATE_INODE,
  OLDEST_MINOR,
  Opcode,
  OutHeader,
  WriteIn,
} from './protocol.js';

const debug = createDebug('dcdfs:fuse');

export type Request = View<typeof InHeader>;
/** Returned for a request that takes no reply, or whose reply has been sent. */
export const NO_REPLY = Symbol('no reply');
/** A routine refusal is returned, since a throw costs more than most requests. */
export type Reply = Buffer | Errno | undefined | typeof NO_REPLY;
export type Handlers = Partial<Record<Opcode, (request: Request) => Reply | Promise<Reply>>>;

/** Where a request's own structure starts. */
export const BODY = InHeader.sizeBytes;

const SPIN_MS = 0.1;
/** The longest that requests in a row keep timers and finished I/O waiting. */
const TURN_MS = 0.25;
/** Bounds the memory of reads and writes under way. */
const MAX_TRANSFERS = 20;
const MAX_BACKGROUND = 12;
const { EAGAIN, EINTR, ENOENT, EPROTO } = constants.errno;
const TRY_AGAIN = [EINTR, ENOENT];

function refuseUnknown(): never {
  throw new Errno('ENOSYS');
}

export class Connection {
  /** The number of requests of each kind. */
  readonly counts = new Float64Array(64);
  /** Those that both sides have. */
  capabilities = 0;
  /** The writes under way that hand over pages of a mapping. */
  readonly pageWrites = new InFlight();
  private readonly started = deferred();
  private readonly ended = deferred();
  private readonly read = c.read();
  private readonly write = c.write();
  // A write's data starts on a block boundary, as direct I/O wants it.
  private readonly buffers = new BufferPool(MAX_WRITE_BYTES + BLOCK_BYTES, MAX_TRANSFERS, BODY + WriteIn.sizeBytes);
  private buffer = this.buffers.take();
  private readonly out = Buffer.allocUnsafeSlow(OutHeader.sizeBytes + MAX_WRITE_BYTES);
  private readonly watcher: ReturnType<typeof watchReadable>;
  private readonly notifications = new InFlight();
  private readonly notifying = new Mutex();
  private readonly caughtUp = new Signal();
  private readonly isLogged = debug.enabled;
  private handlers: Handlers = {};
  private state: 'spinning' | 'sleeping' | 'saturated' | 'ended' = 'sleeping';
  private lastBusyMs = 0;
  private pending = 0;
  private transfers = 0;

  constructor(
    private readonly fd: number,
    private readonly wanted: number,
    private readonly deathWatch?: DeathWatch,
  ) {
    this.watcher = watchReadable(fd, () => this.spin());
  }

  /** Resolves when the kernel has hung up and every request is answered. */
  get finished(): Promise<void> {
    return this.ended.promise;
  }

  /** Resolves once the kernel and we have agreed on a protocol. */
  serve(handlers: Handlers): Promise<void> {
    this.handlers = {
      ...handlers,
      [Opcode.Init]: (request) => this.initialise(request),
      [Opcode.Interrupt]: () => NO_REPLY,
    };
    return this.started.promise;
  }

  /** For a handler that has more to do after its reply. It then returns `NO_REPLY`. */
  reply(request: Request, reply: Reply): void {
    if (reply === NO_REPLY) return;
    if (reply instanceof Errno) {
      this.fail(request, reply);
      return;
    }
    if (reply) this.out.set(reply, OutHeader.sizeBytes);
    this.send(request, this.out, reply?.length ?? 0, 0);
  }

  /** Replies with up to `sizeBytes` if `fill` can provide them at once, and says whether it did. */
  tryReplyWithData(request: Request, sizeBytes: number, fill: (into: Buffer) => number | undefined): boolean {
    const filledBytes = fill(this.out.subarray(OutHeader.sizeBytes, OutHeader.sizeBytes + sizeBytes));
    if (filledBytes !== undefined) this.send(request, this.out, filledBytes, 0);
    return filledBytes !== undefined;
  }

  /** Replies with up to `sizeBytes` that `fill` provides, without copying them. */
  replyWithData(request: Request, sizeBytes: number, fill: (into: Buffer) => Promise<number>): Promise<Reply> {
    return withScratch(BLOCK_BYTES + sizeBytes, async (scratch): Promise<Reply> => {
      const filledBytes = await fill(scratch.subarray(BLOCK_BYTES));
      this.send(request, scratch.subarray(BLOCK_BYTES - OutHeader.sizeBytes), filledBytes, 0);
      return NO_REPLY;
    });
  }

  /**
   * Makes the kernel forget an inode's attributes, and write back and drop its pages from `offsetBytes` on, unless
   * that is negative. The kernel waits for our replies meanwhile, so it is done off the main thread, and one at a time,
   * which leaves threads for the I/O that those replies need. Give a length for a file, whose pages requests may hold.
   */
  async invalidate(node: number, offsetBytes: number, lengthBytes = 0): Promise<void> {
    const header = OutHeader.encode({
      lengthBytes: OutHeader.sizeBytes + InvalidateInode.sizeBytes,
      error: NOTIFY_INVALIDATE_INODE,
    });
    const message = Buffer.concat([header, InvalidateInode.encode({ node, offsetBytes, lengthBytes })]);
    const notify = async (): Promise<void> => {
      if (this.state !== 'ended') await promisify(fs.write)(this.fd, message);
    };
    if (lengthBytes > 0 && this.state !== 'ended') this.deathWatch?.keepUntil(() => this.notifications.size === 0);
    await this.notifications.track(this.notifying.runExclusive(notify)).catch(ignore);
  }

  /** Resolves once the pages that the kernel has begun to write back are all written. */
  async takeQueuedPages(): Promise<void> {
    this.spin();
    await Promise.race([this.caughtUp.wait(), this.finished]);
    await this.pageWrites.settled();
  }

  /** Stops reading requests. Once those under way are answered, the kernel fails every other. */
  async hangUp(): Promise<void> {
    while (this.notifications.size > 0) await this.notifications.settled();
    this.end();
  }

  private end(): void {
    if (this.state === 'ended') return;
    this.state = 'ended';
    this.watcher.close();
    this.started.reject(new Refusal('the kernel closed the FUSE connection before it was set up'));
    this.closeIfDone();
  }

  private closeIfDone(): void {
    if (this.state !== 'ended' || this.pending > 0) return;
    this.pending = Infinity;
    fs.closeSync(this.fd);
    this.deathWatch?.end();
    this.ended.resolve();
  }

  private spin(): void {
    if (this.state === 'spinning' || this.state === 'ended') return;
    if (this.state === 'sleeping') this.watcher.stop();
    this.state = 'spinning';
    setImmediate(this.pump);
  }

  /** Goes back to the event loop after each request that has to wait, so that its promises and its I/O can go on. */
  private readonly pump = (): void => {
    if (this.state !== 'spinning') return;
    if (this.transfers >= MAX_TRANSFERS && this.notifications.size === 0) {
      this.state = 'saturated';
      return;
    }
    const turnEndMs = performance.now() + TURN_MS;
    for (let mayStay = false; ; ) {
      const lengthBytes: number = this.read(this.fd, this.buffer, this.buffer.length);
      const isEmpty = lengthBytes <= 0;
      if (!isEmpty) this.dispatch(lengthBytes);
      else if (lastErrno() === EAGAIN) this.noteEmptyQueue();
      else if (!TRY_AGAIN.includes(lastErrno())) this.end();
      const nowMs = performance.now();
      if (!isEmpty) {
        this.lastBusyMs = nowMs;
        mayStay = this.pending === 0;
      } else if (nowMs - this.lastBusyMs > SPIN_MS) this.sleep();
      if (this.state !== 'spinning') return;
      if (!mayStay || nowMs > turnEndMs) break;
    }
    setImmediate(this.pump);
  };

  /** The kernel holds more requests back only while `MAX_BACKGROUND` of them are under way. */
  private noteEmptyQueue(): void {
    if (this.pending < MAX_BACKGROUND) this.caughtUp.raise();
  }

  private sleep(): void {
    if (this.state !== 'spinning') return;
    this.state = 'sleeping';
    this.watcher.start();
  }

  /** Makes no promise for a request that is answered at once. */
  private dispatch(lengthBytes: number): void {
    const lent = lengthBytes > BLOCK_BYTES / 2 ? this.buffer : undefined;
    const data = lent ? lent.subarray(0, lengthBytes) : Buffer.allocUnsafe(lengthBytes);
    if (!lent) this.buffer.copy(data, 0, 0, lengthBytes);
    const request = InHeader.at(data);
    const opcode: Opcode = request.opcode;
    if (opcode < this.counts.length) this.counts[opcode]++;
    if (this.isLogged) debug('%s node %d', Opcode[opcode] ?? opcode, request.node);
    try {
      const reply = (this.handlers[opcode] ?? refuseUnknown)(request);
      if (reply instanceof Promise) void this.replyLater(request, reply, lent);
      else this.reply(request, reply);
    } catch (error) {
      this.fail(request, error);
    }
  }

  /** `lent` is the buffer that the request lies in, if it was too large to copy. */
  private async replyLater(request: Request, reply: Promise<Reply>, lent: Buffer | undefined): Promise<void> {
    const isTransfer = lent !== undefined || request.opcode === Opcode.Read;
    if (lent) this.buffer = this.buffers.take();
    this.pending++;
    if (isTransfer) this.transfers++;
    try {
      this.reply(request, await reply);
    } catch (error) {
      this.fail(request, error);
    }
    if (lent) this.buffers.give(lent);
    this.pending--;
    if (isTransfer) this.transfers--;
    this.lastBusyMs = performance.now();
    this.spin();
    this.closeIfDone();
  }

  private fail(request: Request, error: unknown): void {
    publishIfBug(error);
    if (this.isLogged)
      debug('%s failed: %s', Opcode[request.opcode], error instanceof Errno ? messageOf(error) : error);
    this.send(request, this.out, 0, errnoOf(error));
  }

  /** A reply that the kernel no longer wants is refused, and that needs no action. */
  private send(request: Request, message: Buffer, payloadBytes: number, errno: number): void {
    const header = OutHeader.at(message);
    header.lengthBytes = OutHeader.sizeBytes + payloadBytes;
    header.error = -errno;
    header.uniqueLow = request.uniqueLow;
    header.uniqueHigh = request.uniqueHigh;
    this.write(this.fd, message, OutHeader.sizeBytes + payloadBytes);
  }

  private initialise(request: Request): Reply {
    const { major, minor, maxReadAheadBytes, capabilities } = InitIn.at(request.data, BODY);
    // A kernel with a newer major version asks again in ours.
    if (major > MAJOR) return InitOut.encode({ major: MAJOR, minor: MINOR });
    if (major < MAJOR || minor < OLDEST_MINOR) {
      this.send(request, this.out, 0, EPROTO);
      this.started.reject(
        new Refusal(
          `this kernel speaks FUSE ${major}.${minor}, and dcdfs needs ${MAJOR}.${OLDEST_MINOR} (Linux 4.20) or later`,
        ),
      );
      return NO_REPLY;
    }
    this.capabilities =
      capabilities & (this.wanted | Capability.BigWrites | Capability.MaxPages | Capability.AsyncRead);
    setImmediate(this.started.resolve);
    return InitOut.encode({
      major: MAJOR,
      minor: Math.min(minor, MINOR),
      maxReadAheadBytes,
      capabilities: this.capabilities,
      maxBackground: MAX_BACKGROUND,
      congestionThreshold: MAX_BACKGROUND,
      maxWriteBytes: MAX_WRITE_BYTES,
      timeGranularityNs: 1,
      maxPages: MAX_WRITE_BYTES / c.getPageSize()(),
    });
  }
}
