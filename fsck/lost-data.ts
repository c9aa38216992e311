/** From blocks that are lost to the files that they belonged to. */
import { BLOCK_BYTES, extendRuns, type Run } from '../src/base/blocks.js';
import { plural } from '../src/base/text.js';
import type { Extent } from '../src/ext4/extent.js';
import type { ByteRange, Finding, Findings } from './findings.js';

export interface DamagedFile {
  /** A file that has lost its name has the one that fsck would give it, in /lost+found. */
  path: string;
  problems: string[];
  /** Where it is known, the parts of its data that are gone. All the rest of it can be read. */
  lostBytes: ByteRange[];
}

export class LostData {
  /** Those of the blocks that hold a file's data. */
  readonly ofFiles = new Set<number>();
  private readonly blocks: Float64Array;

  constructor(blocks: Iterable<number> = []) {
    this.blocks = Float64Array.from(new Set(blocks)).sort();
  }

  get isEmpty(): boolean {
    return this.blocks.length === 0;
  }

  /** Adds a finding if any of a file's data is among the blocks. */
  report(findings: Findings, ino: number, extents: readonly Extent[], sizeBytes: number): void {
    const lost: Run[] = [];
    for (const { logical, physical, count, unwritten } of extents) {
      for (const block of unwritten ? [] : this.within({ start: physical, count })) {
        const index = logical + block - physical;
        if (index * BLOCK_BYTES >= sizeBytes) break;
        extendRuns(lost, index);
        this.ofFiles.add(block);
      }
    }
    if (lost.length === 0) return;
    const lostBytes = lost.map(({ start, count }) => ({
      offset: start * BLOCK_BYTES,
      length: Math.min(count * BLOCK_BYTES, sizeBytes - start * BLOCK_BYTES),
    }));
    findings.add('lossy', describeRanges(lostBytes), 'keep the rest; restore the file, or delete it', {
      ino,
      lostBytes,
    });
  }

  private within({ start, count }: Run): Float64Array {
    return this.blocks.subarray(this.firstFrom(start), this.firstFrom(start + count));
  }

  private firstFrom(block: number): number {
    let [low, high] = [0, this.blocks.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.blocks[middle] < block) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

export function describeRanges(ranges: readonly ByteRange[]): string {
  const [{ offset, length }, ...rest] = ranges;
  const more = rest.length > 0 ? `, and ${plural(rest.length, 'more range')}` : '';
  return `bytes ${offset} to ${offset + length - 1} are lost${more}`;
}

/** The files that have lost data or their names, in the order of their paths. */
export function damagedFilesOf(findings: readonly Finding[]): DamagedFile[] {
  const files = new Map<string, DamagedFile>();
  for (const { risk, what, ino, path: known, lostBytes = [] } of findings) {
    const path = known ?? (ino === undefined ? undefined : `<inode ${ino}>`);
    if (path === undefined || (risk !== 'lossy' && !path.startsWith('/lost+found/#'))) continue;
    const file = files.get(path) ?? { path, problems: [], lostBytes: [] };
    if (!file.problems.includes(what)) file.problems.push(what);
    file.lostBytes = file.lostBytes.concat(lostBytes);
    files.set(path, file);
  }
  return [...files.values()].sort((a, b) => Number(a.path > b.path) - Number(a.path < b.path));
}
