/**
 * Reads and writes the blocks of a stripe. Every block that is read is checked, and a bad one is made good from the
 * rest. One that cannot be is lost, and costs no other block.
 */
import { uncompressSync } from 'lz4-napi';
import { all } from '../base/async.js';
import { setBits, setStretches } from '../base/bitmap.js';
import { BLOCK_BYTES, blockAt, blocksFor, blocksIn, isZero, newBlocks, type Run, range } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { Damage } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { lostBlock, silentDrive } from '../device/salvage.js';
import type { Address, DriveSet } from './drive-set.js';
import { type StripeEntry, StripeState, type TierGeometry, UNIT_BLOCKS } from './format.js';

/** Consecutive blocks, with undefined for each that could not be had. */
type Found = (Buffer | undefined)[];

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

export function after({ drive, block }: Address, blocks: number): Address {
  return { drive, block: block + blocks };
}

function matches(block: Buffer | undefined, hash: number): block is Buffer {
  return block !== undefined && (blockHash(block) === hash || !protections.isOn('stripe-hashes'));
}

function indexesOf({ start, count }: Run): number[] {
  return range(count).map((index) => start + index);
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

  presentBlocks(entry: StripeEntry): number[] {
    return this.presentRuns(entry).flatMap(indexesOf);
  }

  async read(stripe: number, entry: StripeEntry, from: number, into: Buffer): Promise<void> {
    const [lost] = await this.readWhatIsLeft(entry, from, into);
    if (lost === undefined) return;
    throw lostBlock(`block ${stripe * this.geometry.stripeBlocks + lost} is lost: no drive has a sound copy of it`);
  }

  async readWhole(entry: StripeEntry): Promise<{ data: Buffer; lost: number[] }> {
    const data = newBlocks(this.geometry.stripeBlocks);
    return { data, lost: await this.readWhatIsLeft(entry, 0, data) };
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

  /** What one drive holds, unchecked. */
  async find(address: Address, count: number, into = newBlocks(count)): Promise<Found> {
    const found: Found = range(count).map((index) => blockAt(into, index));
    if (await this.set.read(address, into)) return found;
    for (const index of range(count)) {
      if (!(await this.set.read(after(address, index), blockAt(into, index)))) found[index] = undefined;
    }
    return found;
  }

  /** What one drive should hold, worked out from all the others. */
  async reconstruct({ drive, block }: Address, count: number): Promise<Found> {
    const others = this.geometry.drives.filter((other) => other !== drive);
    const units = await all(others.map((other) => this.find({ drive: other, block }, count)));
    return range(count).map((row) => {
      const blocks = units.map((unit) => unit[row]);
      if (!blocks.every((found) => found !== undefined)) return undefined;
      for (const other of blocks.slice(1)) xorInto(blocks[0], other);
      return blocks[0];
    });
  }

  /** Reads stored blocks of a stripe with parity, counted from the entry's first. Returns those that are lost. */
  async readStored(entry: StripeEntry, from: number, into: Buffer, { heals = this.set.heals } = {}): Promise<number[]> {
    const first = entry.offsetBlocks + from;
    const lost: number[] = [];
    const readPiece = async ({ start, count }: Run): Promise<void> => {
      const address = this.geometry.addressOf(entry.physical, start);
      const data = blockAt(into, start - first, count);
      const hashes = entry.hashes.slice(start - entry.offsetBlocks);
      const found = await this.find(address, count, data);
      const bad = range(count).filter((index) => !matches(found[index], hashes[index]));
      const rebuilt = bad.length > 0 ? await this.reconstruct(address, count) : [];
      for (const index of bad) {
        const good = rebuilt[index];
        if (matches(good, hashes[index])) {
          blockAt(data, index).set(good);
          await this.set.mend(after(address, index), good, heals);
        } else lost.push(start - entry.offsetBlocks + index);
      }
    };
    await all(byUnit({ start: first, count: blocksIn(into) }).map(readPiece));
    return lost;
  }

  /** Reads every copy of a mirror's run inside one unit, and mends the bad ones. Returns the blocks that are lost. */
  async reconcile(entry: StripeEntry, run: Run, into: Buffer, { heals = this.set.heals } = {}): Promise<number[]> {
    const lost: number[] = [];
    for (const { index, places, blocks } of await this.findCopies(entry, run)) {
      const good = blocks.find((block) => matches(block, entry.hashes[index]));
      blockAt(into, index - run.start).set(good ?? likeliest(blocks) ?? newBlocks());
      if (!good) lost.push(index);
      for (const [copy, block] of blocks.entries()) {
        if (good && !block?.equals(good)) await this.set.mend(places[copy], good, heals);
      }
    }
    return lost;
  }

  /** The same after a crash: a block that matches in no copy was written after its hash, so a copy of it stands. */
  async settle(entry: StripeEntry, run: Run): Promise<void> {
    for (const { index, places, blocks } of await this.findCopies(entry, run)) {
      const good = blocks.find((block) => matches(block, entry.hashes[index])) ?? likeliest(blocks);
      if (good) entry.hashes[index] = blockHash(good);
      else await this.expectDrivesToAnswer();
      for (const [copy, block] of blocks.entries()) {
        if (good && !block && this.set.isReadable(places[copy].drive)) this.set.stats.badBlocks++;
        if (good && !block?.equals(good)) await this.set.write(places[copy], good);
      }
    }
  }

  /** Comes before a block is given up for good, since a drive that has only dropped out still has it. */
  async expectDrivesToAnswer(drives = this.geometry.drives): Promise<void> {
    const { geometry, set } = this;
    for (const drive of drives.filter((each) => set.isReadable(each))) {
      const probes = [{ drive, block: 0 }, geometry.rowAt(geometry.physicalStripes - 1, drive)];
      const answers = await all(probes.map((probe) => set.read(probe, newBlocks())));
      if (!answers.includes(true) && protections.isOn('silent-drive-loses-nothing'))
        throw silentDrive(`drive ${drive + 1}`);
    }
  }

  /** Returns the blocks that are lost, counted from the stripe's first. */
  private async readWhatIsLeft(entry: StripeEntry, from: number, into: Buffer): Promise<number[]> {
    const runs = this.presentRuns(entry, from, from + blocksIn(into));
    if (runs[0]?.count !== blocksIn(into)) into.fill(0);
    if (runs.length === 0) return [];
    const part = ({ start, count }: Run): Buffer => blockAt(into, start - from, count);
    if (entry.state === StripeState.Raid5)
      return (await all(runs.map((run) => this.readStored(entry, run.start, part(run))))).flat();
    if (entry.state === StripeState.Raid1)
      return (await all(runs.flatMap(byUnit).map((run) => this.readMirrored(entry, run, part(run))))).flat();
    const whole = entry.state === StripeState.Compressed ? await this.decompress(entry) : undefined;
    if (!whole) return runs.flatMap(indexesOf);
    for (const run of runs) part(run).set(blockAt(whole, run.start, run.count));
    return [];
  }

  private async findCopies(entry: StripeEntry, run: Run) {
    const copies = this.geometry.copiesOf(entry, run.start);
    const found = await all(copies.map((copy) => this.find(copy, run.count)));
    return range(run.count).map((row) => ({
      index: run.start + row,
      places: copies.map((copy) => after(copy, row)),
      blocks: found.map((unit) => unit[row]),
    }));
  }

  private async readMirrored(entry: StripeEntry, run: Run, into: Buffer): Promise<number[]> {
    const [nearest] = this.set.byCost(this.geometry.copiesOf(entry, run.start));
    const isRead = nearest !== undefined && (await this.set.read(nearest, into));
    const isGood =
      isRead && range(run.count).every((row) => matches(blockAt(into, row), entry.hashes[run.start + row]));
    return isGood ? [] : this.reconcile(entry, run, into);
  }

  /** Undefined if a stored block is lost, which takes the whole stripe with it. */
  private async decompress(entry: StripeEntry): Promise<Buffer | undefined> {
    const stored = newBlocks(blocksFor(entry.compressedBytes));
    const lost = await this.readStored(entry, 0, stored);
    if (lost.length > 0) return undefined;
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

/** Among copies that no hash vouches for. Zeros are what a rescue copy leaves for a bad sector. */
function likeliest(blocks: Found): Buffer | undefined {
  return blocks.find((block) => block && !isZero(block)) ?? blocks.find((block) => block !== undefined);
}
