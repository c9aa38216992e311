/**
 * The map's pages: cached, checksummed, and changed atomically. A commit writes the changed pages to a shadow, syncs,
 * and then writes them in place. Opening replays a whole shadow and ignores a torn one.
 * A directory says which pages were ever written, so a huge map needs no formatting.
 *
 * | no drive has a sound copy of | done                                                               |
 * |------------------------------|--------------------------------------------------------------------|
 * | a page that the shadow holds | the replay writes it again                                         |
 * | the shadow, or the header    | the map is counted again                                           |
 * | a directory page             | it is made again, by looking at each page that it covers           |
 * | a usage page                 | it is made again, from the entries                                 |
 * | an entry page                | its stripes are lost; that is written down once one of them changes |
 */
import { Mutex } from 'async-mutex';
import { all } from '../base/async.js';
import { setBit, testBit } from '../base/bitmap.js';
import { blockAt, newBlocks, range } from '../base/blocks.js';
import { invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { BlockDevice } from '../device/block-device.js';
import { HEADER_PAGE, MAX_COMMIT_PAGES, MapHeader, PAGE_BYTES, type TierGeometry } from './format.js';
import { StoredPages } from './stored-pages.js';

const CACHE_PAGES = 4096;
const BITS_PER_PAGE = 8 * PAGE_BYTES;
/** The entry pages that lead to the superblock, the first inodes and the root. Every shadow has a copy of them. */
const VITAL_PAGES = 8;

export class PageStore {
  isHeaderLost = false;
  isShadowLost = false;
  /** The pages that were made again, from what the rest of the map says. */
  readonly remade = new Set<number>();
  /** The entry pages that are lost, and for which the drives hold no substitute yet. */
  readonly lost = new Set<number>();
  /** Makes what stands in for a usage page or an entry page. */
  substituteFor: (page: number) => Promise<Buffer> = async () => newBlocks();
  /** The header and the directory, which are always in memory. */
  private readonly fixed = new Map<number, Buffer>();
  private readonly cache = new Map<number, Buffer>();
  private readonly loading = new Map<number, Promise<void>>();
  private dirty = new Set<number>();
  private committing = new Set<number>();
  /** Nothing can remake an entry page, so the shadow's unused room holds second copies of these. */
  private spares: number[];
  private readonly committer = new Mutex();

  private constructor(
    private readonly stored: StoredPages,
    private readonly geometry: TierGeometry,
  ) {
    const vital = range(VITAL_PAGES).map((index) => geometry.firstEntryPage + index);
    this.spares = vital.filter((page) => page < geometry.mapBlocks);
  }

  /** `pages` holds the contents of every page that is not empty. */
  static async format(
    device: BlockDevice,
    geometry: TierGeometry,
    seed: number,
    pages: AsyncIterable<[number, Buffer]> | [] = [],
  ): Promise<void> {
    const store = new PageStore(new StoredPages(device, geometry, seed), geometry);
    for (let page = HEADER_PAGE; page < geometry.firstUsagePage; page++) store.fixed.set(page, newBlocks());
    for await (const [page, data] of pages) {
      if (store.fixed.has(page)) store.fixed.set(page, data);
      else {
        store.markWritten(page);
        await store.stored.write(page, data);
      }
    }
    await device.write(0, newBlocks());
    for (const [page, data] of store.fixed) await store.stored.write(page, data);
  }

  /** `expectDrivesToAnswer` throws if a page that cannot be read may not be lost at all. */
  static async open(
    device: BlockDevice,
    geometry: TierGeometry,
    seed: number,
    expectDrivesToAnswer?: () => Promise<void>,
  ): Promise<PageStore> {
    const stored = new StoredPages(device, geometry, seed, expectDrivesToAnswer);
    const store = new PageStore(stored, geometry);
    store.isShadowLost = (await stored.replayShadow()) === 'lost';
    await store.loadHeader();
    for (let page = HEADER_PAGE + 1; page < geometry.firstUsagePage; page++)
      store.fixed.set(page, (await stored.read(page)) ?? (await store.remakeDirectory(page)));
    await store.loadSpares();
    return store;
  }

  get header(): Buffer {
    return this.fixed.get(HEADER_PAGE) as Buffer;
  }

  wasWritten(page: number): boolean {
    if (this.fixed.has(page)) return true;
    const { directory, bit } = this.directoryBit(page);
    return testBit(this.fixed.get(directory) as Buffer, bit);
  }

  *writtenPages(from = HEADER_PAGE): Generator<number> {
    for (let page = from; page < this.geometry.mapBlocks; page++) if (this.wasWritten(page)) yield page;
  }

  /** Runs `work` once all the pages are in memory together. */
  async view<T>(pages: readonly number[], work: (get: (page: number) => Buffer) => T): Promise<T> {
    for (;;) {
      const missing = pages.filter((page) => !this.inMemory(page));
      if (missing.length === 0) return work((page) => this.inMemory(page) as Buffer);
      this.evict(pages);
      await all(missing.map((page) => this.load(page)));
    }
  }

  /** What `work` does to these pages and the header reaches the drives whole or not at all. */
  async change(
    pages: readonly number[],
    work: (get: (page: number) => Buffer) => void,
    commit: () => Promise<void>,
  ): Promise<void> {
    const tryChange = (get: (page: number) => Buffer): boolean => {
      if (this.dirty.size + 2 * pages.length + 1 > MAX_COMMIT_PAGES) return false;
      work(get);
      for (const page of [HEADER_PAGE, ...pages]) {
        if (!this.wasWritten(page)) this.dirty.add(this.markWritten(page));
        this.dirty.add(page);
        this.lost.delete(page);
      }
      return true;
    };
    while (!(await this.view(pages, tryChange))) await commit();
  }

  /**
   * `taken` is called at the instant whose changes this commit holds. `syncAll` must sync every drive: the data that
   * the pages describe comes first, and so do the last commit's pages, before their shadow is overwritten.
   */
  commit(taken: () => void, syncAll: () => Promise<void>): Promise<void> {
    return this.committer.runExclusive(async () => {
      const { changed, pages, shadow } = this.takeChanges();
      taken();
      if (protections.isOn('data-before-map')) await syncAll();
      if (changed.length === 0) return;
      await this.stored.writeShadow(pages, shadow);
      for (const [index, page] of changed.entries()) await this.stored.write(page, blockAt(shadow, 1 + index));
      this.committing = new Set();
    });
  }

  betweenCommits(work: () => Promise<void>): Promise<void> {
    return this.committer.runExclusive(work);
  }

  /** For the last commit before an unmount. */
  async spareAsManyAsFit(): Promise<void> {
    this.spares = [];
    for (const page of this.writtenPages(this.geometry.firstEntryPage)) {
      if (this.spares.length < MAX_COMMIT_PAGES) this.spares.push(page);
    }
    await this.loadSpares();
  }

  /** Reads every page from the drives, which mends a bad copy. With none left, the one in memory is written. */
  async verify(): Promise<void> {
    for (const page of this.writtenPages()) {
      const isSound = await this.committer.runExclusive(async () => {
        if (this.dirty.has(page) || this.lost.has(page) || (await this.stored.read(page))) return true;
        const copy = this.inMemory(page);
        if (!copy || this.dirty.has(page)) return copy !== undefined;
        await this.rewrite(page, Buffer.from(copy));
        return true;
      });
      if (!isSound) await this.view([page], () => {});
    }
  }

  private inMemory(page: number): Buffer | undefined {
    return this.fixed.get(page) ?? this.cache.get(page);
  }

  /** Copies the changed pages, and then the spares, to a shadow that has room for its header. */
  private takeChanges(): { changed: number[]; pages: number[]; shadow: Buffer } {
    invariant(this.dirty.size <= MAX_COMMIT_PAGES, 'a commit of the map fits in its shadow');
    const header = MapHeader.at(this.header);
    if (this.dirty.has(HEADER_PAGE) && header.commits > 0) header.commits++;
    const changed = [...this.dirty].sort((a, b) => a - b);
    const isSpare = (page: number): boolean =>
      this.cache.has(page) && this.wasWritten(page) && !this.dirty.has(page) && !this.lost.has(page);
    const spares = protections.isOn('spare-map-pages') ? this.spares.filter(isSpare) : [];
    const pages = [...changed, ...spares].slice(0, MAX_COMMIT_PAGES);
    const shadow = newBlocks(1 + pages.length);
    for (const [index, page] of pages.entries()) blockAt(shadow, 1 + index).set(this.inMemory(page) as Buffer);
    this.committing = this.dirty;
    this.dirty = new Set();
    return { changed, pages, shadow };
  }

  private async loadHeader(): Promise<void> {
    const header = await this.stored.read(HEADER_PAGE);
    this.fixed.set(HEADER_PAGE, header ?? newBlocks());
    this.isHeaderLost = header === undefined;
    if (this.isHeaderLost) this.remade.add(HEADER_PAGE);
  }

  /** Nothing else may be using the pages. */
  private async loadSpares(): Promise<void> {
    for (const page of this.spares) {
      const data = this.wasWritten(page) && !this.cache.has(page) ? await this.stored.read(page) : undefined;
      if (data) this.cache.set(page, data);
    }
  }

  /** A page that was never written cannot bear its seal. One that cannot be read may have been written. */
  private async remakeDirectory(directory: number): Promise<Buffer> {
    const { firstUsagePage, mapBlocks } = this.geometry;
    const first = firstUsagePage + (directory - HEADER_PAGE - 1) * BITS_PER_PAGE;
    const bits = newBlocks();
    for (let page = first; page < Math.min(first + BITS_PER_PAGE, mapBlocks); page++)
      setBit(bits, page - first, await this.stored.mayHold(page));
    await this.rewrite(directory, bits);
    return bits;
  }

  /** Only for contents that the last commit would have left there. */
  private async rewrite(page: number, data: Buffer): Promise<void> {
    this.remade.add(page);
    await this.stored.write(page, data);
  }

  private load(page: number): Promise<void> {
    const underWay = this.loading.get(page);
    if (underWay) return underWay;
    const load = this.fetch(page)
      .then((data) => void this.cache.set(page, data))
      .finally(() => this.loading.delete(page));
    this.loading.set(page, load);
    return load;
  }

  private async fetch(page: number): Promise<Buffer> {
    if (!this.wasWritten(page)) return newBlocks();
    const data = await this.stored.read(page);
    this.lost.delete(page);
    if (data) return data;
    const substitute = await this.substituteFor(page);
    if (page >= this.geometry.firstEntryPage) this.lost.add(page);
    else await this.rewrite(page, substitute);
    return substitute;
  }

  private evict(wanted: readonly number[]): void {
    if (this.cache.size < CACHE_PAGES) return;
    for (const page of [...this.cache.keys()].slice(0, CACHE_PAGES / 4)) {
      const isChanged = this.dirty.has(page) || this.committing.has(page);
      if (!isChanged && !wanted.includes(page) && !this.spares.includes(page)) this.cache.delete(page);
    }
  }

  private directoryBit(page: number): { directory: number; bit: number } {
    const index = page - this.geometry.firstUsagePage;
    return { directory: HEADER_PAGE + 1 + Math.floor(index / BITS_PER_PAGE), bit: index % BITS_PER_PAGE };
  }

  /** Returns the directory page that changed. */
  private markWritten(page: number): number {
    const { directory, bit } = this.directoryBit(page);
    setBit(this.fixed.get(directory) as Buffer, bit);
    return directory;
  }
}
