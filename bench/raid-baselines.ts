/** Conventional arrays to measure the tiers against. They keep no map, no checksums and no log. */
import { all } from '../src/base/async.js';
import { blockAt, blocksIn, newBlocks, type Run, range } from '../src/base/blocks.js';
import { type BlockDevice, readBlocks } from '../src/device/block-device.js';
import { UNIT_BLOCKS } from '../src/tiers/format.js';
import { byUnit, xorInto } from '../src/tiers/stripe-io.js';

export type DiskArray = Pick<BlockDevice, 'read' | 'write' | 'sync'>;

interface Place {
  drive: BlockDevice;
  block: number;
}

/** Striping in units of the tiers' own size. */
export class Raid0 implements DiskArray {
  private readonly written = new Set<BlockDevice>();

  constructor(protected readonly drives: readonly BlockDevice[]) {}

  async read(start: number, into: Buffer): Promise<void> {
    await eachUnit(start, into, (at, part) => {
      const { drive, block } = this.placeOf(at);
      return drive.read(block, part);
    });
  }

  async write(start: number, data: Buffer): Promise<void> {
    await eachUnit(start, data, (at, part) => this.put(this.placeOf(at), part));
  }

  /** Flushes, together, only the drives that were written. */
  async sync(): Promise<void> {
    const drives = [...this.written];
    this.written.clear();
    await all(drives.map((drive) => drive.sync()));
  }

  protected placeOf(block: number): Place {
    const unit = Math.floor(block / UNIT_BLOCKS);
    const stripe = Math.floor(unit / this.drives.length);
    return { drive: this.drives[unit % this.drives.length], block: stripe * UNIT_BLOCKS + (block % UNIT_BLOCKS) };
  }

  protected put({ drive, block }: Place, data: Buffer): Promise<void> {
    this.written.add(drive);
    return drive.write(block, data);
  }
}

/** Striping over mirrored pairs. A read goes to the drive of its pair whose head is nearer. */
export class Raid1 extends Raid0 {
  constructor(drives: readonly BlockDevice[]) {
    super(range(drives.length / 2).map((pair) => mirrored(drives.slice(2 * pair, 2 * pair + 2))));
  }
}

function mirrored(pair: readonly BlockDevice[]): BlockDevice {
  const heads = [0, 0];
  const onBoth = async (request: (drive: BlockDevice) => Promise<void>): Promise<void> => {
    await all(pair.map(request));
  };
  return {
    blockCount: pair[0].blockCount,
    read(block, into) {
      const nearer = Math.abs(heads[0] - block) <= Math.abs(heads[1] - block) ? 0 : 1;
      heads[nearer] = block;
      return pair[nearer].read(block, into);
    },
    write(block, data) {
      heads.fill(block);
      return onBoth((drive) => drive.write(block, data));
    },
    discard: (block, count) => onBoth((drive) => drive.discard(block, count)),
    order: () => onBoth((drive) => drive.order()),
    sync: () => onBoth((drive) => drive.sync()),
  };
}

/** Left-symmetric parity. A partial write reads the old data and parity together, and then writes both together. */
export class Raid5 extends Raid0 {
  override async write(start: number, data: Buffer): Promise<void> {
    const { stripeBlocks } = this;
    for (let done = 0; done < blocksIn(data); ) {
      const at = start + done;
      const isWhole = at % stripeBlocks === 0 && blocksIn(data) - done >= stripeBlocks;
      const count = isWhole ? stripeBlocks : Math.min(blocksIn(data) - done, UNIT_BLOCKS - (at % UNIT_BLOCKS));
      const part = blockAt(data, done, count);
      await (isWhole ? this.writeStripe(at, part) : this.readModifyWrite(at, part));
      done += count;
    }
  }

  protected override placeOf(block: number): Place {
    return this.afterParity(block, 1 + Math.floor((block % this.stripeBlocks) / UNIT_BLOCKS));
  }

  private get stripeBlocks(): number {
    return (this.drives.length - 1) * UNIT_BLOCKS;
  }

  /** The row of `block`, on the drive that lies `distance` after its stripe's parity. */
  private afterParity(block: number, distance: number): Place {
    const { length } = this.drives;
    const stripe = Math.floor(block / this.stripeBlocks);
    const drive = this.drives[(length - 1 - (stripe % length) + distance) % length];
    return { drive, block: stripe * UNIT_BLOCKS + (block % UNIT_BLOCKS) };
  }

  private async writeStripe(start: number, data: Buffer): Promise<void> {
    const parity = newBlocks(UNIT_BLOCKS);
    for (const unit of range(this.drives.length - 1)) xorInto(parity, blockAt(data, unit * UNIT_BLOCKS, UNIT_BLOCKS));
    await all([super.write(start, data), this.put(this.afterParity(start, 0), parity)]);
  }

  private async readModifyWrite(start: number, data: Buffer): Promise<void> {
    const places = [this.placeOf(start), this.afterParity(start, 0)];
    const [old, parity] = await all(places.map(({ drive, block }) => readBlocks(drive, block, blocksIn(data))));
    xorInto(parity, old);
    xorInto(parity, data);
    await all([this.put(places[0], data), this.put(places[1], parity)]);
  }
}

function eachUnit(start: number, data: Buffer, work: (block: number, part: Buffer) => Promise<void>): Promise<unknown> {
  const piece = (run: Run): Promise<void> => work(run.start, blockAt(data, run.start - start, run.count));
  return all(byUnit({ start, count: blocksIn(data) }).map(piece));
}
