/**
 * Disk Caching Disk: turns scattered writes into appends to a log, and moves them home when the drive is idle.
 * Recovery accepts only an unbroken run of records, so `order()` needs no I/O, and `sync()` needs one flush.
 * From below it needs a `sync()` that is real.
 */
import { all, SharedRounds } from '../base/async.js';
import { BLOCK_BYTES, blockAt, blocksIn, type Run, splitRun } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { type Activity, IdleWorker } from '../base/idle.js';
import { protections } from '../base/protections.js';
import type { BlockDevice, WriteHint } from '../device/block-device.js';
import { emptyLog, encodeAnchor } from './anchor.js';
import { Destager } from './destager.js';
import { logGeometry } from './format.js';
import { Log } from './log.js';
import { SlotState } from './log-map.js';
import type { DestagePolicy } from './policies.js';
import { LogRecovery, type Salvage } from './recovery.js';

export interface DcdOptions {
  seed: number;
  activity: Activity;
  readOnly?: boolean;
  policy?: DestagePolicy;
  /** Make every ordering point a real sync. */
  strict?: boolean;
  /** A sync below is a CCE, so background work should use few of them. */
  syncIsCostly?: boolean;
  /** File data of this many blocks goes straight home. */
  bypassBlocks?: number;
  salvage?: Salvage;
  /** Is told when background work fails. */
  onFailure?: (error: unknown) => void;
}

/** Going home costs an fsync two more seeks and a second flush. Below this size, writing the data twice is cheaper. */
const BYPASS_BLOCKS = 128;
/** The same, once every logged block must push another one out first. */
const URGENT_BYPASS_BLOCKS = 16;

export class Dcd implements BlockDevice {
  readonly blockCount: number;
  private readonly counters = { bypassedBlocks: 0, logReadBlocks: 0, fullWaits: 0 };
  private readonly destager: Destager;
  private readonly worker: IdleWorker;
  private readonly bypassed = new SharedRounds(() => this.home.sync());
  /** The last record that an ordering point has covered. */
  private orderedSequence = 0;

  private constructor(
    private readonly log: Log,
    private readonly home: BlockDevice,
    private readonly options: DcdOptions,
  ) {
    this.blockCount = home.blockCount;
    const { activity, policy = 'first-write-first', syncIsCostly = false } = options;
    this.destager = new Destager(log, home, activity, policy, syncIsCostly);
    this.worker = new IdleWorker(activity, {
      idleNeededMs: () => this.destager.idleNeededMs(),
      work: () => this.destager.work(),
      failed: (error) => {
        log.fail(error);
        options.onFailure?.(error);
      },
    });
  }

  static async format(logDevice: BlockDevice, seed: number): Promise<void> {
    const geometry = logGeometry(logDevice.blockCount, seed);
    const anchor = encodeAnchor(emptyLog(geometry));
    for (const copy of [0, 1]) await logDevice.write(copy * geometry.anchorBlocks, anchor);
  }

  static async open(logDevice: BlockDevice, home: BlockDevice, options: DcdOptions): Promise<Dcd> {
    const geometry = logGeometry(logDevice.blockCount, options.seed);
    const { state, spareCopy } = await new LogRecovery(logDevice, geometry, home.blockCount, options.salvage).recover();
    const log = new Log(logDevice, state, spareCopy);
    const dcd = new Dcd(log, home, options);
    if (options.readOnly) log.fail(new Refusal('the volume is open for reading only'));
    else {
      log.startEpoch();
      await log.anchor(home);
      dcd.worker.poke();
    }
    return dcd;
  }

  get stats() {
    const { log, destager } = this;
    return {
      fill: destager.fill,
      pendingBlocks: log.map.pendingBlocks,
      ...log.stats,
      ...destager.stats,
      ...this.counters,
    };
  }

  /** The home blocks whose only current copy is in the log. */
  pendingHomeBlocks(): number[] {
    const { map } = this.log;
    return [...map.slotOf].filter(([, slot]) => map.state[slot] === SlotState.Pending).map(([block]) => block);
  }

  async read(block: number, into: Buffer): Promise<void> {
    const { map } = this.log;
    if (map.pendingBlocks === 0) return this.home.read(block, into);
    const pendingSlot = (index: number): number => {
      const slot = map.slotOf.get(block + index);
      return slot !== undefined && map.state[slot] === SlotState.Pending ? slot : -1;
    };
    const reads: Promise<void>[] = [];
    for (let index = 0, count = 1; index < blocksIn(into); index += count) {
      const slot = pendingSlot(index);
      for (count = 1; index + count < blocksIn(into) && pendingSlot(index + count) === (slot < 0 ? -1 : slot + count); )
        count++;
      const part = blockAt(into, index, count);
      reads.push(slot < 0 ? this.home.read(block + index, part) : this.log.read({ start: slot, count }, part));
      if (slot >= 0) this.counters.logReadBlocks += count;
    }
    await all(reads);
  }

  async write(block: number, data: Buffer, hint?: WriteHint): Promise<void> {
    if (this.log.failure) throw this.log.failure;
    if (hint && this.mayBypass({ start: block, count: blocksIn(data) }, hint)) return this.bypass(block, data);
    for (let at = 0; at < data.length; at += BLOCK_BYTES) {
      while (!this.log.hasRoom) await this.room();
      this.log.append(block + at / BLOCK_BYTES, data.subarray(at, at + BLOCK_BYTES));
    }
    this.worker.poke();
  }

  async discard(block: number, count: number): Promise<void> {
    if (this.log.failure) throw this.log.failure;
    for (const run of splitRun({ start: block, count }, 2 ** 31)) {
      if (this.log.map.holdsAny(run)) {
        while (!this.log.hasRoom) await this.room();
        this.log.appendDiscard(run);
      }
      if (protections.isOn('discard-after-durable')) this.destager.discardLater(run);
      else await this.home.discard(run.start, run.count);
    }
    this.worker.poke();
  }

  async order(): Promise<void> {
    if (this.options.strict) return this.sync();
    if (this.log.failure) throw this.log.failure;
    this.orderedSequence = this.log.lastSequence;
    // The log cannot order what went past it.
    if (!this.bypassed.isClean && protections.isOn('order-after-bypass')) await this.bypassed.cover();
  }

  async sync(): Promise<void> {
    await (this.bypassed.isClean ? this.log.sync() : all([this.log.sync(), this.bypassed.cover()]));
    this.worker.poke();
  }

  /** Moves everything that is in the log now to its home. */
  drain(): Promise<void> {
    return this.destager.drain();
  }

  /** The home blocks whose copy in the log is damaged. */
  verify(): Promise<number[]> {
    return this.destager.verify();
  }

  /** Leaves pending blocks in the log, with an anchor that spares the next mount from reading records. */
  async close(): Promise<void> {
    await this.worker.stop();
    if (this.options.readOnly) return;
    await this.sync();
    await this.destager.close();
  }

  /** Stops background work and writes nothing more. */
  abandon(): Promise<void> {
    return this.worker.stop();
  }

  /**
   * Blocks that the log has any claim on go through the log again. So a bypass write never has a logged copy to
   * retire, and never races with destaging or with a discard.
   */
  private mayBypass(run: Run, hint: WriteHint): boolean {
    const { bypassBlocks = BYPASS_BLOCKS } = this.options;
    const leastBlocks = this.destager.isUrgent ? Math.min(bypassBlocks, URGENT_BYPASS_BLOCKS) : bypassBlocks;
    if (hint === 'stream' && run.count < leastBlocks) return false;
    if (this.log.map.holdsAny(run) && protections.isOn('no-bypass-of-logged')) return false;
    return !(this.destager.awaitsDiscard(run) && protections.isOn('no-bypass-of-discard'));
  }

  private async bypass(block: number, data: Buffer): Promise<void> {
    const isAhead = this.log.durableSequence < this.orderedSequence;
    if (isAhead && protections.isOn('order-before-bypass')) await this.log.sync();
    await this.home.write(block, data, 'stream');
    this.bypassed.noteChange();
    this.counters.bypassedBlocks += blocksIn(data);
  }

  private async room(): Promise<void> {
    if (this.log.failure) throw this.log.failure;
    if (this.log.freeSegments === 0) this.counters.fullWaits++;
    this.worker.poke();
    await this.log.changed.wait();
  }
}
