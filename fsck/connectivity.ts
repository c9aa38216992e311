/** Makes every inode reachable from the root, and its link count right. */
import { DIRECTORY_CODE, type Entry } from '../src/ext4/dirent.js';
import { FileType, MAX_LINKS, ROOT_INODE } from '../src/ext4/inode.js';
import { Directory } from '../src/fs/directory.js';
import { newInode } from '../src/fs/namespace.js';
import { addUniquely, rebuildDirectory } from './directory-rebuild.js';
import type { DirectoryRecord, Survey } from './survey.js';

const LOST_AND_FOUND = Buffer.from('lost+found');

/** The top of each tree that hangs from nothing, and one member of each loop. */
function unattachedDirectories({ directories }: Survey): number[] {
  const walkOf = new Map([[ROOT_INODE, 0]]);
  const tops: number[] = [];
  for (const start of directories.values()) {
    let record = start;
    while (!walkOf.has(record.ino)) {
      walkOf.set(record.ino, start.ino);
      const parent = directories.get(record.parent);
      if (!parent || walkOf.get(parent.ino) === start.ino) tops.push(record.ino);
      else record = parent;
    }
  }
  return tops;
}

/** If the name is taken by something else, that gets another name. */
function makeLostAndFound(survey: Survey, root: DirectoryRecord): void {
  survey.findings.add('safe', 'there is no /lost+found', 'make it');
  survey.mends.push(async (core) => {
    const ino = await core.run((operation) => {
      const parent = operation.inode(ROOT_INODE);
      const inode = newInode(parent, { mode: FileType.Directory | 0o700, uid: parent.raw.uid, gid: parent.raw.gid });
      inode.raw.links = 2;
      return inode.ino;
    });
    await rebuildDirectory(survey, root, { adds: [{ name: LOST_AND_FOUND, ino, typeCode: DIRECTORY_CODE }] })(core);
  });
}

function lostAndFoundOf({ directories }: Survey): DirectoryRecord | undefined {
  return [...directories.values()].find(({ parent, name }) => parent === ROOT_INODE && name?.equals(LOST_AND_FOUND));
}

export function checkConnectivity(survey: Survey): void {
  const lost = unattachedDirectories(survey);
  survey.types.forEach((ino, type) => {
    if (type !== DIRECTORY_CODE && survey.references.get(ino) === 0 && survey.links.get(ino) > 0) lost.push(ino);
  });
  if (lost.length === 0) return;
  const home = lostAndFoundOf(survey);
  if (!home) {
    makeLostAndFound(survey, survey.directories.get(ROOT_INODE) as DirectoryRecord);
    return;
  }
  for (const ino of lost) {
    survey.findings.add('unsafe', 'no path leads to it', 'link it into /lost+found', { ino });
    const entry: Entry = { name: Buffer.from(`#${ino}`), ino, typeCode: survey.types.get(ino) };
    survey.mends.push((core) =>
      core.run((operation) => {
        addUniquely(new Directory(operation.inode(home.ino)), entry);
        if (entry.typeCode === DIRECTORY_CODE) new Directory(operation.inode(ino)).parent = home.ino;
      }),
    );
  }
}

/** With `isQuiet`, wrong counts are taken to follow from other repairs. */
export async function checkLinkCounts(survey: Survey, { isQuiet }: { isQuiet: boolean }): Promise<void> {
  const wrong: [number, number][] = [];
  survey.links.forEach((ino, links) => {
    const directory = survey.types.get(ino) === DIRECTORY_CODE ? survey.directories.get(ino) : undefined;
    const counted = directory ? 2 + directory.subdirectories : survey.references.get(ino);
    const right = counted <= MAX_LINKS ? counted : directory ? 1 : MAX_LINKS;
    if (links !== right && !(links === 1 && directory?.isIndexed)) wrong.push([ino, right]);
  });
  for (const [ino, links] of wrong) {
    if (!isQuiet)
      survey.findings.add('safe', `it counts ${survey.links.get(ino)} links, and has ${links}`, 'correct the count', {
        ino,
      });
    await survey.editInode(ino, (inode) => Object.assign(inode, { links }));
  }
}
