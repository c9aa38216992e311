/** Reads and writes the blocks of a stripe. Every block that is read is checked, and a bad one is made good from the rest. */
import { uncompressSync } from 'lz4-napi';
import { all } from '../base/async.js';
import { setBits, setStretches } from '../base/bitmap.js';
import { BLOCK_BYTES, blockAt, blocksFor, blocksIn, newBlocks, type Run, range } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { Damage } from '../base/errors.js';
import type { Address, DriveSet } from './drive-set.js';
import { type StripeEntry, StripeState, type TierGeometry, UNIT_BLOCKS } from './format.js';

export function xorInto(target: Buffer, source: Buffer): void {
  const words = (data: Buffer): Int32Array => new Int32Array(data.buffer, data.byteOffset, data.length / 4);
  const [left, right] = [words(target), words(source)];
  for (let index = 0; index < left.length; index++) left[index] ^= right[index];
}

export function hashesOf(data: Buffer): number[] {
  return range(blocksIn(data)).map((index) => blockHash(blockAt(data, index)));
}

/** Cuts a run of a stripe's blocks where it passes from one unit to the next. */
export function byUnit({ start, count }: Run): Run[] {
  const pieces: Run[] = [];
  for (let at = start; at < start + count; at += pieces[pieces.length - 1].count) {
    pieces.push({ start: at, count: Math.min(start + count - at, UNIT_BLOCKS - (at % UNIT_BLOCKS)) });
  }
  return pieces;
}

export class StripeIo {
  constructor(
    readonly set: DriveSet,
    readonly geometry: TierGeometry,
  ) {}

  presentRuns(entry: StripeEntry, from = 0, to = this.geometry.stripeBlocks): Run[] {
    return [...setStretches(entry.present, to)]
      .map(([start, end]) => ({ start: Math.max(start, from), count: end - Math.max(start, from) }))
      .filter(({ count }) => count > 0);
  }

  async read(entry: StripeEntry, from: number, into: Buffer): Promise<void> {
    const runs = this.presentRuns(entry, from, from + blocksIn(into));
    if (runs[0]?.count !== blocksIn(into)) into.fill(0);
    if (runs.length === 0) return;
    const part = ({ start, count }: Run): Buffer => blockAt(into, start - from, count);
    if (entry.state === StripeState.Compressed) {
      const whole = await this.decompress(entry);
      for (const run of runs) part(run).set(blockAt(whole, run.start, run.count));
    } else if (entry.state === StripeState.Raid5) {
      await all(runs.map((run) => this.readStored(entry, run.start, part(run))));
    } else await all(runs.flatMap(byUnit).map((run) => this.readMirrored(entry, run.start, part(run))));
  }

  async readWhole(entry: StripeEntry): Promise<Buffer> {
    const data = newBlocks(this.geometry.stripeBlocks);
    await this.read(entry, 0, data);
    return data;
  }

  /** Writes to every copy, and updates the entry. */
  async writeMirrored(entry: StripeEntry, from: number, data: Buffer): Promise<void> {
    const writes = byUnit({ start: from, count: blocksIn(data) }).flatMap(({ start, count }) =>
      this.geometry.copiesOf(entry, start).map((copy) => this.set.write(copy, blockAt(data, start - from, count))),
    );
    await all(writes);
    entry.hashes.splice(from, blocksIn(data), ...hashesOf(data));
    setBits(entry.present, from, from + blocksIn(data));
  }

  /** Writes a whole physical stripe, with its parity. */
  async writeWithParity(physical: number, data: Buffer): Promise<void> {
    const { geometry, set } = this;
    const writeUnit = (unit: number): Promise<void> =>
      set.write(geometry.addressOf(physical, unit * UNIT_BLOCKS), blockAt(data, unit * UNIT_BLOCKS, UNIT_BLOCKS));
    await all([
      ...range(geometry.dataUnits).map(writeUnit),
      set.write(geometry.rowAt(physical, geometry.parityDrive(physical)), this.parityOf(data)),
    ]);
  }

  parityOf(data: Buffer): Buffer {
    const parity = newBlocks(UNIT_BLOCKS);
    for (const unit of range(this.geometry.dataUnits)) xorInto(parity, blockAt(data, unit * UNIT_BLOCKS, UNIT_BLOCKS));
    return parity;
  }

  /** What one drive should hold, worked out from all the others. Undefined if one of them cannot be read. */
  async reconstruct({ drive, block }: Address, count: number): Promise<Buffer | undefined> {
    const result = newBlocks(count);
    const reads = this.geometry.drives
      .filter((other) => other !== drive)
      .map(async (other) => {
        const data = newBlocks(count);
        const isRead = await this.set.read({ drive: other, block }, data);
        xorInto(result, data);
        return isRead;
      });
    return (await all(reads)).every(Boolean) ? result : undefined;
  }

  /** Reads stored blocks of a stripe with parity, counted from the entry's first. */
  async readStored(entry: StripeEntry, from: number, into: Buffer, heals?: boolean): Promise<void> {
    const first = entry.offsetBlocks + from;
    const readPiece = async ({ start, count }: Run): Promise<void> => {
      const address = this.geometry.addressOf(entry.physical, start);
      const data = blockAt(into, start - first, count);
      const isGood = (block: Buffer, index: number): boolean =>
        blockHash(block) === entry.hashes[start - entry.offsetBlocks + index];
      const isRead = await this.set.read(address, data);
      const bad = range(count).filter((index) => !isRead || !isGood(blockAt(data, index), index));
      const rebuilt = bad.length > 0 ? await this.reconstruct(address, count) : undefined;
      for (const index of bad) {
        const place = { ...address, block: address.block + index };
        if (!rebuilt || !isGood(blockAt(rebuilt, index), index)) throw lost(place);
        blockAt(data, index).set(blockAt(rebuilt, index));
        await this.set.mend(place, blockAt(rebuilt, index), heals);
      }
    };
    await all(byUnit({ start: first, count: blocksIn(into) }).map(readPiece));
  }

  /**
   * Reads every copy of a run inside one unit, and returns the blocks as they should be. With `settles`, a block that
   * matches in no copy was being written at a crash, so the first copy stands and the entry is updated.
   */
  async reconcile(entry: StripeEntry, run: Run, { settles = false, heals = this.set.heals } = {}): Promise<Buffer> {
    const copies = this.geometry.copiesOf(entry, run.start);
    const found = await all(
      copies.map(async (copy) => {
        const data = newBlocks(run.count);
        return (await this.set.read(copy, data)) ? data : undefined;
      }),
    );
    const result = newBlocks(run.count);
    for (const index of range(run.count)) {
      const blocks = found.map((data) => data && blockAt(data, index));
      const places = copies.map(({ drive, block }) => ({ drive, block: block + index }));
      const matching = blocks.find((block) => block && blockHash(block) === entry.hashes[run.start + index]);
      const good = matching ?? (settles ? blocks.find(Boolean) : undefined);
      if (!good) throw lost(places[0]);
      entry.hashes[run.start + index] = blockHash(good);
      blockAt(result, index).set(good);
      for (const [copy, block] of blocks.entries()) {
        if (!block?.equals(good))
          await (settles ? this.set.write(places[copy], good) : this.set.mend(places[copy], good, heals));
      }
    }
    return result;
  }

  private async readMirrored(entry: StripeEntry, start: number, into: Buffer): Promise<void> {
    const [nearest] = this.set.byCost(this.geometry.copiesOf(entry, start));
    const isGood =
      nearest &&
      (await this.set.read(nearest, into)) &&
      hashesOf(into).every((hash, index) => hash === entry.hashes[start + index]);
    if (!isGood) into.set(await this.reconcile(entry, { start, count: blocksIn(into) }));
  }

  private async decompress(entry: StripeEntry): Promise<Buffer> {
    const stored = newBlocks(blocksFor(entry.compressedBytes));
    await this.readStored(entry, 0, stored);
    // The library allocates whatever length the first word claims.
    if (stored.readUInt32LE() === this.geometry.stripeBlocks * BLOCK_BYTES) {
      try {
        const whole = uncompressSync(stored.subarray(0, entry.compressedBytes));
        if (blocksIn(whole) === this.geometry.stripeBlocks) return whole;
      } catch {
        // Reported below.
      }
    }
    throw new Damage(`the compressed data in physical stripe ${entry.physical} cannot be unpacked`);
  }
}

function lost({ drive, block }: Address): Damage {
  return new Damage(`block ${block} of drive ${drive + 1} is bad, and the other drives cannot make it good`);
}
