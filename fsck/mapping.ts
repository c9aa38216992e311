/** Reads all that can be believed of an inode's map of blocks. */

import { readBlocks } from '../src/device/block-device.js';
import { type Extent, ExtentNode, endOf, MAX_DEPTH, maxExtentBlocks, ROOT_ENTRIES } from '../src/ext4/extent.js';
import { pointerAt, type Span, spansFrom } from '../src/ext4/indirect.js';
import { hasExtents, MAX_FILE_BLOCKS, type RawInode } from '../src/ext4/inode.js';
import type { Survey } from './survey.js';

export interface Mapping {
  /** In ascending order, apart from each other, and clear of the filesystem's metadata. */
  extents: Extent[];
  /** The blocks that hold the map itself. */
  nodes: number[];
  /** What is wrong with the map. It must then be built again from `extents`. */
  fault?: string;
  losesData?: boolean;
  /** How many blocks were left out of `extents` because they are the filesystem's metadata. */
  metadataBlocks?: number;
}

/** The usual case, a sound tree that fits in its inode, without I/O. */
export function smallMapping(survey: Survey, inode: RawInode): Mapping | undefined {
  const root = ExtentNode.rootOf(inode);
  if (!hasExtents(inode) || root.header.depth !== 0 || !root.isSound(survey.geometry)) return undefined;
  const extents: Extent[] = [];
  for (let index = 0; index < root.count; index++) {
    const extent = root.extentAt(index);
    if (survey.metadata.overlaps(extent.physical, extent.count)) return undefined;
    extents.push(extent);
  }
  return { extents, nodes: [] };
}

class Walk {
  readonly mapping: Mapping = { extents: [], nodes: [] };
  private readonly visited = new Set<number>();

  constructor(
    private readonly survey: Survey,
    private readonly seed: number,
  ) {}

  async tree(node: ExtentNode, room: number, depth: number): Promise<void> {
    if (!node.isSound(this.survey.geometry)) this.fail('its extent tree is damaged');
    // With a damaged header, whatever looks like an entry may be one.
    const count = node.count <= room && (node.count > 0 || depth === 0) ? node.count : room;
    for (let index = 0; index < count; index++) {
      if (depth === 0) this.add(node.extentAt(index));
      else await this.child(node.childAt(index), node.keyAt(index), depth - 1);
    }
  }

  /** The block pointers of ext2 and ext3: those of the block that `parent` points at, or else those of the inode. */
  async pointers(pointers: Buffer, parent?: Span): Promise<void> {
    for (const span of spansFrom(parent)) {
      const block = pointerAt(pointers, span.index);
      if (block === 0) continue;
      if (span.level === 0) this.add({ logical: span.logical, count: 1, physical: block, unwritten: false });
      const below = span.level > 0 && (await this.readNode(block));
      if (below) await this.pointers(below, span);
    }
  }

  fail(fault: string, { losesData = false } = {}): void {
    this.mapping.fault ??= fault;
    this.mapping.losesData ||= losesData;
  }

  finish(): Mapping {
    const { mapping } = this;
    const found = mapping.extents;
    if (found.some((extent, index) => index > 0 && extent.logical < endOf(found[index - 1]))) {
      this.fail('its extents overlap or are out of order', { losesData: true });
      mapping.extents = [];
      for (const extent of found.toSorted((a, b) => a.logical - b.logical)) {
        const last = mapping.extents.at(-1);
        if (last && extent.logical === last.logical) continue;
        if (last) last.count = Math.min(last.count, extent.logical - last.logical);
        mapping.extents.push(extent);
      }
    }
    return mapping;
  }

  private async child(block: number, key: number, depth: number): Promise<void> {
    const data = await this.readNode(block);
    if (!data) return;
    const node = ExtentNode.inBlock(data);
    const isSealed = node.hasSoundHeader() && node.isSealed(this.seed);
    if (!isSealed && !node.resemblesNode()) return this.fail('a block of its extent tree is lost', { losesData: true });
    if (!isSealed) this.fail('a block of its extent tree fails its checksum', { losesData: true });
    else if (node.header.depth !== depth || node.count === 0 || node.keyAt(0) !== key)
      this.fail('its extent tree is inconsistent');
    await this.tree(node, node.maxEntries, isSealed && node.header.depth < depth ? node.header.depth : depth);
  }

  private async readNode(block: number): Promise<Buffer | undefined> {
    const { geometry, metadata, workspace } = this.survey;
    if (!geometry.holds(block, 1) || metadata.overlaps(block, 1) || this.visited.has(block)) {
      this.fail('its map of blocks points outside its own space', { losesData: true });
      return undefined;
    }
    this.visited.add(block);
    this.mapping.nodes.push(block);
    return readBlocks(workspace, block);
  }

  private add(extent: Extent): void {
    const { geometry, metadata } = this.survey;
    const { physical, count } = extent;
    if (count === 0 || !geometry.holds(physical, count) || endOf(extent) > MAX_FILE_BLOCKS) {
      if (count > 0 || physical > 0) this.fail('it has an extent outside the filesystem', { losesData: true });
      return;
    }
    const { inside, outside } = metadata.partition({ start: physical, count });
    if (inside.length > 0) this.fail("it has an extent over the filesystem's metadata", { losesData: true });
    for (const part of inside) this.mapping.metadataBlocks = (this.mapping.metadataBlocks ?? 0) + part.count;
    for (const part of outside) {
      const logical = extent.logical + part.start - physical;
      const last = this.mapping.extents.at(-1);
      const follows =
        last &&
        count === 1 &&
        !last.unwritten &&
        !extent.unwritten &&
        endOf(last) === logical &&
        last.physical + last.count === physical;
      if (follows && last.count < maxExtentBlocks(false)) last.count++;
      else this.mapping.extents.push({ logical, count: part.count, physical: part.start, unwritten: extent.unwritten });
    }
  }
}

export async function readMapping(survey: Survey, ino: number, inode: RawInode): Promise<Mapping> {
  const walk = new Walk(survey, survey.seedOf(ino, inode));
  const root = ExtentNode.rootOf(inode);
  if (!hasExtents(inode) && !root.hasSoundHeader()) {
    await walk.pointers(inode.root);
    return walk.finish();
  }
  if (!hasExtents(inode)) walk.fail('it is not marked as using extents');
  await walk.tree(root, ROOT_ENTRIES, root.header.depth <= MAX_DEPTH ? root.header.depth : 0);
  return walk.finish();
}
