/** The shape of the stripes, and the bytes of their map. docs/format.md describes them. */
import { BLOCK_BYTES, clamp, range } from '../base/blocks.js';
import { crc32c } from '../base/crc.js';
import { array, bytes, flag, type Plain, struct, u8, u16, u32, u64 } from '../base/struct.js';
import type { Address } from './drive-set.js';

export type RaidKind = 'raid1' | 'tiered';
export const MAX_DRIVES = 16;
export const UNIT_BLOCKS = 16;

export enum StripeState {
  Invalid,
  Raid1,
  Raid5,
  Compressed,
}

function entryStruct(stripeBlocks: number) {
  const hashesAt = 20 + stripeBlocks / 8;
  return struct(hashesAt + 4 * stripeBlocks, {
    state: u8(0),
    /** A mirrored stripe that may be written in place, so that after a crash its checksums can be behind its data. */
    isOpen: flag(1),
    isIncompressible: flag(2),
    /** Where a compressed stripe starts in its physical one. */
    offsetBlocks: u8(3),
    /** The crash count when it was opened. */
    openedInEra: u16(4),
    writtenInAge: u16(6),
    physical: u32(8),
    mirror: u32(12),
    compressedBytes: u32(16),
    /** A block whose bit is clear was never written or was discarded, and reads as zeros. */
    present: bytes(20, stripeBlocks / 8),
    /** Of the blocks as they are stored. */
    hashes: array(u32(hashesAt), 4, stripeBlocks),
  });
}

export type StripeEntry = Plain<ReturnType<typeof entryStruct>>;

/** In the place of a block's hash: the block was lost, and zeros stand in its place. */
export const LOST_HASH = 0;

export const MapHeader = struct(40, {
  isInUse: flag(0),
  /** Counts crashes. */
  era: u16(2),
  /** Counts ageings. */
  age: u16(4),
  usedPhysical: u32(8),
  raid1Stripes: u32(12),
  raid5Stripes: u32(16),
  compressedStripes: u32(20),
  agedAtSec: u64(24),
  /** Shows which of two drives has the older map. Counting starts when the map is first opened. */
  commits: u64(32),
});

export const PAGE_BYTES = BLOCK_BYTES - 4;
export const USAGES_PER_PAGE = PAGE_BYTES / 2;
export const MAX_COMMIT_PAGES = 500;
/** The map starts with the shadow of its last commit, and its pages follow. */
export const HEADER_PAGE = 1 + MAX_COMMIT_PAGES;

export const Shadow = struct(BLOCK_BYTES, {
  count: u32(0),
  pages: array(u32(4), 8, MAX_COMMIT_PAGES),
  crcs: array(u32(8), 8, MAX_COMMIT_PAGES),
});

export function pageSeedOf(page: number, seed: number): number {
  return crc32c(new Uint8Array(Uint32Array.of(page).buffer), seed);
}

export class TierGeometry {
  readonly dataUnits: number;
  readonly stripeBlocks: number;
  readonly physicalStripes: number;
  /** Free stripes that keep migration off the write path. */
  readonly poolStripes: number;
  readonly logicalStripes: number;
  readonly entry: ReturnType<typeof entryStruct>;
  readonly entriesPerPage: number;
  readonly firstUsagePage: number;
  readonly firstEntryPage: number;
  readonly mapBlocks: number;

  /** `start` and `blocksPerDrive` give the stripes' region, which is the same on every drive. */
  constructor(
    readonly kind: RaidKind,
    readonly driveCount: number,
    readonly start: number,
    blocksPerDrive: number,
  ) {
    this.dataUnits = kind === 'raid1' ? 1 : driveCount - 1;
    this.stripeBlocks = this.dataUnits * UNIT_BLOCKS;
    this.physicalStripes = Math.floor(blocksPerDrive / UNIT_BLOCKS);
    this.poolStripes = clamp(Math.floor(this.physicalStripes / 64), 8, 512);
    // A mirrored stripe takes two physical ones, so holding back an eighth lets mirrors fill a quarter of the space.
    this.logicalStripes = Math.floor((this.physicalStripes - this.poolStripes) * (kind === 'raid1' ? 1 : 7 / 8));
    this.entry = entryStruct(this.stripeBlocks);
    this.entriesPerPage = Math.floor(PAGE_BYTES / this.entry.sizeBytes);
    const usagePages = Math.ceil(this.physicalStripes / USAGES_PER_PAGE);
    const entryPages = Math.ceil(this.logicalStripes / this.entriesPerPage);
    this.firstUsagePage = HEADER_PAGE + 1 + Math.ceil((usagePages + entryPages) / (8 * PAGE_BYTES));
    this.firstEntryPage = this.firstUsagePage + usagePages;
    this.mapBlocks = this.firstEntryPage + entryPages;
  }

  get blockCount(): number {
    return this.logicalStripes * this.stripeBlocks;
  }

  get drives(): number[] {
    return range(this.driveCount);
  }

  /** The log and the map lie on different drives, so that the one does not pull the heads away from the other. */
  get logDrives(): number[] {
    return this.kind === 'raid1' ? this.drives : this.drives.slice(0, 2);
  }

  get mapDrives(): number[] {
    return this.kind === 'raid1' ? this.drives : this.drives.slice(-2);
  }

  /** Left-symmetric: parity moves one drive left with each stripe, and the data starts on the drive after it. */
  parityDrive(physical: number): number {
    return this.driveCount - 1 - (physical % this.driveCount);
  }

  /** How far apart, round the ring of drives, the same block of two physical stripes lies. */
  drivesBetween(physical: number, other: number): number {
    const distance = Math.abs(physical - other) % this.driveCount;
    return Math.min(distance, this.driveCount - distance);
  }

  rowAt(physical: number, drive: number, row = 0): Address {
    return { drive, block: this.start + physical * UNIT_BLOCKS + row };
  }

  addressOf(physical: number, index: number): Address {
    const drive = (this.parityDrive(physical) + 1 + Math.floor(index / UNIT_BLOCKS)) % this.driveCount;
    return this.rowAt(physical, drive, index % UNIT_BLOCKS);
  }

  /** The two physical stripes of a declustered mirror have their parity on different drives, so each copy does too. */
  copiesOf(entry: StripeEntry, index: number): Address[] {
    if (this.kind === 'raid1') return this.drives.map((drive) => this.rowAt(entry.physical, drive, index));
    return [this.addressOf(entry.physical, index), this.addressOf(entry.mirror, index)];
  }

  /** The physical stripes that an entry uses, and how many blocks of each. */
  claimsOf(entry: StripeEntry): { physical: number; blocks: number }[] {
    const { state, physical, mirror, compressedBytes } = entry;
    if (state === StripeState.Invalid) return [];
    const blocks = state === StripeState.Compressed ? Math.ceil(compressedBytes / BLOCK_BYTES) : this.stripeBlocks;
    const isDeclustered = state === StripeState.Raid1 && this.kind === 'tiered';
    return (isDeclustered ? [physical, mirror] : [physical]).map((used) => ({ physical: used, blocks }));
  }

  isSound(entry: StripeEntry): boolean {
    const fits = ({ physical, blocks }: { physical: number; blocks: number }): boolean =>
      physical < this.physicalStripes && blocks > 0 && entry.offsetBlocks + blocks <= this.stripeBlocks;
    return (
      entry.state <= (this.kind === 'raid1' ? StripeState.Raid1 : StripeState.Compressed) &&
      this.claimsOf(entry).every(fits)
    );
  }

  /** For a stripe whose entry is lost: it has every block, and no place where one could be read. */
  lostEntry(): StripeEntry {
    return this.newEntry({ present: Buffer.alloc(this.stripeBlocks / 8, 0xff) });
  }

  newEntry(values: Partial<StripeEntry> = {}): StripeEntry {
    return this.entry.decode(this.entry.encode(values));
  }
}
