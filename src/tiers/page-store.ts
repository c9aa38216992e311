/**
 * The map's pages: cached, checksummed, and changed atomically. A commit writes the changed pages to a shadow, syncs,
 * and then writes them in place. Opening replays a whole shadow and ignores a torn one.
 * A directory says which pages were ever written, so a huge map needs no formatting.
 */
import { Mutex } from 'async-mutex';
import { all } from '../base/async.js';
import { setBit, testBit } from '../base/bitmap.js';
import { BLOCK_BYTES, blockAt, newBlocks, range } from '../base/blocks.js';
import { crc32c, isSealed, seal } from '../base/crc.js';
import { Damage } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { array, struct, u32 } from '../base/struct.js';
import { type BlockDevice, readAccepted } from '../device/block-device.js';
import { HEADER_PAGE, MAX_COMMIT_PAGES, PAGE_BYTES, type TierGeometry } from './format.js';

const Shadow = struct(BLOCK_BYTES, {
  count: u32(0),
  pages: array(u32(4), 8, MAX_COMMIT_PAGES),
  crcs: array(u32(8), 8, MAX_COMMIT_PAGES),
});

const CACHE_PAGES = 4096;
const BITS_PER_PAGE = 8 * PAGE_BYTES;

export class PageStore {
  /** The header and the directory, which are always in memory. */
  private readonly fixed = new Map<number, Buffer>();
  private readonly cache = new Map<number, Buffer>();
  private readonly loading = new Map<number, Promise<void>>();
  private dirty = new Set<number>();
  private committing = new Set<number>();
  private readonly committer = new Mutex();

  private constructor(
    private readonly device: BlockDevice,
    private readonly geometry: TierGeometry,
    private readonly seed: number,
  ) {}

  /** `pages` holds the contents of every page that is not empty. */
  static async format(
    device: BlockDevice,
    geometry: TierGeometry,
    seed: number,
    pages: AsyncIterable<[number, Buffer]> | [] = [],
  ): Promise<void> {
    const store = new PageStore(device, geometry, seed);
    for (let page = HEADER_PAGE; page < geometry.firstUsagePage; page++) store.fixed.set(page, newBlocks());
    for await (const [page, data] of pages) {
      if (store.fixed.has(page)) store.fixed.set(page, data);
      else {
        store.markWritten(page);
        await device.write(page, store.sealed(page, data));
      }
    }
    await device.write(0, newBlocks());
    for (const [page, data] of store.fixed) await device.write(page, store.sealed(page, data));
  }

  static async open(device: BlockDevice, geometry: TierGeometry, seed: number): Promise<PageStore> {
    const store = new PageStore(device, geometry, seed);
    await store.replayShadow();
    for (let page = HEADER_PAGE; page < geometry.firstUsagePage; page++)
      store.fixed.set(page, await store.readPage(page));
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

  *writtenPages(): Generator<number> {
    for (let page = HEADER_PAGE; page < this.geometry.mapBlocks; page++) if (this.wasWritten(page)) yield page;
  }

  /** Runs `work` once all the pages are in memory together. */
  async view<T>(pages: readonly number[], work: (get: (page: number) => Buffer) => T): Promise<T> {
    for (;;) {
      const missing = pages.filter((page) => !this.fixed.has(page) && !this.cache.has(page));
      if (missing.length === 0) return work((page) => (this.fixed.get(page) ?? this.cache.get(page)) as Buffer);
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
      this.committing = this.dirty;
      this.dirty = new Set();
      const pages = [...this.committing].sort((a, b) => a - b);
      const shadow = newBlocks(1 + pages.length);
      const crcs = pages.map((page, index) => {
        const copy = blockAt(shadow, 1 + index);
        copy.set((this.fixed.get(page) ?? this.cache.get(page)) as Buffer);
        // A sealed block's CRC is the same whatever it holds, so the seal itself is what tells two versions apart.
        return this.sealed(page, copy).readUInt32LE(PAGE_BYTES);
      });
      taken();
      if (protections.isOn('data-before-map')) await syncAll();
      if (pages.length === 0) return;
      shadow.set(seal(Shadow.encode({ count: pages.length, pages, crcs }), this.seed));
      await this.device.write(0, shadow);
      await this.device.sync();
      for (const [index, page] of pages.entries()) await this.device.write(page, blockAt(shadow, 1 + index));
      this.committing = new Set();
    });
  }

  /** Reads every page from the drives, which mends a bad copy. */
  async verify(): Promise<void> {
    for (const page of this.writtenPages()) {
      await this.committer.runExclusive(() => (this.dirty.has(page) ? undefined : this.readPage(page)));
    }
  }

  private async replayShadow(): Promise<void> {
    const first = await readAccepted(this.device, 0, 1, (data) => isSealed(data, this.seed));
    if (!first) return;
    const { count, pages, crcs } = Shadow.decode(first);
    const copies: Buffer[] = [];
    for (const index of range(Math.min(count, MAX_COMMIT_PAGES))) {
      const page = pages[index];
      const isMeant = (data: Buffer): boolean =>
        data.readUInt32LE(PAGE_BYTES) === crcs[index] && isSealed(data, this.seedOf(page));
      const copy =
        page >= HEADER_PAGE &&
        page < this.geometry.mapBlocks &&
        (await readAccepted(this.device, 1 + index, 1, isMeant));
      if (!copy) return;
      copies.push(copy);
    }
    // After a killed process the shadow may be in the drives' caches only.
    await this.device.sync();
    for (const [index, copy] of copies.entries()) await this.device.write(pages[index], copy);
  }

  private load(page: number): Promise<void> {
    const underWay = this.loading.get(page);
    if (underWay) return underWay;
    const load = (this.wasWritten(page) ? this.readPage(page) : Promise.resolve(newBlocks()))
      .then((data) => void this.cache.set(page, data))
      .finally(() => this.loading.delete(page));
    this.loading.set(page, load);
    return load;
  }

  private evict(wanted: readonly number[]): void {
    if (this.cache.size < CACHE_PAGES) return;
    for (const page of [...this.cache.keys()].slice(0, CACHE_PAGES / 4)) {
      if (!this.dirty.has(page) && !this.committing.has(page) && !wanted.includes(page)) this.cache.delete(page);
    }
  }

  private async readPage(page: number): Promise<Buffer> {
    const data = await readAccepted(this.device, page, 1, (copy) => isSealed(copy, this.seedOf(page)));
    if (!data) throw new Damage(`block ${page} of the stripe map is damaged on every drive`);
    return data;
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

  private sealed(page: number, data: Buffer): Buffer {
    return seal(data, this.seedOf(page));
  }

  private seedOf(page: number): number {
    return crc32c(new Uint8Array(Uint32Array.of(page).buffer), this.seed);
  }
}
