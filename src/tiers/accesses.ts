/** What has been read and written lately: a count for each stripe, and a record of the last requests. */
import { range } from '../base/blocks.js';
import type { Clock } from '../base/environment.js';
import type { Access, AccessRecord } from './policy.js';

const MAX_TRACKED_STRIPES = 65536;
const RECORDED_ACCESSES = 16384;

export class Accesses {
  /** The number of the next access. */
  total = 0;
  private readonly counts = new Map<number, number>();
  private readonly ring: Access[] = [];

  constructor(private readonly clock: Clock) {}

  get isEmpty(): boolean {
    return this.counts.size === 0;
  }

  countOf(stripe: number): number {
    return this.counts.get(stripe) ?? 0;
  }

  note(kind: Access['kind'], stripe: number, offsetBlocks: number, blocks: number): void {
    while (this.counts.size >= MAX_TRACKED_STRIPES) this.halveCounts();
    this.counts.set(stripe, this.countOf(stripe) + 1);
    const { sec, nsec } = this.clock.wall();
    const atMs = 1000 * sec + Math.floor(nsec / 1e6);
    this.ring[this.total % RECORDED_ACCESSES] = { kind, stripe, offsetBlocks, blocks, atMs };
    this.total++;
  }

  halveCounts(): void {
    for (const [stripe, count] of this.counts) {
      if (count > 1) this.counts.set(stripe, count >> 1);
      else this.counts.delete(stripe);
    }
  }

  /** A number beyond the last access is from an earlier mount, so all of this one's are new. */
  since(wanted: number): AccessRecord {
    const from = wanted > this.total ? 0 : wanted;
    const first = Math.max(from, this.total - RECORDED_ACCESSES);
    const accesses = range(this.total - first).map((index) => this.ring[(first + index) % RECORDED_ACCESSES]);
    return { accesses, missed: first - from, next: this.total };
  }
}
