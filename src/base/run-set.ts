import { overlaps, type Run } from './blocks.js';

const BUCKET_BLOCKS = 1024;
/** Longer runs are few, and share one bucket. */
const MAX_BUCKETS = 16;
const LONG = -1;

/** Runs that are found quickly by the blocks that they cover. They may overlap, and must not be changed while here. */
export class RunSet<T extends Run = Run> {
  private readonly runs = new Set<T>();
  private readonly buckets = new Map<number, Set<T>>();

  get size(): number {
    return this.runs.size;
  }

  values(): IterableIterator<T> {
    return this.runs.values();
  }

  add(run: T): void {
    if (run.count <= 0) return;
    this.runs.add(run);
    for (const key of keysOf(run)) this.buckets.set(key, (this.buckets.get(key) ?? new Set<T>()).add(run));
  }

  delete(run: T): void {
    this.runs.delete(run);
    for (const key of keysOf(run)) {
      const bucket = this.buckets.get(key);
      bucket?.delete(run);
      if (bucket?.size === 0) this.buckets.delete(key);
    }
  }

  overlapping(wanted: Run): T[] {
    if (this.runs.size === 0) return [];
    const keys = keysOf(wanted);
    const buckets = keys[0] === LONG ? [this.runs] : [LONG, ...keys].map((key) => this.buckets.get(key) ?? []);
    const found = new Set<T>();
    for (const bucket of buckets)
      for (const run of bucket) if (overlaps(run, wanted.start, wanted.count)) found.add(run);
    return [...found];
  }

  /** Takes the blocks of `hole` out of every run. */
  cut(hole: Run): void {
    const end = hole.start + hole.count;
    for (const run of this.overlapping(hole)) {
      this.delete(run);
      this.add({ ...run, count: hole.start - run.start });
      this.add({ ...run, start: end, count: run.start + run.count - end });
    }
  }
}

function keysOf({ start, count }: Run): number[] {
  const first = Math.floor(start / BUCKET_BLOCKS);
  const length = Math.floor((start + count - 1) / BUCKET_BLOCKS) - first + 1;
  return length > MAX_BUCKETS ? [LONG] : Array.from({ length }, (_, index) => first + index);
}
