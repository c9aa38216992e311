import { Mutex } from 'async-mutex';
import { type Deferred, deferred, InFlight } from '../base/async.js';
import type { Accept, BlockDevice, WriteHint } from './block-device.js';

/** Can hold back writes and discards, so that a tool may look at a mounted volume that stands still. */
export class Gate implements BlockDevice {
  readonly blockCount: number;
  private readonly changes = new InFlight();
  private readonly keeper = new Mutex();
  private opened: Deferred | undefined;

  constructor(private readonly below: BlockDevice) {
    this.blockCount = below.blockCount;
  }

  /** `work` gets the device behind the gate, and may write to it. Reads go on meanwhile. */
  whileShut<T>(work: (device: BlockDevice) => Promise<T>): Promise<T> {
    return this.keeper.runExclusive(async () => {
      const opened = deferred();
      this.opened = opened;
      try {
        await this.changes.settled();
        return await work(this.below);
      } finally {
        this.opened = undefined;
        opened.resolve();
      }
    });
  }

  read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    return this.below.read(block, into, accept);
  }

  write(block: number, data: Buffer, hint?: WriteHint): Promise<void> {
    if (this.opened) return this.opened.promise.then(() => this.write(block, data, hint));
    return this.changes.track(this.below.write(block, data, hint));
  }

  discard(block: number, count: number): Promise<void> {
    if (this.opened) return this.opened.promise.then(() => this.discard(block, count));
    return this.changes.track(this.below.discard(block, count));
  }

  order(): Promise<void> {
    return this.below.order();
  }

  sync(): Promise<void> {
    return this.below.sync();
  }
}
