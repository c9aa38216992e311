/**
 * Fetches blocks before they are asked for, on a drive that seeks. The filesystem says which ones it expects.
 * It is only a cache: a read returns what the device below holds, and fails only where that would fail.
 * It must see every write and discard.
 */
import { InFlight } from '../base/async.js';
import { BLOCKS_PER_MIB, blockAt, blocksIn, overlaps, type Run } from '../base/blocks.js';
import type { Activity } from '../base/idle.js';
import { protections } from '../base/protections.js';
import type { Accept, BlockDevice, WriteHint } from '../device/block-device.js';
import { Costs } from './costs.js';
import { FetchedBlocks } from './fetched-blocks.js';
import { Fetcher } from './fetcher.js';
import { Neighbourhood } from './neighbourhood.js';

export const CAPACITY_BLOCKS = 24 * BLOCKS_PER_MIB;

export class ReadAhead implements BlockDevice {
  readonly blockCount: number;
  /** Says which blocks a layer above serves by itself. */
  isServedAbove: (block: number) => boolean = () => false;
  private readonly costs = new Costs();
  private readonly fetched = new FetchedBlocks(CAPACITY_BLOCKS);
  private readonly fetcher: Fetcher;
  private readonly neighbourhood: Neighbourhood;
  private readonly reads = new InFlight();
  private readonly explored = new Set<Run>();
  private usedBlocks = 0;
  private lastEnd = -1;
  private isStopped = false;

  constructor(
    readonly below: BlockDevice,
    private readonly activity: Activity,
  ) {
    this.blockCount = below.blockCount;
    this.fetcher = new Fetcher(below, this.fetched, this.costs, activity);
    this.neighbourhood = new Neighbourhood(below.blockCount);
  }

  get stats() {
    return { ...this.fetcher.stats, usedBlocks: this.usedBlocks, cachedBlocks: this.fetched.size };
  }

  /** While this is false, there is no use in working out what to expect. */
  get isActive(): boolean {
    return this.costs.seeks && !this.isStopped;
  }

  hasFetched(block: number): boolean {
    return this.fetched.has(block);
  }

  /** These blocks will probably be read soon. They take the place of the owner's last guess. */
  expect(owner: unknown, runs: readonly Run[]): void {
    if (!this.isActive) return;
    this.fetcher.plan(owner, this.fetchable(runs));
    this.fetcher.proceed();
  }

  /**
   * Fetches these blocks at once, for `reads` to find. Those are themselves a guess, whose maker knows how well it
   * does, so they neither earn nor spend.
   */
  async explore<T>(runs: readonly Run[], reads: () => Promise<T>): Promise<T> {
    const windows = runs.flatMap(
      ({ start }) => this.neighbourhood.noteJump({ start, count: 1 }, { wasForeseen: this.hasFetched(start) }) ?? [],
    );
    this.fetcher.plan(runs, this.fetchable([...runs, ...windows]), { isNeeded: true });
    this.fetcher.proceed();
    for (const run of runs) this.explored.add(run);
    try {
      return await reads();
    } finally {
      for (const run of runs) this.explored.delete(run);
    }
  }

  read(start: number, into: Buffer, accept?: Accept): Promise<void> {
    const isJump = start !== this.lastEnd;
    this.lastEnd = start + blocksIn(into);
    if (this.explored.size === 0 && this.costs.skipsRead()) return this.below.read(start, into, accept);
    // Only the device below can choose among copies.
    const isPlain = accept !== undefined || !this.isActive;
    return this.reads.track(
      isPlain ? this.readBelow(start, into, { isJump }, accept) : this.serve(start, into, { isJump }),
    );
  }

  write(start: number, data: Buffer, hint?: WriteHint): Promise<void> {
    return this.change({ start, count: blocksIn(data) }, () => this.below.write(start, data, hint));
  }

  discard(start: number, count: number): Promise<void> {
    return this.change({ start, count }, () => this.below.discard(start, count));
  }

  order(): Promise<void> {
    return this.below.order();
  }

  sync(): Promise<void> {
    return this.below.sync();
  }

  /** Returns once no read that serves a guess is under way. Later ones go straight down. */
  async stop(): Promise<void> {
    this.isStopped = true;
    await this.fetcher.stop();
    await this.reads.settled();
  }

  private fetchable(runs: readonly Run[]): Run[] {
    return runs.filter(({ start, count }) => start + count <= this.blockCount && !this.isServedAbove(start));
  }

  /** Learns from a program's read. Returns what it must pay if it goes to the drive after all. */
  private account(run: Run, { isJump }: { isJump: boolean }): number {
    const { fetcher } = this;
    for (const other of this.explored) if (overlaps(other, run.start, run.count)) return 0;
    const costBlocks = isJump ? run.count + this.costs.seekBlocks : run.count;
    const wasForeseen = this.fetched.has(run.start) || fetcher.expects(run.start);
    const window = isJump ? this.neighbourhood.noteJump(run, { wasForeseen }) : undefined;
    if (window) fetcher.plan(this.neighbourhood, [window]);
    const isForeseen = wasForeseen || window !== undefined;
    fetcher.budget.earn(costBlocks, { wasForeseen: isForeseen });
    return isForeseen ? costBlocks : 0;
  }

  private async serve(start: number, into: Buffer, { isJump }: { isJump: boolean }): Promise<void> {
    const { fetcher, fetched } = this;
    const run = { start, count: blocksIn(into) };
    const owedBlocks = this.account(run, { isJump });
    const coming = fetcher.hurry(run);
    fetcher.proceed();
    if (coming.length > 0) await Promise.all(coming);

    // Fetched blocks in the middle are read again, since skipping them would take a seek.
    let [from, to] = [0, run.count];
    while (from < to && fetched.take(start + from, into, from)) from++;
    while (from < to && fetched.take(start + to - 1, into, to - 1)) to--;
    this.usedBlocks += run.count - (to - from);
    if (from === to) return;
    fetcher.budget.spend(owedBlocks);
    await this.readBelow(start + from, blockAt(into, from, to - from), { isJump });
  }

  private async readBelow(
    start: number,
    into: Buffer,
    { isJump }: { isJump: boolean },
    accept?: Accept,
  ): Promise<void> {
    const { clock } = this.activity;
    const isAlone = this.reads.size === 0 && !this.fetcher.isReading;
    const startMs = clock.nowMs();
    await this.below.read(start, into, accept);
    if (isAlone && isJump) this.costs.noteJump(blocksIn(into), clock.nowMs() - startMs);
  }

  /** No fetch of these blocks overlaps the change in time, so none can bring the old contents back. */
  private async change(run: Run, perform: () => Promise<void>): Promise<void> {
    const { fetcher } = this;
    fetcher.changing.add(run);
    try {
      if (fetcher.isReading && protections.isOn('change-waits-for-fetch')) await Promise.all(fetcher.readsOf(run));
      if (protections.isOn('change-drops-fetched')) this.fetched.drop(run);
      await perform();
    } finally {
      fetcher.changing.delete(run);
    }
  }
}
