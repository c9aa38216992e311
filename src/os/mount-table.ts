import fs from 'node:fs';
import path from 'node:path';

export interface MountEntry {
  /** The mount's device number, as `major:minor`. */
  device: string;
  target: string;
  type: string;
  source: string;
  /** Of a FUSE mount. */
  ownerUid: number | undefined;
}

function unescapeField(field: string): string {
  return Buffer.from(
    field.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8))),
    'latin1',
  ).toString();
}

export function readMountTable(): MountEntry[] {
  const lines = fs.readFileSync('/proc/self/mountinfo', 'latin1').split('\n').filter(Boolean);
  return lines.map((line) => {
    const fields = line.split(' ');
    const [type, source, options] = fields.slice(fields.indexOf('-', 6) + 1).map(unescapeField);
    const owner = /(?:^|,)user_id=(\d+)/.exec(options);
    return {
      device: fields[2],
      target: unescapeField(fields[4]),
      type,
      source,
      ownerUid: owner ? Number(owner[1]) : undefined,
    };
  });
}

/** Resolves a path without looking at its last part, unless that is a link. A dead mount cannot be looked at. */
export function resolveMountPoint(typed: string, linksLeft = 40): string {
  const absolute = path.resolve(typed);
  let resolved = absolute;
  try {
    resolved = path.join(fs.realpathSync.native(path.dirname(absolute)), path.basename(absolute));
    const link = fs.readlinkSync(resolved);
    return linksLeft > 0 ? resolveMountPoint(path.resolve(path.dirname(resolved), link), linksLeft - 1) : resolved;
  } catch {
    return resolved;
  }
}

/** The topmost mount at a resolved path. */
export function mountAt(target: string): MountEntry | undefined {
  return readMountTable().findLast((entry) => entry.target === target);
}
