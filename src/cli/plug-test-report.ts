/** Words the result of a plug test, and what to do next. */
import { plural } from '../base/text.js';
import { formatWorkload, parseWorkload } from '../cce/workload.js';
import type { Finding } from '../upkeep/plug-test/record.js';
import type { Tally } from '../upkeep/plug-test/verdict.js';

export interface DriveReport extends Tally {
  path: string;
  /** Null for a flush alone. */
  workload: string | null;
  finding: Finding;
  /** False if the machine lost its power too, so that the record has no closing line. */
  isRecordClosed: boolean;
}

/** A drive that loses data in more than a quarter of all cuts would hardly pass so many. */
const ENOUGH_TRIALS = 10;

const UNKNOWN = {
  'not-cut': 'the drive still had power when the trial ended; start again, and pull the plug while it runs',
  'record-cut':
    'the record has lost its tail, so lost writes may be missing from it; keep it on a drive or machine that stays on, and start again',
  overwritten: 'the volume was written after the trial; start again, and verify before anything mounts it',
  'no-writes': 'the power went before the first write; start again, and wait until it says to pull the plug',
  missing: 'this member is missing, or was replaced; list it in VOLUME',
};

function describeFinding(finding: Finding): string {
  if (finding.outcome === 'unknown') return `cannot tell: ${UNKNOWN[finding.reason]}`;
  const writes = plural(finding.acknowledged, 'acknowledged write');
  if (finding.outcome === 'kept') return `none of ${writes} was lost`;
  return `${finding.lost} of ${writes} lost; the oldest was ${(finding.oldestLostMs / 1000).toFixed(2)} s old at the cut`;
}

function describeTally({ trials, trialsWithLoss, lossRateBelow, workload }: DriveReport): string {
  const tried = `${plural(trials, 'trial')} with ${workload ?? 'a flush alone'}`;
  if (lossRateBelow === undefined) return `${trialsWithLoss} of ${tried} lost writes`;
  return `${tried} lost nothing: with 95% confidence, fewer than ${Math.ceil(100 * lossRateBelow)}% of cuts would`;
}

function doubled(workload: string): string {
  const { count, blocksEach } = parseWorkload(workload);
  return formatWorkload(count === 1 ? { count, blocksEach: 2 * blocksEach } : { count: 2 * count, blocksEach });
}

export function adviceFor({ trials, trialsWithLoss, workload }: DriveReport): string {
  if (trialsWithLoss > 0 && workload === null)
    return "this drive ignores flushes; run 'dcdfs fingerprint --apply VOLUME', and test again without --plain";
  if (trialsWithLoss > 0 && workload !== null)
    return `${workload} is too small for this drive; run 'dcdfs tune --flush ${doubled(workload)} VOLUME', and test again`;
  if (trials < ENOUGH_TRIALS)
    return `repeat the test with the same record, until it holds ${ENOUGH_TRIALS} such trials`;
  if (workload === null) return 'this drive seems to obey flushes, and then needs no discreet mode';
  return `${workload} seems to fit; mount as usual for discreet=lazy, or with -o discreet to keep every fsync`;
}

export function linesFor(report: DriveReport): string[] {
  const { path, finding, trials, isRecordClosed } = report;
  const lines = [`${path}: ${describeFinding(finding)}`];
  if (finding.outcome === 'kept' && !isRecordClosed)
    lines.push('  the machine lost its power too, so this holds only if the record kept every line until then');
  if (trials > 0) lines.push(`  ${describeTally(report)}`, `  next: ${adviceFor(report)}`);
  return lines;
}
