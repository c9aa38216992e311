/** The map at the start of the ODSC area: a header, then the sequences, their slots, and the history of reads. */
import { BLOCK_BYTES, blocksFor, clamp, newBlocks, range, sum } from '../base/blocks.js';
import { crc32c, isSealed, seal } from '../base/crc.js';
import { protections } from '../base/protections.js';
import { bytes, flag, split, struct, text, u8, u16, u32, u64 } from '../base/struct.js';
import { type BlockDevice, readAccepted } from '../device/block-device.js';
import { type Copies, CopyState, MAX_SEQUENCES } from './copies.js';

const MAGIC = Buffer.from('dcdfsods');
export const MAX_NAME_BYTES = 48;

export const Header = struct(BLOCK_BYTES, {
  magic: bytes(0, 8),
  /** The session that wrote it as its last act, or 0. */
  session: u64(8),
  slotCount: u32(16),
  sequenceCount: u32(20),
  historyCount: u32(24),
  bodyBlocks: u32(28),
  bodyCrc: u32(32),
  seekMicros: u32(36),
});
export const SavedSequence = struct(64, {
  start: u32(0),
  count: u32(4),
  savedMs: u32(8),
  isPinned: flag(12),
  name: text(16, MAX_NAME_BYTES),
});
const homeBlock = split(u32(0), u16(4));
export const SavedSlot = struct(12, { homeBlock, state: u8(6), hash: u32(8) });
const HISTORY_BYTES = 6;

export interface AreaShape {
  mapBlocks: number;
  slotCount: number;
  historyBlocks: number;
}

export function areaShape(areaBlocks: number): AreaShape {
  const historyBlocks = clamp(4 * areaBlocks, 1024, 2 ** 17);
  const bodyBytes =
    MAX_SEQUENCES * SavedSequence.sizeBytes + areaBlocks * SavedSlot.sizeBytes + historyBlocks * HISTORY_BYTES;
  const mapBlocks = 1 + blocksFor(bodyBytes);
  return { mapBlocks, slotCount: Math.max(0, areaBlocks - mapBlocks), historyBlocks };
}

export interface Learned {
  history: Map<number, number>;
  seekMs: number;
}

export class SavedMap {
  private header: Buffer | undefined;

  constructor(
    private readonly area: BlockDevice,
    private readonly seed: number,
    private readonly homeBlocks: number,
  ) {}

  /**
   * Fills `copies` and `learned` from the area. Copies are valid only if the map was saved by `trustedSession`;
   * otherwise the sequences are kept, to be copied again. A map that fails any check is ignored.
   */
  async load(
    copies: Copies,
    learned: Learned,
    trustedSession: number | undefined,
  ): Promise<'none' | 'damaged' | 'loaded'> {
    const first = await readAccepted(this.area, 0, 1, (data) => data.subarray(0, MAGIC.length).equals(MAGIC));
    if (!first) return 'none';
    const header = Header.decode(first);
    if (!isSealed(first, this.seed)) return 'damaged';
    if (header.slotCount !== copies.slotCount) return 'none';
    const fits =
      header.bodyBlocks > 0 &&
      header.bodyBlocks < areaShape(this.area.blockCount).mapBlocks &&
      header.sequenceCount <= MAX_SEQUENCES;
    const body =
      fits && (await readAccepted(this.area, 1, header.bodyBlocks, (data) => crc32c(data) === header.bodyCrc));
    let at = header.sequenceCount * SavedSequence.sizeBytes;
    if (!body || at > body.length) return 'damaged';

    const sequences = range(header.sequenceCount).map((index) =>
      SavedSequence.decode(body, index * SavedSequence.sizeBytes),
    );
    const ends = [...sequences.slice(1).map(({ start }) => start), copies.slotCount];
    const neededBytes =
      at + sum(sequences.map(({ count }) => count)) * SavedSlot.sizeBytes + header.historyCount * HISTORY_BYTES;
    if (
      neededBytes > body.length ||
      sequences.some(({ start, count }, index) => count === 0 || start + count > ends[index])
    )
      return 'damaged';

    const isTrusted = header.session === trustedSession || !protections.isOn('odsc-session-check');
    for (const sequence of sequences) {
      const slots = range(sequence.count).map((index) => SavedSlot.at(body, at + index * SavedSlot.sizeBytes));
      at += sequence.count * SavedSlot.sizeBytes;
      const blocks = slots.map((slot) =>
        slot.state === CopyState.Empty || slot.homeBlock >= this.homeBlocks ? -1 : slot.homeBlock,
      );
      copies.place(sequence, blocks);
      for (const [index, { state, hash }] of slots.entries()) {
        if (state !== CopyState.Valid || blocks[index] < 0 || !isTrusted) continue;
        copies.hash[sequence.start + index] = hash;
        copies.setState(sequence.start + index, CopyState.Valid);
      }
    }
    learned.history = new Map(
      range(header.historyCount).map((index) => [homeBlock.read(body, at + index * HISTORY_BYTES), 0]),
    );
    learned.seekMs = header.seekMicros / 1000;
    copies.hasChanged = !isTrusted;
    this.header = first;
    return 'loaded';
  }

  /** It needs no ordering: the header holds the body's checksum, and the body those of the copies. */
  async save(copies: Copies, learned: Learned, session: number): Promise<void> {
    const body = copies.hasChanged || !this.header ? encodeBody(copies, learned) : undefined;
    if (body) {
      const counts = {
        slotCount: copies.slotCount,
        sequenceCount: copies.sequences.length,
        historyCount: learned.history.size,
      };
      const seekMicros = Math.min(2 ** 31, Math.round(learned.seekMs * 1000));
      this.header = Header.encode({
        magic: MAGIC,
        ...counts,
        bodyBlocks: body.length / BLOCK_BYTES,
        bodyCrc: crc32c(body),
        seekMicros,
      });
      copies.hasChanged = false;
    }
    const header = this.header as Buffer;
    Header.at(header).session = session;
    await this.area.write(0, seal(header, this.seed));
    if (body) await this.area.write(1, body);
  }
}

function encodeBody({ sequences, homeBlock: homes, state, hash }: Copies, { history }: Learned): Buffer {
  const slotCount = sum(sequences.map(({ count }) => count));
  const bodyBytes =
    sequences.length * SavedSequence.sizeBytes + slotCount * SavedSlot.sizeBytes + history.size * HISTORY_BYTES;
  const body = newBlocks(Math.max(1, blocksFor(bodyBytes)));
  let at = 0;
  for (const sequence of sequences) {
    const savedMs = Math.min(2 ** 31, Math.round(sequence.savedMs));
    SavedSequence.encode({ ...sequence, savedMs }).copy(body, at);
    at += SavedSequence.sizeBytes;
  }
  for (const { start, count } of sequences) {
    for (let slot = start; slot < start + count; slot++, at += SavedSlot.sizeBytes) {
      Object.assign(SavedSlot.at(body, at), { homeBlock: homes[slot], state: state[slot], hash: hash[slot] });
    }
  }
  for (const block of history.keys()) {
    homeBlock.write(body, at, block);
    at += HISTORY_BYTES;
  }
  return body;
}
