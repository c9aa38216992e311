/** Finds the journal's blocks. The fields used here never change, so it works even when a crash has torn their blocks. */
import { extendRuns, mergeRuns, type Run, range, sum } from '../base/blocks.js';
import { Damage } from '../base/errors.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { ExtentNode, isMapRootSound } from '../ext4/extent.js';
import type { Geometry } from '../ext4/geometry.js';
import { arePointersSound, pointerAt, type Span, spansFrom } from '../ext4/indirect.js';
import { hasExtents, inodeSeed, JOURNAL_INODE, type RawInode } from '../ext4/inode.js';
import { MIN_JOURNAL_BLOCKS } from '../ext4/jbd2.js';

const MAX_RUNS = 65536;

export function journalInodeDamage(): Damage {
  return new Damage("the journal's inode is damaged");
}

export class JournalFile {
  readonly runs: Run[] = [];
  /** The blocks that hold the map itself. */
  readonly nodes = new Set<number>();
  private blockCount = 0;

  private constructor(
    private readonly device: BlockDevice,
    private readonly geometry: Geometry,
    private readonly seed: number,
  ) {}

  static async read(device: BlockDevice, geometry: Geometry, inode: RawInode): Promise<JournalFile> {
    if (!isMapRootSound(inode, geometry)) throw journalInodeDamage();
    const file = new JournalFile(device, geometry, inodeSeed(geometry.checksumSeed, JOURNAL_INODE, inode));
    await (hasExtents(inode) ? file.addTree(ExtentNode.rootOf(inode)) : file.addPointers(inode.root));
    if (file.blockCount < MIN_JOURNAL_BLOCKS || file.mapsABlockTwice()) throw journalInodeDamage();
    return file;
  }

  private mapsABlockTwice(): boolean {
    const nodes = [...this.nodes].map((start) => ({ start, count: 1 }));
    return sum(mergeRuns([...this.runs, ...nodes]).map(({ count }) => count)) < this.blockCount + nodes.length;
  }

  private async addTree(node: ExtentNode): Promise<void> {
    for (const index of range(node.count)) {
      if (node.header.depth === 0) {
        const { logical, physical, count } = node.extentAt(index);
        this.add(logical, physical, count);
        continue;
      }
      const child = ExtentNode.inBlock(await this.readNode(node.childAt(index)));
      const isSound = child.isSound(this.geometry) && child.isSealed(this.seed);
      if (!isSound || child.header.depth !== node.header.depth - 1) throw journalInodeDamage();
      await this.addTree(child);
    }
  }

  private async addPointers(pointers: Buffer, parent?: Span): Promise<void> {
    if (!arePointersSound(pointers, this.geometry)) throw journalInodeDamage();
    for (const span of spansFrom(parent)) {
      const block = pointerAt(pointers, span.index);
      if (block === 0) continue;
      if (span.level === 0) this.add(span.logical, block, 1);
      else await this.addPointers(await this.readNode(block), span);
    }
  }

  private readNode(block: number): Promise<Buffer> {
    if (this.nodes.has(block) || this.nodes.size >= MAX_RUNS) throw journalInodeDamage();
    this.nodes.add(block);
    return readBlocks(this.device, block);
  }

  private add(logical: number, physical: number, count: number): void {
    const fits = logical + count <= this.geometry.blockCount && this.runs.length < MAX_RUNS;
    if (logical !== this.blockCount || !fits) throw journalInodeDamage();
    extendRuns(this.runs, physical, count);
    this.blockCount += count;
  }
}
