/**
 * The record of plug tests: lines of JSON that are only ever appended. A trial is a `trial` line, a `write` line for
 * each acknowledged write, an `end` line for each drive, and a `result` line once it is verified. A cut may have torn
 * any line, so one that cannot be read is passed over, and shows as a gap.
 */
import { Refusal } from '../../base/errors.js';

export const RECORD_VERSION = 1;

export interface TestedDrive {
  member: number;
  /** Tells a drive from the one that it replaced. */
  memberId: number;
  /** Null for a flush alone. */
  workload: string | null;
  ringBlocks: number;
}

export interface TrialStart {
  version: number;
  id: string;
  startedMs: number;
  uuid: string;
  /** Of the label. Whatever writes to the volume changes it. */
  generation: number;
  bootId: string;
  drives: TestedDrive[];
}

/** `stopped` means that the drive still had its power. */
export type Ending = 'failed' | 'stopped';

export type Finding = { member: number; acknowledged: number } & (
  | { outcome: 'kept' }
  | { outcome: 'lost'; lost: number; oldestLostMs: number }
  | { outcome: 'unknown'; reason: 'not-cut' | 'record-cut' | 'overwritten' | 'no-writes' | 'missing' }
);

export type Line =
  | { trial: TrialStart }
  | { member: number; write: number; ms: number }
  | { member: number; end: Ending; ms: number }
  | { of: string; result: Finding[] };

export interface DriveNotes extends TestedDrive {
  /** When each write was acknowledged, from the trial's start. Write 1 comes first. */
  writesMs: number[];
  hasGap: boolean;
  end?: { how: Ending; ms: number };
}

export interface Trial extends TrialStart {
  drives: DriveNotes[];
  result?: Finding[];
}

function parseLine(text: string): Line | undefined {
  try {
    const line = JSON.parse(text);
    return typeof line === 'object' && line !== null ? line : undefined;
  } catch {
    return undefined;
  }
}

function begin(start: TrialStart): Trial {
  if (start?.version !== RECORD_VERSION || !Array.isArray(start.drives))
    throw new Refusal('the record is damaged, or from a newer dcdfs; start a new one');
  return { ...start, drives: start.drives.map((drive) => ({ ...drive, writesMs: [], hasGap: false })) };
}

function addNote(drive: DriveNotes, line: Extract<Line, { member: number }>): void {
  if ('end' in line) drive.end = { how: line.end, ms: line.ms };
  else if (line.write === drive.writesMs.length + 1 && !drive.end) drive.writesMs.push(line.ms);
  else drive.hasGap = true;
}

export function parseRecord(text: string): Trial[] {
  const trials: Trial[] = [];
  for (const line of text.split('\n').map(parseLine)) {
    if (line === undefined) continue;
    if ('trial' in line) trials.push(begin(line.trial));
    else if ('result' in line) {
      const trial = trials.find(({ id }) => id === line.of);
      if (trial && Array.isArray(line.result)) trial.result = line.result;
    } else {
      const drive = trials.at(-1)?.drives.find(({ member }) => member === line.member);
      if (drive) addNote(drive, line);
    }
  }
  return trials;
}

/** A line that starts something new ends any torn one before it. */
export function formatLine(line: Line): string {
  return `${'member' in line ? '' : '\n'}${JSON.stringify(line)}\n`;
}
