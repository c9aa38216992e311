/**
 * One atomic step of the running transaction. A step is synchronous, so nothing interleaves with it and it needs no
 * locks. When it throws, every block is put back. When it needs a block that is not cached, it is undone the same
 * way and run again after the read. So it must change nothing but blocks, and leave the rest to `onSuccess`.
 */
import { blockAt, blocksIn, type Run } from '../base/blocks.js';
import type { BlockCache, CachedBlock } from './cache.js';

export class CacheMiss {
  constructor(readonly run: Run) {}
}

export class Transaction {
  readonly dirty = new Set<CachedBlock>();
  readonly freed: Run[] = [];
  hasOrderedData = false;

  constructor(readonly id: number) {}

  get isEmpty(): boolean {
    return this.dirty.size === 0 && this.freed.length === 0;
  }
}

interface Undo {
  cached: CachedBlock;
  /** Undefined for a block that the step brought into the cache. */
  before: Buffer | undefined;
  checkedAs: number;
  checkedParts: number;
}

export class Step {
  readonly orderedWrites: { block: number; data: Buffer }[] = [];
  private readonly undos: Undo[] = [];
  private readonly finishers: (() => void)[] = [];
  private readonly effects: (() => void)[] = [];
  private readonly freed: Run[] = [];
  private isAdmitted = false;

  constructor(
    private readonly cache: BlockCache,
    private readonly transaction: Transaction,
    private readonly journalsData: boolean,
    /** Throws if the step may not change anything now. */
    private readonly admit: () => void,
  ) {}

  get transactionId(): number {
    return this.transaction.id;
  }

  get changedBlocks(): number {
    return this.undos.length;
  }

  get hasChanges(): boolean {
    return this.isAdmitted;
  }

  /** A miss also reads ahead, up to `aheadCount` blocks in all. */
  read(block: number, aheadCount = 1): CachedBlock {
    const cached = this.cache.blocks.get(block);
    if (!cached) throw new CacheMiss({ start: block, count: aheadCount });
    cached.wasUsed = true;
    this.cache.stats.hits++;
    return cached;
  }

  /** Call before changing a block. `finish` runs once, at the end of the step, and is the place for its checksum. */
  edit(cached: CachedBlock, finish?: () => void): void {
    if (!this.undos.some((undo) => undo.cached === cached)) {
      this.enter();
      const { checkedAs, checkedParts } = cached;
      this.undos.push({ cached, before: this.cache.copyOf(cached.data), checkedAs, checkedParts });
      if (finish) this.finishers.push(finish);
    }
  }

  /** A zeroed block, whose old contents are never read. */
  create(block: number): CachedBlock {
    const cached = this.claim(block);
    cached.data.fill(0);
    cached.isFileData = false;
    return cached;
  }

  /** `data` must stay as it is until the step's promise settles. */
  writeFileData(block: number, data: Buffer): void {
    this.enter();
    if (!this.journalsData) {
      this.orderedWrites.push({ block, data });
      return;
    }
    for (let index = 0; index < blocksIn(data); index++) {
      const cached = this.claim(block + index);
      cached.data.set(blockAt(data, index));
      cached.isFileData = true;
    }
  }

  /** The caller must not reuse the blocks before the journal has released this transaction. */
  free(run: Run): void {
    this.enter();
    this.freed.push(run);
  }

  atEnd(finish: () => void): void {
    this.finishers.push(finish);
  }

  onSuccess(effect: () => void): void {
    this.effects.push(effect);
  }

  /** Runs `work`, and either joins its changes to the transaction or undoes them. */
  run<T>(work: (step: Step) => T): T {
    let result: T;
    try {
      result = work(this);
      for (const finish of this.finishers) finish();
    } catch (error) {
      for (const undo of this.undos) this.restore(undo);
      throw error;
    }
    for (const { cached, before } of this.undos) {
      if (cached.isCommitted && !cached.isDirty) cached.frozen = before;
      else this.cache.giveBuffer(before);
      cached.isDirty = true;
      this.transaction.dirty.add(cached);
    }
    for (const run of this.freed) this.transaction.freed.push(run);
    if (this.orderedWrites.length > 0) this.transaction.hasOrderedData = true;
    for (const effect of this.effects) effect();
    return result;
  }

  private enter(): void {
    if (!this.isAdmitted) this.admit();
    this.isAdmitted = true;
  }

  private claim(block: number): CachedBlock {
    this.enter();
    let cached = this.cache.blocks.get(block);
    if (cached) this.edit(cached);
    else {
      cached = this.cache.add(block, this.cache.takeBuffer());
      this.undos.push({ cached, before: undefined, checkedAs: 0, checkedParts: 0 });
    }
    cached.checkedAs = cached.checkedParts = 0;
    return cached;
  }

  private restore({ cached, before, checkedAs, checkedParts }: Undo): void {
    if (!before) {
      this.cache.remove(cached);
      return;
    }
    cached.data.set(before);
    cached.checkedAs = checkedAs;
    cached.checkedParts = checkedParts;
    this.cache.giveBuffer(before);
  }
}
