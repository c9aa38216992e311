/** Puts the system files in place, and takes them away. It changes no file that is not its own. */
import fs from 'node:fs';
import path from 'node:path';
import { Refusal } from '../../base/errors.js';
import { HELPERS, LAUNCHER, launcherText, RULE, RULE_TEXT, SIGNATURE } from './system-files.js';

type SystemFile = { path: string } & ({ linksTo: string } | { text: string; mode: number });

const MAX_LINKS = 40;

const lstat = (file: string): fs.Stats | undefined => fs.lstatSync(file, { throwIfNoEntry: false });

/** Follows links as they will lead once `root` is the root, so that none leads out of it. */
function inside(root: string, folder: string): string {
  const parts = folder.split('/');
  let reached = '/';
  for (let links = 0; parts.length > 0; ) {
    const next = path.join(reached, parts.shift() as string);
    const real = path.join(root, next);
    if (!lstat(real)?.isSymbolicLink()) {
      reached = next;
      continue;
    }
    if (++links > MAX_LINKS) throw new Refusal(`${real} is a link that leads to itself; mend it`);
    parts.unshift(...path.resolve(reached, fs.readlinkSync(real)).split('/'));
    reached = '/';
  }
  return path.join(root, reached);
}

function systemFiles(root: string): SystemFile[] {
  if (!fs.statSync(root, { throwIfNoEntry: false })?.isDirectory())
    throw new Refusal(`${root} is not a folder; give --root the top folder of a system`);
  const sbin = inside(root, '/sbin');
  return [
    { path: path.join(sbin, LAUNCHER), text: launcherText(), mode: 0o755 },
    ...HELPERS.map((name) => ({ path: path.join(sbin, name), linksTo: LAUNCHER })),
    { path: path.join(inside(root, '/etc/udev/rules.d'), RULE), text: RULE_TEXT, mode: 0o644 },
  ];
}

function isFromSetup(file: string): boolean {
  const stat = lstat(file);
  if (stat?.isSymbolicLink()) return fs.readlinkSync(file) === LAUNCHER;
  return stat?.isFile() === true && fs.readFileSync(file, 'latin1').includes(SIGNATURE);
}

/** A link to one of the package's own programs, such as an administrator makes by hand. */
function isLinkToPackage(file: string): boolean {
  return lstat(file)?.isSymbolicLink() === true && /(\.dcdfs|\/cli\/bin\/\w+\.cjs)$/.test(fs.readlinkSync(file));
}

function put(file: SystemFile): void {
  const draft = `${file.path}.new`;
  fs.mkdirSync(path.dirname(file.path), { recursive: true });
  fs.rmSync(draft, { force: true });
  if ('linksTo' in file) fs.symlinkSync(file.linksTo, draft);
  else {
    fs.writeFileSync(draft, file.text, { flush: true });
    fs.chmodSync(draft, file.mode);
  }
  fs.renameSync(draft, file.path);
}

/** Returns the paths of the files. */
export function install(root: string): string[] {
  const files = systemFiles(root);
  const paths = files.map((file) => file.path);
  const foreign = paths.find((file) => lstat(file) && !isFromSetup(file) && !isLinkToPackage(file));
  if (foreign) throw new Refusal(`${foreign} exists, and is not from dcdfs setup; move it away first`);
  for (const file of files) put(file);
  return paths;
}

/** Returns the paths of the files that it removed. */
export function uninstall(root: string): string[] {
  const paths = systemFiles(root)
    .map((file) => file.path)
    .filter(isFromSetup);
  for (const file of paths.toReversed()) fs.rmSync(file);
  return paths;
}

/** The first file or folder on the way to `file` that someone other than root can change. */
export function changeableByOthers(file: string): string | undefined {
  const { uid, mode } = fs.statSync(file);
  const isOpen = (mode & 0o002) !== 0 && (mode & 0o1000) === 0;
  if (uid !== 0 || isOpen) return file;
  return file === '/' ? undefined : changeableByOthers(path.dirname(file));
}
