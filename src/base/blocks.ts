export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;
export const BLOCK_BYTES = 4096;
export const BLOCKS_PER_MIB = MIB / BLOCK_BYTES;

/** Consecutive blocks. */
export interface Run {
  start: number;
  count: number;
}

export function blocksFor(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES);
}

export function blocksIn(data: Buffer): number {
  return data.length / BLOCK_BYTES;
}

/** A view of `count` blocks of `data`, from block `index`. */
export function blockAt(data: Buffer, index: number, count = 1): Buffer {
  return data.subarray(index * BLOCK_BYTES, (index + count) * BLOCK_BYTES);
}

export function newBlocks(count = 1): Buffer {
  return Buffer.alloc(count * BLOCK_BYTES);
}

export function overlaps(run: Run, start: number, count: number): boolean {
  return run.start < start + count && start < run.start + run.count;
}

/** Adds blocks to a list of runs, growing the last run where they follow it. */
export function extendRuns(runs: Run[], start: number, count = 1, maxCount = Infinity): void {
  const last = runs.at(-1);
  if (last && last.start + last.count === start && last.count + count <= maxCount) last.count += count;
  else runs.push({ start, count });
}

/** The blocks in ascending order, as runs of at most `maxCount`. */
export function runsOf(blocks: Iterable<number>, maxCount = Infinity): Run[] {
  const runs: Run[] = [];
  for (const block of Float64Array.from(blocks).sort()) extendRuns(runs, block, 1, maxCount);
  return runs;
}

/** The union of the runs, in ascending order. */
export function mergeRuns(runs: readonly Run[]): Run[] {
  const merged: Run[] = [];
  for (const { start, count } of runs.toSorted((a, b) => a.start - b.start)) {
    const last = merged.at(-1);
    if (last && start <= last.start + last.count) last.count = Math.max(last.count, start + count - last.start);
    else merged.push({ start, count });
  }
  return merged;
}

export function* splitRun(run: Run, maxCount: number): Generator<Run> {
  for (let done = 0; done < run.count; done += maxCount) {
    yield { start: run.start + done, count: Math.min(maxCount, run.count - done) };
  }
}

/** The keys of `blocks` inside the run, found from whichever of the two is smaller. */
export function keysWithin(blocks: ReadonlyMap<number, unknown> | ReadonlySet<number>, run: Run): number[] {
  const found: number[] = [];
  if (run.count <= blocks.size) {
    for (let block = run.start; block < run.start + run.count; block++) if (blocks.has(block)) found.push(block);
  } else {
    for (const block of blocks.keys()) if (overlaps(run, block, 1)) found.push(block);
  }
  return found;
}

const ZEROS = newBlocks();

export function isZero(data: Buffer): boolean {
  for (let at = 0; at < data.length; at += BLOCK_BYTES) {
    const length = Math.min(BLOCK_BYTES, data.length - at);
    if (ZEROS.compare(data, at, at + length, 0, length) !== 0) return false;
  }
  return true;
}

export function clamp(value: number, low: number, high: number): number {
  return Math.max(low, Math.min(high, value));
}

export function sum(values: Iterable<number>): number {
  let total = 0;
  for (const value of values) total += value;
  return total;
}

/** The value below which `share` of the values lie. */
export function quantile(values: readonly number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * share))];
}

export function range(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index);
}
