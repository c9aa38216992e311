/** Maps logical stripes to physical ones, and hands out free physical stripes. A remap and its accounting are one change. */
import { SharedRounds, Signal } from '../base/async.js';
import { isZero, newBlocks, overlaps, type Run, range, runsOf } from '../base/blocks.js';
import { Damage, ignore, invariant } from '../base/errors.js';
import { KeyedLocks } from '../base/locks.js';
import type { Plain, View } from '../base/struct.js';
import type { DriveSet } from './drive-set.js';
import {
  HEADER_PAGE,
  MapHeader,
  type StripeEntry,
  StripeState,
  type TierGeometry,
  UNIT_BLOCKS,
  USAGES_PER_PAGE,
} from './format.js';
import type { PageStore } from './page-store.js';

const COUNTERS = [undefined, 'raid1Stripes', 'raid5Stripes', 'compressedStripes'] as const;

export function countStripe(header: Plain<typeof MapHeader>, state: StripeState, change: number): void {
  const counter = COUNTERS[state];
  if (counter) header[counter] = Math.max(0, header[counter] + change);
}

export class StripeMap {
  readonly header: View<typeof MapHeader>;
  /** Raised when a reservation ends or stripes become free. */
  readonly spaceChanged = new Signal();
  /** Free in the map, but being written. */
  private readonly reserved = new Set<number>();
  /** Free in the map, but a crash would bring back an entry that uses them. */
  private readonly retired = new Set<number>();
  private readonly commits = new SharedRounds(() => this.commitOnce());
  /** Shared by remaps, and exclusive during a recount. */
  private readonly accounts = new KeyedLocks();
  private cursor = 0;
  /** Checksums have changed that no commit has been asked for. */
  hasUnsavedHashes = false;

  constructor(
    readonly pages: PageStore,
    readonly geometry: TierGeometry,
    private readonly set: DriveSet,
  ) {
    this.header = MapHeader.at(pages.header);
    pages.substituteFor = (page) => (page < geometry.firstEntryPage ? this.remakeUsages(page) : this.loseEntries());
  }

  get availableStripes(): number {
    return this.geometry.physicalStripes - this.header.usedPhysical - this.reserved.size - this.retired.size;
  }

  get retiredStripes(): number {
    return this.retired.size;
  }

  get reservedStripes(): number {
    return this.reserved.size;
  }

  isReserved(physical: number): boolean {
    return this.reserved.has(physical);
  }

  /** A copy of the entry. */
  get(stripe: number): Promise<StripeEntry> {
    const page = this.entryPage(stripe);
    return this.pages.view([page], (get) => this.decode(get(page), stripe));
  }

  /** The stripes in a range that are in use or lost, with their entries. */
  async *entries(from = 0, to = this.geometry.logicalStripes): AsyncGenerator<[number, StripeEntry]> {
    const { entriesPerPage, logicalStripes } = this.geometry;
    for (let stripe = from; stripe < Math.min(to, logicalStripes); stripe++) {
      if (!this.pages.wasWritten(this.entryPage(stripe))) stripe += entriesPerPage - 1 - (stripe % entriesPerPage);
      else {
        const entry = await this.get(stripe);
        if (entry.state !== StripeState.Invalid || !isZero(entry.present)) yield [stripe, entry];
      }
    }
  }

  /** The caller holds the stripes' locks, and has written the data that the entries describe. */
  put(...updates: [number, StripeEntry][]): Promise<void> {
    return this.accounts.shared(0, () => this.remap(updates));
  }

  /** The same for an open mirror that was written in place. It is not among the changes that `commitPlaces` covers. */
  putHashes(stripe: number, entry: StripeEntry): Promise<void> {
    const page = this.entryPage(stripe);
    const store = (get: (page: number) => Buffer): void => {
      this.encode(get(page), stripe, entry);
      this.hasUnsavedHashes = true;
    };
    return this.pages.change([page], store, () => this.commit());
  }

  withoutRemaps<T>(work: () => Promise<T>): Promise<T> {
    return this.accounts.exclusive(0, work);
  }

  /** Writes down the loss of each entry page that was found to be lost. */
  async giveUpLostEntries(): Promise<void> {
    for (const page of [...this.pages.lost]) await this.change([page], ignore);
  }

  /** The blocks that the entries use in each of some physical stripes. */
  async claimedBlocks(physicals: Run): Promise<Uint16Array> {
    const used = new Uint16Array(physicals.count);
    for await (const [, entry] of this.entries()) {
      for (const { physical, blocks } of this.geometry.claimsOf(entry)) {
        if (overlaps(physicals, physical, 1)) used[physical - physicals.start] += blocks;
      }
    }
    return used;
  }

  /** Each page that is written, as it would stand in the map of larger drives. The directory is left to be made. */
  async *pagesFor(grown: TierGeometry): AsyncGenerator<[number, Buffer]> {
    const { geometry, pages } = this;
    for (const page of pages.writtenPages()) {
      const data = await pages.view([page], (get) => Buffer.from(get(page)));
      if (page === HEADER_PAGE) {
        MapHeader.at(data).isInUse = false;
        yield [page, data];
      } else if (page >= geometry.firstEntryPage) yield [page - geometry.firstEntryPage + grown.firstEntryPage, data];
      else if (page >= geometry.firstUsagePage) yield [page - geometry.firstUsagePage + grown.firstUsagePage, data];
    }
  }

  changeHeader(values: Partial<Plain<typeof MapHeader>>): Promise<void> {
    return this.change([HEADER_PAGE], () => Object.assign(this.header, values));
  }

  /** The blocks in use in each physical stripe of one page, from `first` on. */
  usagesFrom(first: number): Promise<number[]> {
    const page = this.usagePage(first);
    const count = Math.min(USAGES_PER_PAGE - (first % USAGES_PER_PAGE), this.geometry.physicalStripes - first);
    return this.pages.view([page], (get) => range(count).map((index) => usageIn(get(page), first + index)));
  }

  usageOf(physical: number): Promise<number> {
    const page = this.usagePage(physical);
    return this.pages.view([page], (get) => usageIn(get(page), physical));
  }

  setUsage(physical: number, blocks: number): Promise<void> {
    const page = this.usagePage(physical);
    return this.change([page], (get) => this.storeUsage(get(page), physical, blocks));
  }

  /** Reserves the next free stripe that `isWanted`, while more than `floor` are free. */
  async reserve(floor: number, isWanted = (_physical: number): boolean => true): Promise<number | undefined> {
    const { physicalStripes } = this.geometry;
    const isSuitable = (physical: number): boolean =>
      !this.reserved.has(physical) && !this.retired.has(physical) && isWanted(physical);
    let from = this.cursor;
    for (let looked = 0; looked < physicalStripes && this.availableStripes > floor; ) {
      const first = from;
      const end = Math.min(physicalStripes, first - (first % USAGES_PER_PAGE) + USAGES_PER_PAGE);
      const page = this.usagePage(first);
      const found = await this.pages.view([page], (get) => {
        for (let physical = first; physical < end && this.availableStripes > floor; physical++) {
          if (usageIn(get(page), physical) > 0 || !isSuitable(physical)) continue;
          this.reserved.add(physical);
          this.cursor = (physical + 1) % physicalStripes;
          return physical;
        }
        return undefined;
      });
      if (found !== undefined) return found;
      looked += end - first;
      from = end % physicalStripes;
    }
    return undefined;
  }

  /**
   * Reserves a stripe that can mirror `first`. The log is on two neighbouring drives, so copies that lie further apart
   * than that can always be read without taking a head off it.
   */
  async reserveMirror(floor: number, first: number): Promise<number | undefined> {
    const { geometry, cursor } = this;
    const apart = (drives: number): Promise<number | undefined> =>
      this.reserve(floor, (physical) => geometry.drivesBetween(first, physical) >= drives);
    const mirror = (geometry.driveCount > 3 ? await apart(2) : undefined) ?? (await apart(1));
    // The stripes that were passed over come next, which keeps the mirrors close together.
    this.cursor = cursor;
    return mirror;
  }

  unreserve(physical: number): void {
    this.reserved.delete(physical);
    this.spaceChanged.raise();
  }

  /** Makes every change so far durable, after the data that it describes. */
  commit(): Promise<void> {
    if (this.hasUnsavedHashes) this.commits.noteChange();
    return this.commits.cover();
  }

  /** The same, unless only the checksums of open mirrors have changed. */
  commitPlaces(): Promise<void> {
    return this.commits.cover();
  }

  private async remap(updates: [number, StripeEntry][]): Promise<void> {
    const { geometry, header } = this;
    const befores: StripeEntry[] = [];
    for (const [stripe, entry] of updates) {
      invariant(geometry.isSound(entry), "a stripe's entry is a possible one");
      befores.push(await this.get(stripe));
    }
    const usageChanges = this.usageChanges(
      befores,
      updates.map(([, entry]) => entry),
    );
    const pages = [
      ...updates.map(([stripe]) => this.entryPage(stripe)),
      ...usageChanges.map(([physical]) => this.usagePage(physical)),
    ];
    await this.change(pages, (get) => {
      for (const [physical, change] of usageChanges) {
        const isFree = usageIn(get(this.usagePage(physical)), physical) === 0 && !this.retired.has(physical);
        invariant(
          change < 0 || isFree,
          'a stripe moves only to physical stripes that no entry uses, even after a crash',
        );
      }
      for (const [index, [stripe, entry]] of updates.entries()) {
        this.encode(get(this.entryPage(stripe)), stripe, entry);
        countStripe(header, befores[index].state, -1);
        countStripe(header, entry.state, 1);
      }
      for (const [physical, change] of usageChanges) {
        const page = get(this.usagePage(physical));
        this.storeUsage(page, physical, Math.max(0, usageIn(page, physical) + change));
      }
    });
  }

  /** Each physical stripe whose usage changes, and by how many blocks. */
  private usageChanges(befores: StripeEntry[], afters: StripeEntry[]): [number, number][] {
    const changes = new Map<number, number>();
    const add = (entries: StripeEntry[], sign: number): void => {
      for (const { physical, blocks } of entries.flatMap((entry) => this.geometry.claimsOf(entry)))
        changes.set(physical, (changes.get(physical) ?? 0) + sign * blocks);
    };
    add(befores, -1);
    add(afters, 1);
    return [...changes].filter(([, change]) => change !== 0);
  }

  /** A remap that touches these stripes needs this page, so none comes between. */
  private async remakeUsages(page: number): Promise<Buffer> {
    const start = (page - this.geometry.firstUsagePage) * USAGES_PER_PAGE;
    const data = newBlocks();
    for (const [index, blocks] of (await this.claimedBlocks({ start, count: USAGES_PER_PAGE })).entries())
      data.writeUInt16LE(blocks, 2 * index);
    return data;
  }

  private async loseEntries(): Promise<Buffer> {
    const data = newBlocks();
    for (const index of range(this.geometry.entriesPerPage)) this.encode(data, index, this.geometry.lostEntry());
    return data;
  }

  private change(pages: number[], work: (get: (page: number) => Buffer) => void): Promise<void> {
    const noted = (get: (page: number) => Buffer): void => {
      work(get);
      this.commits.noteChange();
    };
    return this.pages.change([...new Set(pages)], noted, () => this.commit());
  }

  private async commitOnce(): Promise<void> {
    let freed: number[] = [];
    const taken = (): void => {
      freed = [...this.retired];
      this.hasUnsavedHashes = false;
    };
    await this.pages.commit(taken, () => this.set.sync());
    for (const { start, count } of runsOf(freed)) {
      for (const drive of this.geometry.drives)
        await this.set.discard(this.geometry.rowAt(start, drive), count * UNIT_BLOCKS);
    }
    for (const physical of freed) this.retired.delete(physical);
    this.spaceChanged.raise();
  }

  private storeUsage(page: Buffer, physical: number, blocks: number): void {
    const change = Number(blocks > 0) - Number(usageIn(page, physical) > 0);
    page.writeUInt16LE(blocks, 2 * (physical % USAGES_PER_PAGE));
    this.header.usedPhysical = Math.max(0, this.header.usedPhysical + change);
    if (change < 0) this.retired.add(physical);
    if (change > 0) this.retired.delete(physical);
    this.reserved.delete(physical);
  }

  private encode(page: Buffer, stripe: number, entry: StripeEntry): void {
    page.set(this.geometry.entry.encode(entry), this.entryOffset(stripe));
  }

  private decode(page: Buffer, stripe: number): StripeEntry {
    const entry = this.geometry.entry.decode(page, this.entryOffset(stripe));
    if (!this.geometry.isSound(entry)) throw new Damage(`the map's entry for stripe ${stripe} is impossible`);
    entry.present = Buffer.from(entry.present);
    return entry;
  }

  private entryPage(stripe: number): number {
    return this.geometry.firstEntryPage + Math.floor(stripe / this.geometry.entriesPerPage);
  }

  private entryOffset(stripe: number): number {
    return (stripe % this.geometry.entriesPerPage) * this.geometry.entry.sizeBytes;
  }

  private usagePage(physical: number): number {
    return this.geometry.firstUsagePage + Math.floor(physical / USAGES_PER_PAGE);
  }
}

function usageIn(page: Buffer, physical: number): number {
  return page.readUInt16LE(2 * (physical % USAGES_PER_PAGE));
}
