/** What fsck and device-check have in common. */
import type { Finding, Findings } from './findings.js';

export function checkLabels(
  members: ({ name: string; isMarked: boolean; damagedCopy?: string } | undefined)[],
  findings: Findings,
): void {
  for (const member of members) {
    if (!member?.damagedCopy) continue;
    // Without the mark, another filesystem may have taken the drive over.
    findings.add(
      member.isMarked ? 'safe' : 'unsafe',
      `the ${member.damagedCopy} label of ${member.name} is damaged`,
      'write it again',
    );
  }
}

/** As e2fsck's. */
export enum ExitCode {
  Clean = 0,
  Repaired = 1,
  Unrepaired = 4,
}

export interface Outcome {
  code: ExitCode.Clean | ExitCode.Repaired | ExitCode.Unrepaired;
  findings: Finding[];
  /** The last lines of the report. */
  summary: string[];
}
