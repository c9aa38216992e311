import fs from 'node:fs';
import path from 'node:path';

export interface MountEntry {
  id: string;
  parentId: string;
  /** The mount's device number, as `major:minor`. */
  device: string;
  target: string;
  type: string;
  source: string;
  /** False for a bind mount of one folder or file. */
  showsRoot: boolean;
  /** Of the filesystem, whatever this one mount allows. */
  isReadOnly: boolean;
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
      id: fields[0],
      parentId: fields[1],
      device: fields[2],
      target: unescapeField(fields[4]),
      type,
      source,
      showsRoot: fields[3] === '/',
      isReadOnly: options.split(',').includes('ro'),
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

/** Every place where a mount's filesystem shows now, with its bind mounts, and wherever it was moved. */
export function mountsOf({ device, type, source }: MountEntry): MountEntry[] {
  return readMountTable().filter((entry) => entry.device === device && entry.type === type && entry.source === source);
}

/** False for a mount that another one covers, at its own folder or at one above. */
export function isReachable(mount: MountEntry): boolean {
  const table = readMountTable();
  const isCovered = (entry: MountEntry): boolean => {
    const covers = (other: MountEntry): boolean =>
      other.id !== entry.id && other.parentId === entry.parentId && `${entry.target}/`.startsWith(`${other.target}/`);
    const parent = table.find(({ id }) => id === entry.parentId && id !== entry.id);
    return table.some(covers) || (parent !== undefined && isCovered(parent));
  };
  const hasOneOnTop = table.some(({ parentId, target }) => parentId === mount.id && target === mount.target);
  return !hasOneOnTop && !isCovered(mount);
}

/** The mount that a file lies on. */
export function mountHolding(file: string): MountEntry | undefined {
  const O_PATH = 0o10000000;
  const fd = fs.openSync(file, O_PATH);
  try {
    const [, id] = /^mnt_id:\s*(\d+)/m.exec(fs.readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1')) ?? [];
    return readMountTable().find((entry) => entry.id === id);
  } finally {
    fs.closeSync(fd);
  }
}
