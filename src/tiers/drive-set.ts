/** The drives of one volume. One that fails a write is dropped, and work goes on while enough are left. */
import { all } from '../base/async.js';
import { overlaps, type Run, range } from '../base/blocks.js';
import { codeOf, DeviceError, ignore, messageOf, publishIfBug } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { BlockDevice, SyncHint } from '../device/block-device.js';

/** A block of one drive. */
export interface Address {
  drive: number;
  block: number;
}

export interface DriveSetOptions {
  /** How many drives may be out of service. */
  tolerance: number;
  /** Whether a read rewrites the bad copies that it finds. */
  heals: boolean;
  rebuilding?: number;
  /** Where two copies of a block both verify and yet differ, these drives give way. */
  trailing?: number[];
  /** Where the DCD log lies, if it is on these drives. */
  log?: Run;
  /** Must record durably that the drive is out of date. No sync returns before it has. */
  recordDrop(drive: number, cause: unknown): Promise<void>;
}

export class DriveSet {
  readonly stats = { badBlocks: 0, healedBlocks: 0 };
  /** This drive takes writes, but has no reads until it is rebuilt. */
  rebuilding: number | undefined;
  /** Set once the volume cannot do without a drive that has failed. Nothing is written from then on. */
  failure: unknown;
  private readonly heads: { requests: number; block: number }[];
  private recorded: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly drives: (BlockDevice | undefined)[],
    private readonly options: DriveSetOptions,
  ) {
    this.rebuilding = options.rebuilding;
    this.heads = drives.map(() => ({ requests: 0, block: 0 }));
  }

  get heals(): boolean {
    return this.options.heals;
  }

  get outOfService(): number[] {
    return range(this.drives.length).filter((drive) => !this.isReadable(drive));
  }

  isReadable(drive: number): boolean {
    return this.drives[drive] !== undefined && drive !== this.rebuilding;
  }

  /** The readable copies, the likeliest to be current first. */
  byTrust(copies: readonly Address[]): Address[] {
    const trails = ({ drive }: Address): number => Number(this.options.trailing?.includes(drive) ?? false);
    return copies.filter(({ drive }) => this.isReadable(drive)).sort((a, b) => trails(a) - trails(b));
  }

  /** The readable copies, cheapest first. Taking a head off the log costs the next append a seek as well. */
  byCost(copies: readonly Address[]): Address[] {
    const { log } = this.options;
    const cost = ({ drive, block }: Address): number => {
      const head = this.heads[drive];
      const isAtLog = log !== undefined && overlaps(log, head.block, 1);
      return head.requests * 2 ** 41 + Number(isAtLog) * 2 ** 40 + Math.abs(block - head.block);
    };
    return copies.filter(({ drive }) => this.isReadable(drive)).sort((a, b) => cost(a) - cost(b));
  }

  /** Returns false if the drive cannot give the blocks. */
  async read({ drive, block }: Address, into: Buffer): Promise<boolean> {
    const device = this.drives[drive];
    if (!device || drive === this.rebuilding) return false;
    const head = this.heads[drive];
    head.requests++;
    head.block = block;
    try {
      await device.read(block, into);
      return true;
    } catch (error) {
      if (error instanceof DeviceError) return false;
      throw error;
    } finally {
      head.requests--;
    }
  }

  write({ drive, block }: Address, data: Buffer): Promise<void> {
    this.heads[drive].block = block;
    return this.change(drive, (device) => device.write(block, data));
  }

  discard({ drive, block }: Address, count: number): Promise<void> {
    return this.change(drive, (device) => device.discard(block, count));
  }

  /** Counts one bad block on a drive that is in service, and rewrites it if asked to. */
  async mend(address: Address, good: Buffer, heals = this.heals): Promise<void> {
    if (!this.isReadable(address.drive)) return;
    this.stats.badBlocks++;
    if (!heals || this.failure) return;
    await this.write(address, good);
    this.stats.healedBlocks++;
  }

  async sync(drives = range(this.drives.length), hint?: SyncHint): Promise<void> {
    await all(drives.map((drive) => this.change(drive, (device) => device.sync(hint))));
    await this.recorded;
  }

  startRebuilding(drive: number, device: BlockDevice): void {
    this.drives[drive] = device;
    this.rebuilding = drive;
  }

  /** Throws if the volume cannot do without the drive. */
  drop(drive: number, cause: unknown): void {
    publishIfBug(cause);
    if (this.failure) throw this.failure;
    if (!this.drives[drive]) return;
    // It is not recorded as out of date then: nothing is acknowledged from here on, so it has all that was promised.
    this.failure = this.reasonToStop(drive, cause);
    if (this.failure) throw this.failure;
    this.drives[drive] = undefined;
    if (this.rebuilding === drive) this.rebuilding = undefined;
    this.recorded = Promise.all([this.recorded, this.options.recordDrop(drive, cause)]);
    this.recorded.catch(ignore);
  }

  private reasonToStop(drive: number, cause: unknown): unknown {
    if (!this.isReadable(drive)) return undefined;
    // A full host is no fault of the drive's, and the other images are likely to be next.
    if (codeOf(cause) === 'ENOSPC' && protections.isOn('full-host-drops-nothing')) return cause;
    if (this.outOfService.length < this.options.tolerance) return undefined;
    if (this.outOfService.length === 0) return cause;
    return new DeviceError(`too many drives have failed, the last with: ${messageOf(cause)}`);
  }

  private async change(drive: number, request: (device: BlockDevice) => Promise<void>): Promise<void> {
    if (this.failure) throw this.failure;
    const device = this.drives[drive];
    try {
      if (device) await request(device);
    } catch (error) {
      if (this.drives[drive] === device) this.drop(drive, error);
    }
  }
}
