import { all } from '../base/async.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, blocksIn, newBlocks, type Run, splitRun } from '../base/blocks.js';
import { DeviceError } from '../base/errors.js';
import { KeyedLocks } from '../base/locks.js';
import type { Accept, BlockDevice, SyncHint } from '../device/block-device.js';
import { readWhatIsLeft } from '../device/salvage.js';
import { withScratch } from '../os/memory.js';
import type { Address, DriveSet } from './drive-set.js';

/**
 * One region, kept alike on several drives. It holds the DCD log and the stripe map, which carry their own checksums.
 * A read with `accept` looks at every copy and makes them agree, which also settles copies that a crash left unequal.
 */
export class Mirror implements BlockDevice {
  readonly blockCount: number;
  /** Shared by writes, and exclusive while a piece is copied to a new drive. */
  private readonly lock = new KeyedLocks();

  constructor(
    private readonly set: DriveSet,
    private readonly drives: number[],
    private readonly region: Run,
  ) {
    this.blockCount = region.count;
  }

  async read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    const copies = this.set.byTrust(this.copiesOf(block));
    if (!accept) {
      for (const copy of copies) if (await this.set.read(copy, into)) return;
      throw this.unreadable(block);
    }
    const found = await all(
      copies.map(async (copy) => {
        const data = newBlocks(blocksIn(into));
        return (await this.set.read(copy, data)) ? data : undefined;
      }),
    );
    const good = found.find((data) => data && accept(data));
    const best = good ?? found.find((data) => data);
    if (!best) throw this.unreadable(block);
    into.set(best);
    for (const [index, { drive, block: start }] of copies.entries()) {
      const data = found[index];
      for (let at = 0; good && data !== good && at < blocksIn(good); at++) {
        if (!data || !blockAt(data, at).equals(blockAt(good, at)))
          await this.set.mend({ drive, block: start + at }, blockAt(good, at));
      }
    }
  }

  async write(block: number, data: Buffer): Promise<void> {
    await this.lock.shared(0, () => all(this.copiesOf(block).map((copy) => this.set.write(copy, data))));
  }

  async discard(block: number, count: number): Promise<void> {
    await all(this.copiesOf(block).map((copy) => this.set.discard(copy, count)));
  }

  order(): Promise<void> {
    return this.sync();
  }

  sync(hint?: SyncHint): Promise<void> {
    return this.set.sync(this.drives, hint);
  }

  /** A block that no drive can give is copied as zeros, unless `confirmLoss` throws. */
  async copyTo(drive: number, run: Run, confirmLoss: () => Promise<void>): Promise<void> {
    if (!this.drives.includes(drive)) return;
    for (const { start, count } of splitRun(run, BLOCKS_PER_MIB)) {
      await withScratch(count * BLOCK_BYTES, (data) =>
        this.lock.exclusive(0, async () => {
          const unreadable = await readWhatIsLeft(this, start, data);
          if (unreadable.length > 0) await confirmLoss();
          await this.set.write({ drive, block: this.region.start + start }, data);
        }),
      );
    }
  }

  private copiesOf(block: number): Address[] {
    return this.drives.map((drive) => ({ drive, block: this.region.start + block }));
  }

  private unreadable(block: number): DeviceError {
    return new DeviceError(`no drive can give block ${this.region.start + block}`);
  }
}
