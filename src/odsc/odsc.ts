/**
 * The On-Disk Sequence Cache: keeps copies of blocks that are read together, in the order that they are read.
 * It is only a cache. Every copy is checked before it is served, and any fault in the area falls back to the home block.
 * It must see every write, or else be told not to trust what it saved.
 */
import createDebug from 'debug';
import { ReadAhead } from '../ahead/read-ahead.js';
import { all } from '../base/async.js';
import { BLOCK_BYTES, blocksIn, type Run } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { ignore, isExpected } from '../base/errors.js';
import { type Activity, IdleWorker } from '../base/idle.js';
import { protections } from '../base/protections.js';
import { type BlockDevice, slice, type WriteHint } from '../device/block-device.js';
import { Copier } from './copier.js';
import { Copies, CopyState, type Sequence } from './copies.js';
import { Learner, Trace } from './learner.js';
import { areaShape, SavedMap } from './saved-map.js';
import { Streamer } from './streamer.js';

const debug = createDebug('dcdfs:odsc');

export interface OdscOptions {
  seed: number;
  activity: Activity;
  session: number;
  /** The last session that could write, if it ended cleanly. */
  trustedSession: number | undefined;
  readOnly?: boolean;
}

/** A pause this long ends an episode. It is longer than the DCD's, so that destaging goes first. */
const PAUSE_MS = 1500;
const MAX_EPISODE_BLOCKS = 32768;

export class Odsc implements BlockDevice {
  readonly blockCount: number;
  readonly copies: Copies;
  readonly learner: Learner;
  /** A trace that a user has started. */
  userTrace: Trace | undefined;
  /** What was found in the area. */
  savedState: Awaited<ReturnType<SavedMap['load']>> = 'none';
  private readonly counters = { hits: 0, misses: 0, seeksSaved: 0, badCopies: 0 };
  private readonly saved: SavedMap;
  private readonly episode = new Trace();
  private readonly streamer: Streamer;
  private readonly readAhead: ReadAhead | undefined;
  private readonly copier: Copier;
  private readonly worker: IdleWorker;
  private lastEnd = -1;
  private hitsInEpisode = 0;

  private constructor(
    private readonly home: BlockDevice,
    private readonly area: BlockDevice,
    private readonly options: OdscOptions,
  ) {
    const { mapBlocks, slotCount, historyBlocks } = areaShape(area.blockCount);
    this.blockCount = home.blockCount;
    this.copies = new Copies(slotCount);
    this.learner = new Learner(this.copies, historyBlocks);
    this.saved = new SavedMap(area, options.seed, home.blockCount);
    this.streamer = new Streamer(slice(area, { start: mapBlocks, count: slotCount }));
    this.readAhead = home instanceof ReadAhead ? home : undefined;
    if (this.readAhead) this.readAhead.isServedAbove = (block) => this.hasValidCopy(block);
    // What the copier reads says nothing of what programs will read next.
    this.copier = new Copier(this.copies, this.readAhead?.below ?? home, this.streamer);
    this.worker = new IdleWorker(options.activity, {
      idleNeededMs: () =>
        this.episode.blockCount > 0 || !this.streamer.isEmpty || this.hasCopying ? PAUSE_MS : undefined,
      work: () => this.workWhileIdle(),
      failed: (error) => debug('copying has stopped: %s', error),
    });
  }

  /** Undefined when the area is too small to be of use. */
  static async open(home: BlockDevice, area: BlockDevice, options: OdscOptions): Promise<Odsc | undefined> {
    if (areaShape(area.blockCount).slotCount < 64) return undefined;
    const odsc = new Odsc(home, area, options);
    odsc.savedState = await odsc.saved.load(odsc.copies, odsc.learner, options.trustedSession).catch((error) => {
      if (!isExpected(error)) throw error;
      return 'damaged';
    });
    odsc.worker.poke();
    return odsc;
  }

  get stats() {
    const { copies, counters, copier } = this;
    return {
      ...counters,
      sequences: copies.sequences.length,
      copiedBlocks: copier.copiedBlocks,
      staleBlocks: copies.staleCount,
    };
  }

  async read(start: number, into: Buffer): Promise<void> {
    const { clock } = this.options.activity;
    const run = { start, count: blocksIn(into) };
    const startMs = clock.nowMs();
    const isJump = start !== this.lastEnd;
    this.lastEnd = start + run.count;
    const slots = this.chooseCopies(run);
    const isStreamed = slots !== undefined && (this.streamer.holds(slots[0]) || slots[0] === this.streamer.headSlot);
    const wasFetched = this.readAhead?.hasFetched(start) ?? false;
    const wasCopy = slots !== undefined && (await this.readCopies(start, slots, into));
    if (!wasCopy) await this.home.read(start, into);

    this.counters[wasCopy ? 'hits' : 'misses']++;
    if (wasCopy && isJump && isStreamed) this.creditSeek(slots[0]);
    const hadToSeek = wasCopy ? !isStreamed : isJump && !wasFetched;
    const read = { ...run, tookMs: clock.nowMs() - startMs, hadToSeek, wasCopy };
    if (this.userTrace && this.userTrace.blockCount < this.copies.slotCount) this.userTrace.add(read);
    this.episode.add(read);
    if (this.episode.blockCount >= MAX_EPISODE_BLOCKS) this.endEpisode();
    this.worker.poke();
  }

  /** The copier may read a block while it is being written, so its copies are marked again afterwards. */
  async write(start: number, data: Buffer, hint?: WriteHint): Promise<void> {
    const run = { start, count: blocksIn(data) };
    this.copies.invalidate(run);
    await this.home.write(start, data, hint);
    if (protections.isOn('odsc-invalidation-after-write')) this.copies.invalidate(run);
    this.worker.poke();
  }

  async discard(start: number, count: number): Promise<void> {
    await this.home.discard(start, count);
    this.copies.forget({ start, count });
  }

  order(): Promise<void> {
    return this.home.order();
  }

  sync(): Promise<void> {
    return this.home.sync();
  }

  /** Copies what is stale now, without waiting for idleness. */
  async copyNow(): Promise<void> {
    for (let rounds = this.copies.staleCount; rounds > 0 && this.hasCopying; rounds--)
      await this.copier.copySome(() => false);
    await this.streamer.clear();
  }

  /** Keeps the sequences through a crash. Their copies are made again afterwards. */
  async saveNow(): Promise<void> {
    await this.saved.save(this.copies, this.learner, 0);
    await this.area.sync();
  }

  /** The slots whose copies are marked valid but fail their checksums. They are marked stale. */
  async verify(): Promise<number> {
    const before = this.counters.badCopies;
    const block = Buffer.alloc(BLOCK_BYTES);
    for (const [slot, state] of this.copies.state.entries()) {
      if (state === CopyState.Valid) await this.readCopies(this.copies.homeBlock[slot], [slot], block);
    }
    await this.streamer.clear();
    return this.counters.badCopies - before;
  }

  /** No write may follow. */
  async close(): Promise<void> {
    await this.abandon();
    this.endEpisode();
    const isWorthSaving = this.savedState !== 'none' || this.copies.hasChanged;
    if (isWorthSaving && !this.options.readOnly)
      await this.saved.save(this.copies, this.learner, this.options.session).catch(ignore);
  }

  async abandon(): Promise<void> {
    await this.worker.stop();
    await this.streamer.clear();
  }

  private get hasCopying(): boolean {
    return this.copies.staleCount > 0 && !this.options.readOnly;
  }

  private hasValidCopy(block: number): boolean {
    const { copies } = this;
    return copies.has(block) && copies.slotsOf(block).some((slot) => copies.isValid(slot, block));
  }

  /** For each block, the copy that is in memory or else nearest the head. Undefined unless every block has one. */
  private chooseCopies({ start, count }: Run): number[] | undefined {
    const { copies, streamer } = this;
    if (!copies.has(start)) return undefined;
    const chosen: number[] = [];
    for (let block = start; block < start + count; block++) {
      const head = chosen.at(-1) ?? streamer.headSlot;
      const cost = (slot: number): number => Math.abs(slot - head) - (streamer.holds(slot) ? copies.slotCount : 0);
      const [best] = copies
        .slotsOf(block)
        .filter((slot) => copies.isValid(slot, block))
        .sort((a, b) => cost(a) - cost(b));
      if (best === undefined) return undefined;
      chosen.push(best);
    }
    return chosen;
  }

  private async readCopies(start: number, slots: number[], into: Buffer): Promise<boolean> {
    const { copies } = this;
    const hits = this.hitsInEpisode++;
    const readOne = async (slot: number, index: number): Promise<boolean> => {
      const data = await this.streamer.read(slot, copies.sequenceAt(slot) as Sequence, hits).catch(ignore);
      if (!copies.isValid(slot, start + index)) return false;
      if (!data || !this.isIntact(slot, data)) {
        copies.setState(slot, CopyState.Stale);
        this.counters.badCopies++;
        return false;
      }
      into.set(data, index * BLOCK_BYTES);
      return true;
    };
    return (await all(slots.map(readOne))).every(Boolean);
  }

  private isIntact(slot: number, data: Buffer): boolean {
    return blockHash(data) === this.copies.hash[slot] || !protections.isOn('odsc-checksum');
  }

  private creditSeek(slot: number): void {
    const sequence = this.copies.sequenceAt(slot);
    if (sequence) sequence.savedMs += this.learner.seekMs;
    this.copies.hasChanged = true;
    this.counters.seeksSaved++;
  }

  private endEpisode(): void {
    const reads = this.episode.take();
    this.hitsInEpisode = 0;
    if (!this.options.readOnly) this.learner.learn(reads);
    if (reads.length > 0)
      debug('an episode of %d reads leaves %d blocks to copy', reads.length, this.copies.staleCount);
  }

  private async workWhileIdle(): Promise<void> {
    this.endEpisode();
    if (this.hasCopying)
      await this.copier.copySome(() => this.options.activity.idleMs() < PAUSE_MS || this.worker.isStopped);
    await this.streamer.clear();
  }
}
