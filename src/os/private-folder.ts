/** Folders for a user's sockets, which only that user and root can enter. */
import fs from 'node:fs';
import path from 'node:path';
import { ignore } from '../base/errors.js';

const SHARED = '/tmp';

const usualFolder = (uid: number): string => (uid === 0 ? '/run/dcdfs' : `${SHARED}/dcdfs-${uid}`);
const sparePrefix = (uid: number): string => `${SHARED}/dcdfs-${uid}-`;

export const ownUid = (): number => process.geteuid?.() ?? 0;

function isPrivate(folder: string, uid: number): boolean {
  const stat = fs.lstatSync(folder, { throwIfNoEntry: false });
  return stat?.isDirectory() === true && stat.uid === uid && (stat.mode & 0o077) === 0;
}

function pathsIn(folder: string): string[] {
  try {
    return fs.readdirSync(folder).map((name) => path.join(folder, name));
  } catch {
    return [];
  }
}

function foldersOf(uid: number): string[] {
  const spares = pathsIn(SHARED).filter((folder) => folder.startsWith(sparePrefix(uid)));
  return [usualFolder(uid), ...spares].filter((folder) => isPrivate(folder, uid));
}

/** Anyone can take the usual name first, so a name that nobody can guess stands in for it. */
export async function makePrivateFolder(): Promise<string> {
  const uid = ownUid();
  const usual = usualFolder(uid);
  await fs.promises.mkdir(usual, { recursive: true, mode: 0o700 }).catch(ignore);
  if (isPrivate(usual, uid)) return usual;
  return foldersOf(uid)[0] ?? fs.promises.mkdtemp(sparePrefix(uid));
}

export function privateFiles(uid: number): string[] {
  return foldersOf(uid).flatMap(pathsIn);
}
