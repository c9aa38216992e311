/**
 * Coerced Cache Eviction: makes `sync()` real on a drive that ignores flushes, by writing enough to the flushzone
 * to push every earlier write out of the drive's cache. From below it needs only that writes arrive in order.
 */
import createDebug from 'debug';
import { InFlight, SharedRounds } from '../base/async.js';
import { blocksIn, type Run } from '../base/blocks.js';
import type { Environment } from '../base/environment.js';
import { ignore } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Accept, BlockDevice } from '../device/block-device.js';
import { Places, writeNoise } from './flushzone.js';
import type { Workload } from './workload.js';

const debug = createDebug('dcdfs:cce');

/** Blocks that may be in the drive's cache. Past a bound it stops counting and includes every block. */
class Footprint {
  private static readonly MAX_BLOCKS = 16384;
  private blocks: Set<number> | undefined = new Set();

  static everything(): Footprint {
    const footprint = new Footprint();
    footprint.blocks = undefined;
    return footprint;
  }

  /** Returns how many of the blocks are certainly new. */
  add(start: number, count: number): number {
    if (!this.blocks) return 0;
    const before = this.blocks.size;
    for (let block = start; block < start + count; block++) this.blocks.add(block);
    const added = this.blocks.size - before;
    if (this.blocks.size > Footprint.MAX_BLOCKS) this.blocks = undefined;
    return added;
  }

  touches(start: number, count: number): boolean {
    for (let block = start; block < start + count; block++) if (this.blocks?.has(block) ?? true) return true;
    return false;
  }
}

interface Eviction {
  targets: Footprint;
  /** New blocks that the real workload has written since the targets. */
  creditBlocks: number;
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

  /** Touching a target would make it the cache's newest entry, and it would outstay the eviction. So that waits. */
  async read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    while (this.eviction?.targets.touches(block, blocksIn(into))) await this.eviction.done.catch(ignore);
    await this.drive.read(block, into, accept);
  }

  async write(block: number, data: Buffer): Promise<void> {
    const count = blocksIn(data);
    while (this.eviction?.targets.touches(block, count) && protections.isOn('targets-rest')) await this.eviction.done;
    const eviction = this.eviction;
    const newBlocks = this.unevicted.add(block, count);
    this.rounds.noteChange();
    await this.writing.track(this.drive.write(block, data));
    if (eviction) eviction.creditBlocks += newBlocks;
  }

  /** Dropping a cached block frees room in the cache, which would undo part of an eviction under way. */
  async discard(block: number, count: number): Promise<void> {
    while (this.eviction) await this.eviction.done;
    await this.writing.track(this.drive.discard(block, count));
  }

  order(): Promise<void> {
    return this.sync();
  }

  sync(): Promise<void> {
    return this.rounds.cover();
  }

  private startEviction(): Promise<void> {
    const eviction: Eviction = { targets: this.unevicted, creditBlocks: 0, done: Promise.resolve() };
    this.unevicted = new Footprint();
    this.eviction = eviction;
    eviction.done = this.evict(eviction).finally(() => {
      this.eviction = undefined;
    });
    return eviction.done;
  }

  private async evict(eviction: Eviction): Promise<void> {
    const { clock } = this.environment;
    const startMs = clock.nowMs();
    await this.writing.settled();
    // Credit counts only from here, where every target is ahead of any later write.
    eviction.creditBlocks = 0;
    await this.drive.sync();
    await this.writeWorkload(eviction.creditBlocks);
    await this.drive.sync();
    this.stats.count++;
    this.stats.totalMs += clock.nowMs() - startMs;
    debug('eviction %d took %d ms', this.stats.count, clock.nowMs() - startMs);
  }

  private async writeWorkload(creditBlocks: number): Promise<void> {
    const { count, blocksEach } = this.workload;
    // An earlier process may have left a workload's worth of our places in the cache. Twice as many get past it.
    const isFirst = this.stats.count === 0;
    // One sequential write suffices only where the cache counts bytes, and there any new bytes serve as well.
    const credited = count === 1 && !isFirst ? Math.min(creditBlocks, blocksEach) : 0;
    this.stats.creditedBlocks += credited;
    for (let write = 0; write < (isFirst ? 2 * count : count); write++) {
      await writeNoise(this.drive, { start: this.places.next(), count: blocksEach - credited }, this.environment);
      this.stats.flushzoneBlocks += blocksEach - credited;
    }
  }
}
