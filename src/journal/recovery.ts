/** Replays the journal, or shows a device as the replay would leave it. Neither holds the journal's blocks in memory. */
import { blockAt, blocksIn, keysWithin } from '../base/blocks.js';
import { Damage, invariant } from '../base/errors.js';
import { type Accept, type BlockDevice, readBlocks } from '../device/block-device.js';
import { lostBlock } from '../device/salvage.js';
import { isJournalSuperblockSound, JBD2_MAGIC, JournalSuperblockStruct } from '../ext4/jbd2.js';
import { JournalReader } from '../ext4/jbd2-reader.js';
import { JournalArea } from './area.js';
import { type JournalPosition, writeJournalSuperblock } from './ring.js';
import { type Copy, type JournalSalvage, Scan } from './scan.js';
import { RingWindow } from './window.js';

/** What a journal holds. */
export interface Replay {
  /** Where its transactions start, or 0 if it is empty. */
  start: number;
  copies: ReadonlyMap<number, Copy>;
  /** The journal once the copies are home. */
  position: JournalPosition;
}

function refuse(what: string): never {
  throw new Damage(what);
}

/** Writes nothing. `inferred` stands in for a superblock that is lost. */
export async function planReplay(
  file: JournalArea,
  salvage: JournalSalvage = refuse,
  inferred?: Buffer,
): Promise<Replay> {
  const superblock = JournalSuperblockStruct.at(inferred ?? (await readBlocks(file.device, file.superblockAt)));
  if (!isJournalSuperblockSound(superblock, file.blockCount)) throw new Damage('the journal superblock is damaged');
  const area = new JournalArea(file.device, file.runs, superblock.blockCount);
  const { uuid, start, nextSequence } = superblock;
  if (start === 0) {
    const head = superblock.head > 0 && superblock.head < area.blockCount ? superblock.head : 1;
    return { start, copies: new Map(), position: { area, uuid, sequence: nextSequence, head } };
  }
  const reader = new JournalReader(superblock);
  const scan = await RingWindow.with(area, start, (window) => new Scan(window, reader, nextSequence, salvage).run());
  // Parts of the next transaction may be lying in the ring. Its number is never used again.
  const sequence = (scan.sequence + 1) >>> 0;
  const head = area.advance(start, scan.committedBlocks);
  return { start, copies: scan.copies, position: { area, uuid, sequence, head } };
}

function restoreMagic(stored: Buffer, { escaped }: Copy): Buffer {
  if (escaped) stored.writeUInt32BE(JBD2_MAGIC);
  return stored;
}

/** `device` holds the journal that was planned from. The journal is left as it is. */
export function copyHome({ start, copies, position }: Replay, device: BlockDevice): Promise<void> {
  const area = new JournalArea(device, position.area.runs, position.area.blockCount);
  const inRingOrder = [...copies].sort(([, a], [, b]) => a.distance - b.distance);
  return RingWindow.with(area, start, async (window) => {
    for (const [target, copy] of inRingOrder) {
      invariant(target < device.blockCount, 'a replayed block lies in the filesystem');
      const stored = await window.blockAt(copy.distance);
      if (window.unreadable.has(copy.distance)) throw lostBlock(`the journal's copy of block ${target} cannot be read`);
      await device.write(target, restoreMagic(stored, copy));
    }
  });
}

/** Replays the journal, and leaves it empty. */
export async function recoverJournal(file: JournalArea): Promise<JournalPosition> {
  const { device } = file;
  const replay = await planReplay(file);
  if (replay.start === 0) return replay.position;
  await copyHome(replay, device);
  await device.order();
  await writeJournalSuperblock(replay.position, { isActive: false });
  await device.order();
  return replay.position;
}

/** For reading only: each block that has a copy in the journal is read from there. */
export class ReplayedView implements BlockDevice {
  readonly blockCount: number;
  /** Without one it shows the device as it is. */
  replay: Replay | undefined;

  constructor(private readonly below: BlockDevice) {
    this.blockCount = below.blockCount;
  }

  async read(block: number, into: Buffer, accept?: Accept): Promise<void> {
    if (!this.replay) return this.below.read(block, into, accept);
    const { start, copies, position } = this.replay;
    const covered = keysWithin(copies, { start: block, count: blocksIn(into) });
    if (covered.length < blocksIn(into)) await this.below.read(block, into, accept);
    for (const target of covered) {
      const copy = copies.get(target) as Copy;
      const place = blockAt(into, target - block);
      await position.area.read(position.area.advance(start, copy.distance), place);
      restoreMagic(place, copy);
    }
  }

  async write(): Promise<void> {
    invariant(false, 'a replayed view is only read');
  }

  async discard(): Promise<void> {}
  async order(): Promise<void> {}
  async sync(): Promise<void> {}
}
