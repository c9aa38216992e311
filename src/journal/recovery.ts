/**
 * Replays the journal at mount, and leaves it empty.
 *
 * | found                                               | means              | done                    |
 * |-----------------------------------------------------|--------------------|-------------------------|
 * | a commit block, and every block before it verifies  | committed          | replayed unless revoked |
 * | a break, and no commit block after it               | the end            | the rest is dropped     |
 * | a commit block after a bad block or a break         | damage             | refused, or salvaged    |
 */

import { BLOCK_BYTES, blockAt } from '../base/blocks.js';
import { Damage } from '../base/errors.js';
import { readBlocks } from '../device/block-device.js';
import {
  BlockType,
  isJournalSuperblockSound,
  JBD2_MAGIC,
  JournalCodec,
  JournalSuperblockStruct,
  parseRevokes,
  parseTags,
} from '../ext4/jbd2.js';
import { withScratch } from '../os/memory.js';
import { JournalArea } from './area.js';
import { type JournalPosition, writeJournalSuperblock } from './ring.js';

/** Is told of damage. Recovery then replays whatever still verifies. */
export type JournalSalvage = (what: string) => void;

const WINDOW_BLOCKS = 128;
/** Longer than any transaction of ours, so the search beyond a break reaches the broken one's commit block. */
const SEARCH_BLOCKS = 2560;

class Scan {
  /** The last committed contents of each block. */
  readonly images = new Map<number, Buffer>();
  /** How far from the start the committed transactions reach. */
  committedBlocks = 0;
  private distance = 0;
  private windowDistance = -Infinity;

  constructor(
    private readonly area: JournalArea,
    private readonly codec: JournalCodec,
    private readonly start: number,
    public sequence: number,
    private readonly window: Buffer,
    private readonly report: JournalSalvage,
  ) {}

  async run(): Promise<this> {
    do while (await this.readTransaction());
    while (await this.skipDamage());
    return this;
  }

  private async readTransaction(): Promise<boolean> {
    const blocks = new Map<number, Buffer>();
    const revoked: number[] = [];
    const bad: number[] = [];
    while (this.distance < this.area.blockCount - 1) {
      const block = await this.blockAt(this.distance);
      const header = this.codec.parseHeader(block);
      if (header?.sequence !== this.sequence) return false;
      this.distance++;
      if (header.type === BlockType.Revoke) revoked.push(...parseRevokes(block));
      if (header.type === BlockType.Descriptor) await this.readTagged(block, blocks, bad);
      if (header.type !== BlockType.Commit) continue;

      if (bad.length > 0)
        this.report(`transaction ${this.sequence} of the journal holds a damaged copy of block ${bad[0]}`);
      for (const [target, image] of blocks) this.images.set(target, image);
      for (const target of revoked) this.images.delete(target);
      this.sequence = (this.sequence + 1) >>> 0;
      this.committedBlocks = this.distance;
      return true;
    }
    return false;
  }

  private async readTagged(descriptor: Buffer, blocks: Map<number, Buffer>, bad: number[]): Promise<void> {
    for (const { target, checksum, escaped } of parseTags(descriptor)) {
      const image = Buffer.from(await this.blockAt(this.distance++));
      if (this.codec.dataCrc(image, this.sequence) !== checksum || target >= this.area.device.blockCount)
        bad.push(target);
      else blocks.set(target, image);
      if (escaped) image.writeUInt32BE(JBD2_MAGIC);
    }
  }

  /** A commit block is ordered after all that precedes it, so one beyond the break shows that the break is damage. */
  private async skipDamage(): Promise<boolean> {
    let resume: { distance: number; sequence: number } | undefined;
    const end = Math.min(this.distance + SEARCH_BLOCKS, this.area.blockCount - 1);
    for (let distance = this.distance; distance < end; distance++) {
      const header = this.codec.parseHeader(await this.blockAt(distance));
      if (!header || (header.sequence - this.sequence) >>> 0 >= SEARCH_BLOCKS) continue;
      resume ??= { distance, sequence: header.sequence };
      if (header.type !== BlockType.Commit) continue;
      const place = this.area.advance(this.start, this.distance);
      this.report(`transaction ${this.sequence} of the journal is damaged, at its block ${place}`);
      ({ distance: this.distance, sequence: this.sequence } = resume);
      return true;
    }
    return false;
  }

  /** Valid until the next call. */
  private async blockAt(distance: number): Promise<Buffer> {
    if (distance < this.windowDistance || distance >= this.windowDistance + WINDOW_BLOCKS) {
      this.windowDistance = distance;
      await this.area.read(this.area.advance(this.start, distance), this.window);
    }
    return blockAt(this.window, distance - this.windowDistance);
  }
}

export async function recoverJournal(
  file: JournalArea,
  salvage?: JournalSalvage,
): Promise<JournalPosition & { replayedBlocks: number }> {
  const { device } = file;
  const superblock = JournalSuperblockStruct.at(await readBlocks(device, file.superblockAt));
  if (!isJournalSuperblockSound(superblock, file.blockCount)) throw new Damage('the journal superblock is damaged');
  const area = new JournalArea(device, file.runs, superblock.blockCount);
  const { uuid, start, nextSequence, head } = superblock;
  if (start === 0) {
    return {
      area,
      uuid,
      sequence: nextSequence,
      head: head > 0 && head < area.blockCount ? head : 1,
      replayedBlocks: 0,
    };
  }

  const refuse = (what: string): never => {
    throw new Damage(what);
  };
  const scan = await withScratch(WINDOW_BLOCKS * BLOCK_BYTES, (window) =>
    new Scan(area, new JournalCodec(uuid), start, nextSequence, window, salvage ?? refuse).run(),
  );
  for (const [target, image] of [...scan.images].sort(([a], [b]) => a - b)) await device.write(target, image);
  await device.order();
  // Parts of the next transaction may be lying in the ring. Its number is never used again.
  const position = { area, uuid, sequence: (scan.sequence + 1) >>> 0, head: area.advance(start, scan.committedBlocks) };
  await writeJournalSuperblock(position, { isActive: false });
  await device.order();
  return { ...position, replayedBlocks: scan.images.size };
}
