/**
 * The place of one member's drive, under its write queue. It lets the drive be swapped while the volume is in use:
 * the successor gets every write, and a copy of all that was there before, and then takes over.
 */
import { Mutex } from 'async-mutex';
import { blocksIn, isZero, keysWithin, newBlocks, overlaps, type Run } from '../base/blocks.js';
import { DeviceError, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Accept, BlockDevice } from '../device/block-device.js';
import { readWhatIsLeft } from '../device/salvage.js';

interface Twin {
  drive: BlockDevice;
  /** What lies outside this, which is the labels, is each drive's own. */
  span: Run;
  /** The blocks that could not be read for the copy. They stay unreadable until they are written. */
  gaps: Set<number>;
  failure?: unknown;
}

export class Bay implements BlockDevice {
  private twin: Twin | undefined;
  /** Keeps a write from falling between the read and the write of a copy. */
  private readonly copying = new Mutex();

  constructor(public drive: BlockDevice) {}

  get blockCount(): number {
    return this.drive.blockCount;
  }

  get gapCount(): number {
    return this.twin?.gaps.size ?? 0;
  }

  read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    const [gap] = this.twin ? keysWithin(this.twin.gaps, { start: block, count: blocksIn(into) }) : [];
    if (gap !== undefined) return Promise.reject(new DeviceError(`block ${gap} cannot be read`, { code: 'EIO' }));
    return this.drive.read(block, into, accept);
  }

  write(block: number, data: Buffer): Promise<void> {
    return this.change({ start: block, count: blocksIn(data) }, (drive) => drive.write(block, data));
  }

  discard(block: number, count: number): Promise<void> {
    return this.change({ start: block, count }, (drive) => drive.discard(block, count));
  }

  order(): Promise<void> {
    return this.sync();
  }

  sync(): Promise<void> {
    return this.change(this.twin?.span, (drive) => drive.sync(), { fillsGaps: false });
  }

  /** A write that is under way at this moment does not reach `drive`. */
  attach(drive: BlockDevice, span: Run): void {
    this.twin = { drive, span, gaps: new Set() };
  }

  /** `isBlank` says that the successor reads as zeros where it has not been written. */
  copy(run: Run, { isBlank }: { isBlank: boolean }): Promise<void> {
    return this.copying.runExclusive(async () => {
      const twin = this.soundTwin();
      const data = newBlocks(run.count);
      for (const gap of await readWhatIsLeft(this.drive, run.start, data)) twin.gaps.add(gap);
      if (!isBlank || !isZero(data)) await twin.drive.write(run.start, data);
    });
  }

  /** The successor takes over. The old drive still gets every write, until `detach`. */
  switchOver(): void {
    const twin = this.soundTwin();
    this.twin = { ...twin, drive: this.drive, gaps: new Set() };
    this.drive = twin.drive;
  }

  /** Returns once the other drive has no request under way. */
  async detach(): Promise<void> {
    this.twin = undefined;
    await this.copying.waitForUnlock();
  }

  private soundTwin(): Twin {
    invariant(this.twin, 'a successor is attached');
    if (this.twin.failure) throw this.twin.failure;
    return this.twin;
  }

  /** A failure of the twin ends the swap, and is none of the volume's concern. */
  private change(
    run: Run | undefined,
    request: (drive: BlockDevice) => Promise<void>,
    { fillsGaps = true } = {},
  ): Promise<void> {
    const { drive, twin } = this;
    const isForBoth = twin && run && overlaps(twin.span, run.start, run.count);
    if (!isForBoth || !protections.isOn('write-to-successor')) return request(drive);
    return this.copying.runExclusive(async () => {
      await request(drive);
      if (fillsGaps) for (const block of keysWithin(twin.gaps, run)) twin.gaps.delete(block);
      if (twin.failure) return;
      await request(twin.drive).catch((error) => {
        twin.failure = error;
      });
    });
  }
}
