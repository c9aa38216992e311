/**
 * One atomic step of the running transaction. A step is synchronous, so nothing interleaves with it and it needs no
 * locks. When it throws, every block is put back. When it needs a block that is not cached, it is undone the same
 * way and run again after the read. So it must change nothing but blocks, and leave the rest to `onSuccess`.
 */
import { BLOCK_BYTES, blockAt, blocksIn, type Run } from '../base/blocks.js';
import type { WriteHint } from '../device/block-device.js';
import type { BlockCache, CachedBlock } from './cache.js';

export class CacheMiss {
  constructor(
    readonly block: number,
    readonly window: Run,
  ) {}
}

export class Transaction {
  readonly dirty = new Set<CachedBlock>();
  readonly freed: Run[] = [];
  /** Checksums are worked out once for each transaction, when it closes. */
  readonly sealers = new Map<number, () => void>();
  hasOrderedData = false;

  constructor(readonly id: number) {}

  get isEmpty(): boolean {
    return this.dirty.size === 0 && this.freed.length === 0;
  }
}

export interface StepRules {
  readonly journalsData: boolean;
  /** Throws if the step may not change anything now. */
  admit(): void;
}

interface Undo {
  cached: CachedBlock;
  from: number;
  to: number;
  /** Where the old bytes lie in `saved`, or -1 for a block that the step brought into the cache. */
  savedAt: number;
  checkedAs: number;
  checkedParts: number;
}

/** Only one step runs at any instant, so all of them share this. */
let saved = Buffer.allocUnsafeSlow(16 * BLOCK_BYTES);

export class Step {
  readonly orderedWrites: { block: number; data: Buffer; hint?: WriteHint }[] = [];
  /** It changes at most a file's times, or its bytes in place. See `Journal.isBehindData`. */
  isOnlyOverwrite = false;
  private readonly undos: Undo[] = [];
  private savedBytes = 0;
  private readonly effects: (() => void)[] = [];
  private isAdmitted = false;

  constructor(
    private readonly cache: BlockCache,
    private readonly transaction: Transaction,
    private readonly journal: StepRules,
  ) {}

  get transactionId(): number {
    return this.transaction.id;
  }

  /** At least the number of blocks changed. */
  get edits(): number {
    return this.undos.length;
  }

  get hasChanges(): boolean {
    return this.isAdmitted;
  }

  /** A miss also reads the block's neighbours, among the `count` blocks from `start` on. */
  read(block: number, start = block, count = 1): CachedBlock {
    const cached = this.cache.blocks.get(block);
    if (!cached) throw new CacheMiss(block, { start, count });
    cached.wasUsed = true;
    this.cache.stats.hits++;
    return cached;
  }

  /** Call before changing a block, or the given bytes of it. */
  edit(cached: CachedBlock, from = 0, to = BLOCK_BYTES): void {
    for (const undo of this.undos) if (undo.cached === cached && undo.from <= from && undo.to >= to) return;
    this.enter();
    if (cached.isCommitted) cached.frozen ??= this.cache.copyOf(cached.data);
    if (this.savedBytes + BLOCK_BYTES > saved.length) saved = Buffer.concat([saved], 2 * saved.length);
    this.undos.push({
      cached,
      from,
      to,
      savedAt: this.savedBytes,
      checkedAs: cached.checkedAs,
      checkedParts: cached.checkedParts,
    });
    this.savedBytes += cached.data.copy(saved, this.savedBytes, from, to);
  }

  /** A zeroed block, whose old contents are never read. */
  create(block: number): CachedBlock {
    const cached = this.claim(block);
    cached.data.fill(0);
    cached.isFileData = false;
    return cached;
  }

  /**
   * Has the transaction call `seal` with these arguments when it closes, once for each key. `seal` may change only
   * blocks that this step has edited, and the arguments stay in memory until then.
   */
  sealLater<Args extends unknown[]>(key: number, seal: (...args: Args) => void, ...args: Args): void {
    const { sealers } = this.transaction;
    if (!sealers.has(key)) this.effects.push(() => sealers.set(key, bound(seal, args)));
  }

  /** `data` must stay as it is until the step's promise settles. */
  writeFileData(block: number, data: Buffer, hint?: WriteHint): void {
    this.enter();
    if (!this.journal.journalsData) {
      this.orderedWrites.push({ block, data, hint });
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
    this.effects.push(() => this.transaction.freed.push(run));
  }

  onSuccess(effect: () => void): void {
    this.effects.push(effect);
  }

  /** Runs `work`, and either joins its changes to the transaction or undoes them. */
  run<T>(work: (step: Step) => T): T {
    let result: T;
    try {
      result = work(this);
    } catch (error) {
      for (const undo of this.undos.reverse()) this.restore(undo);
      throw error;
    }
    for (const { cached } of this.undos) {
      if (!cached.isDirty) this.transaction.dirty.add(cached);
      cached.isDirty = true;
    }
    if (this.orderedWrites.length > 0) this.transaction.hasOrderedData = true;
    for (const effect of this.effects) effect();
    return result;
  }

  private enter(): void {
    if (!this.isAdmitted) this.journal.admit();
    this.isAdmitted = true;
  }

  private claim(block: number): CachedBlock {
    this.enter();
    let cached = this.cache.blocks.get(block);
    if (cached) this.edit(cached);
    else {
      cached = this.cache.add(block, this.cache.takeBuffer());
      this.undos.push({ cached, from: 0, to: BLOCK_BYTES, savedAt: -1, checkedAs: 0, checkedParts: 0 });
    }
    cached.checkedAs = cached.checkedParts = 0;
    return cached;
  }

  private restore({ cached, from, to, savedAt, checkedAs, checkedParts }: Undo): void {
    if (savedAt < 0) {
      this.cache.remove(cached);
      return;
    }
    saved.copy(cached.data, from, savedAt, savedAt + to - from);
    cached.checkedAs = checkedAs;
    cached.checkedParts = checkedParts;
  }
}

/** Made out here, so that the closure holds on to nothing of the step. */
function bound<Args extends unknown[]>(seal: (...args: Args) => void, args: Args): () => void {
  return () => seal(...args);
}
