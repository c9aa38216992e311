/**
 * Coerced Cache Eviction: makes `sync()` real on a drive that ignores flushes, by writing enough to the flushzone
 * to push every earlier write out of the drive's cache. From below it needs only that no write passes
 * a flush or the noise.
 */
import createDebug from 'debug';
import { InFlight, SharedRounds } from '../base/async.js';
import { blocksIn, type Run } from '../base/blocks.js';
import type { Environment } from '../base/environment.js';
import { ignore } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Accept, BlockDevice, SyncHint, WriteHint } from '../device/block-device.js';
import { Places, writeNoise } from './flushzone.js';
import { Footprint } from './footprint.js';
import { Mark } from './mark.js';
import type { Workload } from './workload.js';

const debug = createDebug('dcdfs:cce');

interface Eviction {
  targets: Footprint;
  /** New blocks that the real workload has written behind the targets. It is there once no write can pass those. */
  credit?: { blocks: number };
  done: Promise<void>;
}

export class Cce implements BlockDevice {
  readonly blockCount: number;
  readonly stats = { count: 0, totalMs: 0, flushzoneBlocks: 0, creditedBlocks: 0 };
  private readonly places: Places;
  private readonly rounds = new SharedRounds(() => this.startEviction());
  /** What an earlier process left in the cache is unknown, so at first every block is a target. */
  private unevicted = Footprint.everything();
  private eviction: Eviction | undefined;
  /** It holds the older part of what is not evicted yet. */
  private lastMark: Mark | undefined;
  private readonly writing = new InFlight();

  constructor(
    private readonly drive: BlockDevice,
    zone: Run,
    private readonly workload: Workload,
    private readonly environment: Environment,
  ) {
    this.blockCount = drive.blockCount;
    this.places = new Places(zone, workload.blocksEach, environment);
    this.rounds.noteChange();
  }

  /** Using a target would make it the cache's newest entry, and it would outstay the eviction. So that waits. */
  async read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    const run = { start: block, count: blocksIn(into) };
    while (this.eviction?.targets.overlaps(run)) await this.eviction.done.catch(ignore);
    this.lastMark?.noteRead(run);
    await this.drive.read(block, into, accept);
    this.lastMark?.noteRead(run);
  }

  async write(block: number, data: Buffer, hint?: WriteHint): Promise<void> {
    const run = { start: block, count: blocksIn(data) };
    while (this.eviction?.targets.isRenewedBy(run) && protections.isOn('targets-rest')) await this.eviction.done;
    const credit = this.eviction?.credit;
    const newBlocks = this.unevicted.add(run);
    this.lastMark?.noteWrite(run);
    this.rounds.noteChange();
    await this.writing.track(this.drive.write(block, data, hint));
    if (credit) credit.blocks += newBlocks;
  }

  /** Dropping a cached block frees room in the cache, which would undo part of an eviction under way. */
  async discard(block: number, count: number): Promise<void> {
    while (this.eviction) await this.eviction.done;
    this.lastMark?.noteDiscard();
    await this.drive.discard(block, count);
  }

  order(): Promise<void> {
    return this.sync();
  }

  sync(hint?: SyncHint): Promise<void> {
    if (hint !== 'flush-only') return this.rounds.cover();
    return this.lastMark ? this.lastMark.during(() => this.flush()) : this.drive.sync();
  }

  /** Returns a test of whether every write so far has left the cache, which waits for an eviction under way. */
  mark(): () => Promise<boolean> {
    const { count, blocksEach } = this.workload;
    // One sequential write suffices only where the cache counts bytes, and there any new bytes serve as well.
    const mark = new Mark(this.takeUnevicted(), count === 1 ? blocksEach : Infinity);
    this.lastMark = mark;
    return async () => {
      await this.eviction?.done;
      await this.sync('flush-only');
      return mark.isPassed;
    };
  }

  private async flush(): Promise<void> {
    await this.writing.settled();
    await this.drive.sync();
  }

  private takeUnevicted(): Footprint {
    const { unevicted, lastMark } = this;
    if (lastMark && !lastMark.isPassed) unevicted.addAll(lastMark.targets);
    this.unevicted = new Footprint();
    this.lastMark = undefined;
    return unevicted;
  }

  private startEviction(): Promise<void> {
    const { lastMark } = this;
    const eviction: Eviction = { targets: this.takeUnevicted(), done: Promise.resolve() };
    this.eviction = eviction;
    eviction.done = this.evict(eviction)
      .then(() => {
        if (lastMark) lastMark.isPassed = true;
      })
      .finally(() => {
        this.eviction = undefined;
      });
    return eviction.done;
  }

  private async evict(eviction: Eviction): Promise<void> {
    const { clock } = this.environment;
    const startMs = clock.nowMs();
    await this.writing.settled();
    eviction.credit = { blocks: 0 };
    await this.drive.sync();
    await this.writeWorkload(eviction.credit.blocks);
    await this.drive.sync();
    this.stats.count++;
    this.stats.totalMs += clock.nowMs() - startMs;
    debug('eviction %d took %d ms', this.stats.count, clock.nowMs() - startMs);
  }

  private async writeWorkload(creditBlocks: number): Promise<void> {
    const { count, blocksEach } = this.workload;
    // An earlier process may have left a workload's worth of our places in the cache. Twice as many get past it.
    const isFirst = this.stats.count === 0;
    // Real writes count only toward one sequential write, as they do for a mark.
    const credited = count === 1 && !isFirst ? Math.min(creditBlocks, blocksEach) : 0;
    this.stats.creditedBlocks += credited;
    for (let write = 0; write < (isFirst ? 2 * count : count); write++) {
      await writeNoise(this.drive, { start: this.places.next(), count: blocksEach - credited }, this.environment);
      this.stats.flushzoneBlocks += blocksEach - credited;
    }
  }
}
