/** The map's pages and their shadow as they lie on the drives. */
import { blockAt, isZero, newBlocks, range } from '../base/blocks.js';
import { isSealed, seal } from '../base/crc.js';
import { type Accept, type BlockDevice, mustEvict } from '../device/block-device.js';
import { tryRead } from '../device/salvage.js';
import { HEADER_PAGE, MAX_COMMIT_PAGES, PAGE_BYTES, pageSeedOf, Shadow, type TierGeometry } from './format.js';

export class StoredPages {
  constructor(
    private readonly device: BlockDevice,
    private readonly geometry: TierGeometry,
    private readonly seed: number,
    private readonly expectDrivesToAnswer = async (): Promise<void> => {},
  ) {}

  /** Undefined if no drive has a sound copy. */
  async read(page: number): Promise<Buffer | undefined> {
    const isSound = (data: Buffer): boolean => isSealed(data, this.seedOf(page));
    const found = await this.find(page, isSound);
    return found && isSound(found) ? found : undefined;
  }

  async mayHold(page: number): Promise<boolean> {
    const isSound = (data: Buffer): boolean => isSealed(data, this.seedOf(page));
    const found = await this.find(page, isSound);
    return found === undefined || isSound(found);
  }

  write(page: number, data: Buffer): Promise<void> {
    return this.device.write(page, seal(data, this.seedOf(page)));
  }

  /** `shadow` holds the pages from its second block on. It is durable when this returns. */
  async writeShadow(pages: number[], shadow: Buffer): Promise<void> {
    // A sealed block's CRC is the same whatever it holds, so the seal itself is what tells two versions apart.
    const crcs = pages.map((page, index) => sealOf(seal(blockAt(shadow, 1 + index), this.seedOf(page))));
    shadow.set(seal(Shadow.encode({ count: pages.length, pages, crcs }), this.seed));
    await this.device.write(0, shadow);
    await this.device.sync(mustEvict('map-evicts'));
  }

  /** A shadow that is `lost` and not merely `torn` may have been whole, with only some of its pages in place. */
  async replayShadow(): Promise<'replayed' | 'torn' | 'lost'> {
    const verdictOn = (found: Buffer | undefined): 'torn' | 'lost' => (found && !isZero(found) ? 'torn' : 'lost');
    const isHeader = (data: Buffer): boolean => isSealed(data, this.seed);
    const header = await this.find(0, isHeader);
    if (!header || !isHeader(header)) return verdictOn(header);

    const { count, pages, crcs } = Shadow.decode(header);
    const copies: Buffer[] = [];
    for (const index of range(Math.min(count, MAX_COMMIT_PAGES))) {
      const page = pages[index];
      if (page < HEADER_PAGE || page >= this.geometry.mapBlocks) return 'torn';
      const isMeant = (data: Buffer): boolean => sealOf(data) === crcs[index] && isSealed(data, this.seedOf(page));
      const shadowed = await this.find(1 + index, isMeant);
      const copy = shadowed && isMeant(shadowed) ? shadowed : await this.find(page, isMeant);
      if (!copy || !isMeant(copy)) return verdictOn(shadowed);
      copies.push(copy);
    }
    // After a killed process the shadow may be in the drives' caches only.
    await this.device.sync();
    for (const [index, copy] of copies.entries()) await this.device.write(pages[index], copy);
    return 'replayed';
  }

  /** The copy that passes `accept`, or else any. Undefined if none can be read, on drives that do answer. */
  private async find(block: number, accept: Accept): Promise<Buffer | undefined> {
    const data = newBlocks();
    const isRead = await tryRead(this.device, block, data, accept);
    if (isRead && accept(data)) return data;
    await this.expectDrivesToAnswer();
    return (await tryRead(this.device, block, data, accept)) ? data : undefined;
  }

  private seedOf(page: number): number {
    return pageSeedOf(page, this.seed);
  }
}

function sealOf(page: Buffer): number {
  return page.readUInt32LE(PAGE_BYTES);
}
