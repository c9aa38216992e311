/**
 * Disk Caching Disk: turns scattered writes into appends to a log, and moves them home when the drive is idle.
 * Recovery accepts only an unbroken run of records, so `order()` needs no I/O, and `sync()` needs one flush.
 * From below it needs a `sync()` that is real.
 *
 * In lazy mode its own `sync()` is an ordering point and a plain flush. The real one follows on a timer, and comes before
 * all that relies on it, so a drive that ignores the flush loses only a tail of the log.
 */
import { all, SharedRounds } from '../base/async.js';
import { blockAt, blocksIn, type Run, splitRun, sum } from '../base/blocks.js';
import { ignore, Refusal } from '../base/errors.js';
import { IdleWorker } from '../base/idle.js';
import { protections } from '../base/protections.js';
import type { BlockDevice, WriteHint } from '../device/block-device.js';
import { emptyLog, encodeAnchor } from './anchor.js';
import { type DestageOptions, Destager } from './destager.js';
import { EvictionTimer } from './eviction-timer.js';
import { logGeometry } from './format.js';
import { Log } from './log.js';
import { SlotState } from './log-map.js';
import { type LossOptions, LostBlocks } from './lost-blocks.js';
import { readMixed } from './mixed-read.js';
import { LogRecovery, type Salvage } from './recovery.js';

export interface LazyOptions {
  commitMs: number;
  /** A real sync below takes about as long as writing this many blocks. */
  evictionCostBlocks: number;
  /** Returns a test of whether all that the log's drives have been given so far has left their caches. */
  mark(): () => Promise<boolean>;
}

export interface DcdOptions extends DestageOptions, LossOptions {
  seed: number;
  readOnly?: boolean;
  /** Make every ordering point a real sync. */
  strict?: boolean;
  lazy?: LazyOptions;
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
  /** The file data that has come since then. */
  private unorderedDataBlocks = 0;
  /** The bulk that has come since the last other file data. */
  private unbrokenBulkBlocks = 0;
  /** Only in lazy mode. */
  private timer: EvictionTimer | undefined;
  private commitAbove: (() => Promise<void>) | undefined;

  private constructor(
    private readonly log: Log,
    private readonly logDevice: BlockDevice,
    private readonly home: BlockDevice,
    private readonly options: DcdOptions,
  ) {
    this.blockCount = home.blockCount;
    const { activity, lazy } = options;
    this.destager = new Destager(log, logDevice, home, options);
    this.worker = new IdleWorker(activity, {
      idleNeededMs: () => this.destager.idleNeededMs(),
      work: () => this.work(),
      failed: (error) => this.fail(error),
    });
    this.timer =
      lazy &&
      new EvictionTimer(activity.clock, lazy.commitMs, {
        commit: () => this.commitAbove?.() ?? this.sync(),
        isCommitCostly: () => !this.bypassed.isClean,
        mark: lazy.mark,
        evict: () => this.makeDurable(),
        failed: (error) => this.failLazily(error),
      });
  }

  static async format(logDevice: BlockDevice, seed: number): Promise<void> {
    const geometry = logGeometry(logDevice.blockCount, seed);
    const anchor = encodeAnchor(emptyLog(geometry));
    for (const copy of [0, 1]) await logDevice.write(copy * geometry.anchorBlocks, anchor);
  }

  static async open(logDevice: BlockDevice, home: BlockDevice, options: DcdOptions): Promise<Dcd> {
    const geometry = logGeometry(logDevice.blockCount, options.seed);
    const { state, spareCopy } = await new LogRecovery(logDevice, geometry, home.blockCount, options).recover();
    const losses = new LostBlocks(logDevice, state.map, home, options);
    if (options.salvage) await losses.survey(options.salvage, { givesUp: !options.readOnly });
    const log = new Log(logDevice, state, spareCopy, losses);
    const dcd = new Dcd(log, logDevice, home, options);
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
      sparedEvictions: this.timer?.stats.sparedEvictions ?? 0,
    };
  }

  /** The home blocks whose only current copy is in the log. */
  pendingHomeBlocks(): number[] {
    const { map } = this.log;
    return [...map.slotOf].filter(([, slot]) => map.state[slot] === SlotState.Pending).map(([block]) => block);
  }

  /** The home blocks that the log has lost. Without the log they would show older contents. */
  lostHomeBlocks(): number[] {
    return [...this.log.map.lost];
  }

  async read(block: number, into: Buffer): Promise<void> {
    if (this.log.map.lost.size > 0) this.log.losses.expectNoneIn({ start: block, count: blocksIn(into) });
    if (this.log.map.pendingBlocks === 0) return this.home.read(block, into);
    const parts = this.log.map.locate({ start: block, count: blocksIn(into) });
    const logged = parts.filter(({ slot }) => slot !== undefined);
    if (logged.length === 0) return this.home.read(block, into);
    this.counters.logReadBlocks += sum(logged.map(({ count }) => count));
    await readMixed({ log: this.log, home: this.home }, parts, into);
  }

  async write(block: number, data: Buffer, hint?: WriteHint): Promise<void> {
    while (this.gate && !this.commitAbove) await this.gate;
    if (this.log.failure) throw this.log.failure;
    const run = { start: block, count: blocksIn(data) };
    if (hint) this.unorderedDataBlocks += run.count;
    if (hint) this.unbrokenBulkBlocks = hint === 'bulk' ? this.unbrokenBulkBlocks + run.count : 0;
    if (hint && this.paysToBypass(run, hint) && this.claimForBypass(run)) await this.bypass(block, data, hint);
    else await this.append(block, data);
    this.timer?.noteChange();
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
    this.timer?.noteChange();
    this.worker.poke();
  }

  async order(): Promise<void> {
    if (this.options.strict) return this.sync();
    if (this.log.failure) throw this.log.failure;
    this.noteOrderingPoint();
    // The log cannot order what went past it.
    if (!this.bypassed.isClean && protections.isOn('order-after-bypass')) await this.bypassed.cover();
  }

  sync(): Promise<void> {
    if (protections.isOn('sync-orders')) this.noteOrderingPoint();
    return this.timer ? this.withBypassed(this.log.flush()) : this.makeDurable();
  }

  /** A sync that is real in lazy mode too. */
  makeDurable(): Promise<void> {
    return this.withBypassed(this.log.sync());
  }

  /** For a layer above that holds changes back. In lazy mode `commit` is called in time to make each one durable. */
  commitWith(commit: () => Promise<void>): void {
    this.commitAbove = commit;
  }

  /** While this is a promise, that layer must begin no change. */
  get gate(): Promise<void> | undefined {
    return this.timer?.gate;
  }

  /** That layer has accepted a change. */
  noteChange(): void {
    this.timer?.noteChange();
  }

  /** Every sync from now on is real, and `commit` is called no more. */
  async leaveLazyMode(): Promise<void> {
    await this.timer?.stop();
    this.timer = undefined;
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
    await this.abandon();
    if (this.options.readOnly) return;
    if (!protections.isOn('close-evicts')) return this.log.flush();
    await this.sync();
    await this.destager.close();
  }

  /** Stops background work and writes nothing more. */
  async abandon(): Promise<void> {
    // The timer's commit may be waiting for room in the log, so the worker outlives it.
    await this.leaveLazyMode();
    await this.worker.stop();
  }

  private async work(): Promise<void> {
    if (this.timer && this.commitAbove && this.destager.isUrgent) await this.learnOfDeletions(this.timer);
    await this.destager.work();
  }

  /** Lazy mode logs even short-lived files, and only a commit discards them. It may need room that only we can make. */
  private async learnOfDeletions(timer: EvictionTimer): Promise<void> {
    const committed = timer.commitEarly().then(() => true);
    while (this.log.freeSegments > 0 && !this.log.failure) {
      if (await Promise.race([committed, this.log.changed.wait()])) return;
    }
  }

  private noteOrderingPoint(): void {
    this.orderedSequence = this.log.lastSequence;
    this.unorderedDataBlocks = 0;
  }

  private async withBypassed(logged: Promise<void>): Promise<void> {
    const hasBypassed = !this.bypassed.isClean && protections.isOn('sync-after-bypass');
    await (hasBypassed ? all([logged, this.bypassed.cover()]) : logged);
    this.worker.poke();
  }

  private async append(block: number, data: Buffer): Promise<void> {
    for (let index = 0; index < blocksIn(data); index++) {
      while (!this.log.hasRoom) await this.room();
      this.log.append(block + index, blockAt(data, index));
    }
    this.worker.poke();
  }

  private paysToBypass(run: Run, hint: WriteHint): boolean {
    const { lazy, bypassBlocks } = this.options;
    if (lazy) {
      // It takes an eviction before and one after, so data goes through the log until that has cost as much.
      const worthBlocks = bypassBlocks ?? Math.min(lazy.evictionCostBlocks, this.logDevice.blockCount / 2);
      if (this.unorderedDataBlocks < worthBlocks) return false;
    }
    const leastBlocks = bypassBlocks ?? BYPASS_BLOCKS;
    // Lazy mode places files one by one. Between appends to the log, each new one would cost two seeks.
    if (hint === 'bulk' && (!lazy || this.unbrokenBulkBlocks >= leastBlocks)) return true;
    return run.count >= (this.destager.isNearlyFull ? Math.min(leastBlocks, URGENT_BYPASS_BLOCKS) : leastBlocks);
  }

  /**
   * Blocks that the log has any claim on go through the log again. So a bypass write never has a logged copy to
   * retire, and never races with destaging or with a discard.
   */
  private claimForBypass(run: Run): boolean {
    if (this.log.map.holdsAny(run) && protections.isOn('no-bypass-of-logged')) return false;
    return this.destager.tryToSpare(run);
  }

  private async bypass(block: number, data: Buffer, hint: WriteHint): Promise<void> {
    const isAhead = this.log.durableSequence < this.orderedSequence;
    if (isAhead && protections.isOn('order-before-bypass')) await this.log.sync();
    await this.home.write(block, data, hint);
    this.bypassed.noteChange();
    this.counters.bypassedBlocks += blocksIn(data);
  }

  private fail(error: unknown): void {
    this.log.fail(error);
    this.options.onFailure?.(error);
  }

  /** What was flushed before the failure was promised its eviction, and the log's drive may still be able to give it. */
  private async failLazily(error: unknown): Promise<void> {
    this.fail(error);
    await this.logDevice.sync().catch(ignore);
  }

  private async room(): Promise<void> {
    if (this.log.failure) throw this.log.failure;
    if (this.log.freeSegments === 0) this.counters.fullWaits++;
    this.worker.poke();
    await this.log.changed.wait();
  }
}
