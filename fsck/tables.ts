/** Tables over every block or inode of a filesystem, which take memory only where they are used. */
import { findBit, setBits, setStretches } from '../src/base/bitmap.js';
import { BLOCK_BYTES, extendRuns, type Run } from '../src/base/blocks.js';
import type { Geometry } from '../src/ext4/geometry.js';

export class BlockSet {
  private readonly groups: (Uint8Array | undefined)[] = [];

  constructor(private readonly geometry: Geometry) {}

  /** The bitmap of one group, if it has any bit set. */
  bitmapOf(group: number): Uint8Array | undefined {
    return this.groups[group];
  }

  add(start: number, count: number): void {
    this.eachPiece(start, count, (group, from, to) => {
      this.groups[group] ??= new Uint8Array(BLOCK_BYTES);
      setBits(this.groups[group], from, to);
    });
  }

  remove(start: number, count: number): void {
    this.eachPiece(start, count, (group, from, to) => {
      const bits = this.groups[group];
      if (bits) setBits(bits, from, to, false);
    });
  }

  overlaps(start: number, count: number): boolean {
    let found = false;
    this.eachPiece(start, count, (group, from, to) => {
      const bits = this.groups[group];
      found ||= bits !== undefined && findBit(bits, true, from, to) < to;
    });
    return found;
  }

  /** Cuts a run into the stretches that are in the set and those that are not. */
  partition({ start, count }: Run): { inside: Run[]; outside: Run[] } {
    const parts = { inside: [] as Run[], outside: [] as Run[] };
    if (!this.overlaps(start, count)) return { inside: [], outside: [{ start, count }] };
    for (let block = start; block < start + count; block++)
      extendRuns(this.overlaps(block, 1) ? parts.inside : parts.outside, block);
    return parts;
  }

  runs(): Run[] {
    const { blocksPerGroup } = this.geometry;
    const runs: Run[] = [];
    for (const [group, bits] of this.groups.entries()) {
      for (const [from, to] of bits ? setStretches(bits, blocksPerGroup) : [])
        extendRuns(runs, group * blocksPerGroup + from, to - from);
    }
    return runs;
  }

  /** The blocks of the filesystem that are not in the set. */
  gaps(): Run[] {
    const gaps: Run[] = [];
    let next = 0;
    for (const { start, count } of [...this.runs(), { start: this.geometry.blockCount, count: 0 }]) {
      if (start > next) gaps.push({ start: next, count: start - next });
      next = start + count;
    }
    return gaps;
  }

  private eachPiece(start: number, count: number, visit: (group: number, from: number, to: number) => void): void {
    const { blocksPerGroup } = this.geometry;
    for (let group = Math.floor(start / blocksPerGroup); group * blocksPerGroup < start + count; group++) {
      const first = group * blocksPerGroup;
      visit(group, Math.max(0, start - first), Math.min(blocksPerGroup, start + count - first));
    }
  }
}

const CHUNK = 2 ** 13;

export class InodeNumbers {
  private readonly chunks: (Uint8Array | Uint16Array | Uint32Array | undefined)[] = [];

  constructor(private readonly Chunk: Uint8ArrayConstructor | Uint16ArrayConstructor | Uint32ArrayConstructor) {}

  get(ino: number): number {
    return this.chunks[ino >>> 13]?.[ino & (CHUNK - 1)] ?? 0;
  }

  set(ino: number, value: number): void {
    const chunk = this.chunks[ino >>> 13] ?? new this.Chunk(CHUNK);
    chunk[ino & (CHUNK - 1)] = value;
    this.chunks[ino >>> 13] = chunk;
  }

  /** Visits the inodes whose number here is not 0, in order. */
  forEach(visit: (ino: number, value: number) => void): void {
    for (const [index, chunk] of this.chunks.entries()) {
      for (let at = 0; chunk && at < CHUNK; at++) if (chunk[at] !== 0) visit(index * CHUNK + at, chunk[at]);
    }
  }
}
