import { mergeRuns, type Run } from '../base/blocks.js';
import { RunSet } from '../base/run-set.js';

const MAX_RUNS = 8192;

/** Discards that wait for an idle drive. They are only advice, so when there are too many the shortest are dropped. */
export class PendingDiscards {
  private runs = new RunSet();

  get isEmpty(): boolean {
    return this.runs.size === 0;
  }

  add(run: Run): void {
    this.runs.add(run);
    if (this.runs.size < 2 * MAX_RUNS) return;
    const longestFirst = mergeRuns([...this.runs.values()]).sort((a, b) => b.count - a.count);
    this.runs = new RunSet();
    for (const kept of longestFirst.slice(0, MAX_RUNS)) this.runs.add(kept);
  }

  /** These blocks are in use again. */
  spare(run: Run): void {
    this.runs.cut(run);
  }

  /** Needs `!isEmpty`. */
  take(maxBlocks: number): Run {
    const [{ start, count }] = this.runs.values();
    const taken = { start, count: Math.min(count, maxBlocks) };
    this.runs.cut(taken);
    return taken;
  }
}
