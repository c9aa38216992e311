import { mergeRuns, overlaps, type Run } from '../base/blocks.js';

/** Bounds the search that each write makes. */
const MAX_RUNS = 8192;

/** Discards that wait for an idle drive. They are only advice, so when there are too many the shortest are dropped. */
export class PendingDiscards {
  private runs: Run[] = [];

  get isEmpty(): boolean {
    return this.runs.length === 0;
  }

  add(run: Run): void {
    if (run.count > 0) this.runs.push({ ...run });
    if (this.runs.length < 2 * MAX_RUNS) return;
    const longestFirst = mergeRuns(this.runs).sort((a, b) => b.count - a.count);
    this.runs = longestFirst.slice(0, MAX_RUNS);
  }

  /** These blocks are in use again. */
  spare({ start, count }: Run): void {
    if (!this.runs.some((run) => overlaps(run, start, count))) return;
    const end = start + count;
    this.runs = this.runs.flatMap((run) => {
      if (!overlaps(run, start, count)) return run;
      const before = { start: run.start, count: start - run.start };
      const after = { start: end, count: run.start + run.count - end };
      return [before, after].filter((part) => part.count > 0);
    });
  }

  /** Needs `!isEmpty`. */
  take(maxBlocks: number): Run {
    const last = this.runs.pop() as Run;
    const count = Math.min(last.count, maxBlocks);
    if (count < last.count) this.runs.push({ start: last.start + count, count: last.count - count });
    return { start: last.start, count };
  }
}
