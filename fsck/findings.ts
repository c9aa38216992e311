import { printable } from '../src/base/text.js';

/** `safe` repairs only recompute what follows from the rest. `lossy` ones leave a file without some of its data. */
export type Risk = 'safe' | 'unsafe' | 'lossy';

export interface ByteRange {
  offset: number;
  length: number;
}

export interface Finding {
  what: string;
  repair: string;
  risk: Risk;
  ino?: number;
  /** Of the inode, or of the entry, that it is about. */
  path?: string;
  /** The parts of the file that no drive can give. */
  lostBytes?: ByteRange[];
}

export class Findings {
  readonly all: Finding[] = [];
  /** The inodes that findings are about, each with its path once a directory scan has met it. */
  readonly paths = new Map<number, string | undefined>();

  add(risk: Risk, what: string, repair: string, about: Pick<Finding, 'ino' | 'path' | 'lostBytes'> = {}): void {
    this.all.push({ what, repair, risk, ...about });
    if (about.ino !== undefined && !this.paths.has(about.ino)) this.paths.set(about.ino, undefined);
  }

  withPaths(): Finding[] {
    return this.all.map((finding) => ({ ...finding, path: finding.path ?? this.paths.get(finding.ino ?? 0) }));
  }
}

/** What is wrong, and with which file. */
export function describeProblem({ what, ino, path }: Finding): string {
  const subject = ino === undefined ? path : path ? `${path} (inode ${ino})` : `inode ${ino}`;
  return printable(subject ? `${subject}: ${what}` : what);
}

export function describeFinding(finding: Finding, { isRepaired = false } = {}): string {
  return `${describeProblem(finding)}; ${isRepaired ? 'repaired' : 'to repair'}: ${printable(finding.repair)}`;
}
