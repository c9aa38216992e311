/** Decides which discreet mode a volume is in, and says so. */
import { BLOCKS_PER_MIB } from '../base/blocks.js';
import { formatWorkload, type Workload } from '../cce/workload.js';
import type { LazyOptions } from '../dcd/dcd.js';
import { DEFAULT_COMMIT_MS } from '../journal/commit-timer.js';
import { logMembersOf } from './label.js';
import type { Member } from './member.js';
import type { Members } from './members.js';

export interface DiscreetOptions {
  /**
   * `ifSet`, for offline tools, is `on` for each member whose label has a flush workload.
   * `lazyIfSet`, the default of a mount, is `lazy` for each of them.
   */
  discreet?: 'on' | 'strict' | 'lazy' | 'ifSet' | 'lazyIfSet';
  commitMs?: number;
  noDcd?: boolean;
}

export type DiscreetMode = 'off' | 'lazy' | 'on' | 'strict';

export function needsWorkload({ discreet }: DiscreetOptions): boolean {
  return discreet === 'on' || discreet === 'strict' || discreet === 'lazy';
}

/** Only the log can order writes without an eviction, so without it lazy mode has none to put off. */
export function discreetModeOf(members: readonly Member[], { discreet, noDcd }: DiscreetOptions): DiscreetMode {
  if (!members.some(({ cce }) => cce)) return 'off';
  if (discreet === 'strict') return 'strict';
  const isLazy = discreet === 'lazy' || discreet === 'lazyIfSet';
  return isLazy && !noDcd ? 'lazy' : 'on';
}

/** A disk passes about a megabyte in the time of a seek. */
function costBlocksOf({ count, blocksEach }: Workload): number {
  return count * (blocksEach + BLOCKS_PER_MIB);
}

/** `logDrives` are those of an array that hold the log, unless it has a device of its own. */
export function lazyOptionsOf(
  members: Members,
  logDrives: readonly number[] = [0],
  { commitMs = DEFAULT_COMMIT_MS }: DiscreetOptions,
): LazyOptions {
  const holdingLog = members.shared.hasLogDevice ? logMembersOf(members.shared) : logDrives;
  const mark = (): (() => Promise<boolean>) => {
    const tests = holdingLog.flatMap((number) => members.list[number]?.cce?.mark() ?? []);
    return async () => {
      // A drive that fails here fails the eviction too, which knows whether the volume can do without it.
      const outcomes = await Promise.all(tests.map((isPassed) => isPassed().catch(() => false)));
      return outcomes.every(Boolean);
    };
  };
  const evictionCostBlocks = Math.max(...members.present.map(({ own }) => costBlocksOf(own.workload)));
  return { commitMs, evictionCostBlocks, mark };
}

/** The one line for a user who did not choose a mode, if there is anything to say. */
export function describeDefault(members: readonly Member[], options: DiscreetOptions): string | undefined {
  const mode = discreetModeOf(members, options);
  if (options.discreet !== 'lazyIfSet' || mode === 'off') return undefined;
  const workloads = new Set(members.filter(({ cce }) => cce).map(({ own }) => formatWorkload(own.workload)));
  const unset = members.filter(({ cce }) => !cce).map(({ name }) => name);
  const trusted = unset.length > 0 ? `, but not on ${unset.join(' or ')}, for want of a flush workload` : '';
  const inForce = `is in force with ${[...workloads].join(' and ')}${trusted}`;
  if (mode === 'on')
    return `discreet ${inForce}: discreet=lazy needs the log that nodcd turns off; -o nodiscreet trusts flushes`;
  const seconds = (options.commitMs ?? DEFAULT_COMMIT_MS) / 1000;
  return `discreet=lazy ${inForce}: a drive that ignores flushes can lose the last ${seconds} s and one eviction; -o discreet would keep every fsync too`;
}
