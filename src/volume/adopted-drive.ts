/**
 * An adopted drive, shown as an ordinary member of a volume.
 *
 * | blocks of the member       | on the drive                                                        |
 * |----------------------------|---------------------------------------------------------------------|
 * | the first label, regions   | hidden runs, which the filesystem counts as in use                  |
 * | the home area              | the drive itself from block 0, without the signpost and the marks   |
 * | the last label             | one more hidden block                                               |
 */
import { blockAt, blocksIn, mergeRuns, overlaps, type Run, sum } from '../base/blocks.js';
import { Damage, DeviceError } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { type Accept, type BlockDevice, slice } from '../device/block-device.js';
import { FileDevice } from '../device/file-device.js';
import { groupHasSuperblock } from '../ext4/geometry.js';
import { SUPERBLOCK_OFFSET } from '../ext4/superblock.js';
import { withScratch } from '../os/memory.js';
import { type Deed, encodeMark, encodeSignpost, runsTakenBy, setMark } from './adoption-format.js';

/** The last label lies beyond any home area, so it need not move when the drive grows. */
const MEMBER_BLOCKS = 2 ** 36 - 1;

/** The index of the last value that is at most `wanted`, in an ascending list, or -1. */
function lastAtMost(values: readonly number[], wanted: number): number {
  let low = 0;
  for (let high = values.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (values[middle] <= wanted) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

export class AdoptedDrive implements BlockDevice {
  readonly blockCount = MEMBER_BLOCKS;
  readonly homeStart: number;
  /** On the drive, in ascending order. */
  readonly hiddenRuns: readonly Run[];
  private readonly hiddenStarts: number[];
  /** The member's block at which each of the deed's runs starts. */
  private readonly runStarts: number[] = [];
  private readonly mark: Buffer;
  private readonly signpost: Buffer;

  constructor(
    readonly drive: BlockDevice,
    readonly deed: Deed,
  ) {
    let next = 0;
    for (const { count } of deed.runs) {
      this.runStarts.push(next);
      next += count;
    }
    this.homeStart = sum(deed.runs.map(({ count }) => count)) - 1;
    this.hiddenRuns = mergeRuns(runsTakenBy(deed));
    this.hiddenStarts = this.hiddenRuns.map(({ start }) => start);
    this.mark = encodeMark(deed.deedBlocks);
    this.signpost = encodeSignpost(deed.deedBlocks);
  }

  get isDirect(): boolean {
    return this.drive instanceof FileDevice && this.drive.isDirect;
  }

  /** The same member up to the end of its home area, so that each of its blocks can be read. */
  get withoutLastLabel(): BlockDevice {
    return slice(this, { start: 0, count: this.homeStart + this.drive.blockCount });
  }

  async read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    const home = this.homeRunOf(block, blocksIn(into));
    if (!home) return this.eachPiece(block, into, (start, piece) => this.drive.read(start, piece));
    await this.drive.read(home.start, into, accept);
    for (const copy of this.superblocksIn(home)) this.unmarkBlock(copy, blockAt(into, copy - home.start));
  }

  async write(block: number, data: Buffer, hint?: Parameters<BlockDevice['write']>[2]): Promise<void> {
    const home = this.homeRunOf(block, blocksIn(data));
    if (!home) return this.eachPiece(block, data, (start, piece) => this.drive.write(start, piece, hint));
    if (this.touchesHidden(home) && protections.isOn('hidden-blocks-stay-hidden'))
      throw new Damage(`the filesystem has handed out blocks of the volume's own, near block ${home.start}`);
    const copies = this.superblocksIn(home);
    if (copies.length === 0) return this.drive.write(home.start, data, hint);
    return withScratch(data.length, (marked) => {
      marked.set(data);
      for (const copy of copies) this.markBlock(copy, blockAt(marked, copy - home.start));
      return this.drive.write(home.start, marked, hint);
    });
  }

  async discard(block: number, count: number): Promise<void> {
    const home = this.homeRunOf(block, count);
    if (home && this.touchesHidden(home)) return;
    for (const run of this.placesOf({ start: block, count })) await this.drive.discard(run.start, run.count);
  }

  order(): Promise<void> {
    return this.drive.order();
  }

  sync(): Promise<void> {
    return this.drive.sync();
  }

  /** Gives a region of a sparse image real space on the host. Its contents are undefined afterwards. */
  async allocate(region: Run): Promise<void> {
    if (this.drive instanceof FileDevice) for (const run of this.placesOf(region)) await this.drive.allocate(run);
  }

  /** The parts of the home area that are not holes of a sparse image, as blocks of the member. */
  *dataRuns(region: Run): Generator<Run> {
    const { drive, homeStart } = this;
    const home = { start: region.start - homeStart, count: region.count };
    for (const { start, count } of drive instanceof FileDevice ? drive.dataRuns(home) : [home])
      yield { start: homeStart + start, count };
  }

  /** Where blocks of the member lie on the drive. */
  placesOf({ start, count }: Run): Run[] {
    const home = this.homeRunOf(start, count);
    if (home) return [home];
    const places: Run[] = [];
    const first = start === MEMBER_BLOCKS - 1 ? this.homeStart : start;
    for (let done = 0, index = lastAtMost(this.runStarts, first); done < count; index++) {
      const run = this.deed.runs[index];
      const offset = first + done - this.runStarts[index];
      const place = { start: run.start + offset, count: Math.min(count - done, run.count - offset) };
      places.push(place);
      done += place.count;
    }
    return places;
  }

  /** Turns a block with a superblock, as plain ext4 has it, into what the adopted drive holds. */
  markBlock(block: number, data: Buffer): void {
    setMark(data, block === 0 ? SUPERBLOCK_OFFSET : 0, this.mark, { isOn: true });
    if (block === 0) data.set(this.signpost);
  }

  unmarkBlock(block: number, data: Buffer): void {
    setMark(data, block === 0 ? SUPERBLOCK_OFFSET : 0, this.mark, { isOn: false });
    if (block === 0) data.set(this.deed.bootSector);
  }

  /** Undefined for blocks of the labels and the regions. */
  private homeRunOf(block: number, count: number): Run | undefined {
    const isLastLabel = block === MEMBER_BLOCKS - 1 && count === 1;
    if (block + count <= this.homeStart || isLastLabel) return undefined;
    const start = block - this.homeStart;
    if (start >= 0 && start + count <= this.drive.blockCount) return { start, count };
    throw new DeviceError(`block ${start + count - 1} lies past the end of the drive`, { code: 'EIO' });
  }

  private touchesHidden({ start, count }: Run): boolean {
    const nearest = this.hiddenRuns[lastAtMost(this.hiddenStarts, start + count - 1)];
    return nearest !== undefined && overlaps(nearest, start, count);
  }

  private superblocksIn({ start, count }: Run): number[] {
    const { blocksPerGroup } = this.deed;
    const found: number[] = [];
    for (let group = Math.ceil(start / blocksPerGroup); group * blocksPerGroup < start + count; group++)
      if (groupHasSuperblock(group)) found.push(group * blocksPerGroup);
    return found;
  }

  private async eachPiece(block: number, data: Buffer, move: (start: number, piece: Buffer) => Promise<void>) {
    let done = 0;
    for (const { start, count } of this.placesOf({ start: block, count: blocksIn(data) })) {
      await move(start, blockAt(data, done, count));
      done += count;
    }
  }
}

/** Whether the device is a file or a view of one, which can say where it has holes and can fill them. */
export function isOnFile(device: BlockDevice | undefined): device is FileDevice | AdoptedDrive {
  return device instanceof FileDevice || device instanceof AdoptedDrive;
}

/** The drive of a volume, if that was adopted. */
export function adoptedDriveOf({ members }: { members: ({ device: BlockDevice } | undefined)[] }) {
  const device = members[0]?.device;
  return device instanceof AdoptedDrive ? device : undefined;
}
