/** Every repair of a directory writes it anew in fresh blocks, so that the old one stays whole until the switch. */
import { copyEntry, DOT_DOT, type Entry, isDotName, isLeafSealed, MAX_NAME_BYTES, nameOf } from '../src/ext4/dirent.js';
import { type Extent, ExtentNode } from '../src/ext4/extent.js';
import { EXTENTS_FLAG, FIRST_INODE, INDEX_FLAG, ROOT_INODE, SECTORS_PER_BLOCK } from '../src/ext4/inode.js';
import { Directory } from '../src/fs/directory.js';
import { salvageDirents, withBlocks } from './directory-reader.js';
import type { DirectoryRecord, Mend, Survey } from './survey.js';

export interface Rebuild {
  /** Blocks that another file has too. They count only if they pass this directory's checksum. */
  distrusted?: Extent[];
  keeps?: (entry: Entry) => boolean;
  adds?: Entry[];
}

const UNDERSCORE = 0x5f;

export function mayBeNamed(survey: Survey, ino: number): boolean {
  const isOrdinary =
    ino >= FIRST_INODE && ino <= survey.geometry.inodeCount && ino !== survey.superblock.orphanFileInode;
  return isOrdinary && survey.types.get(ino) !== 0 && survey.links.get(ino) > 0;
}

/** Adds an entry, under another name if its own is taken by another inode. */
export function addUniquely(directory: Directory, entry: Entry): void {
  for (let attempt = 0; ; attempt++) {
    const suffix = Buffer.from(attempt === 0 ? '' : `~${attempt}`);
    const name = Buffer.concat([entry.name.subarray(0, MAX_NAME_BYTES - suffix.length), suffix]);
    const holder = directory.find(name)?.dirent.ino;
    if (holder === undefined) directory.add({ ...entry, name });
    if (holder === undefined || holder === entry.ino) return;
  }
}

async function salvageEntries(
  survey: Survey,
  record: DirectoryRecord,
  distrusted: Extent[],
): Promise<{ entries: Entry[]; dotDot: number }> {
  const result = { entries: [] as Entry[], dotDot: 0 };
  const logicals = record.extents.flatMap(({ logical, count }) =>
    Array.from({ length: count }, (_, index) => logical + index),
  );
  for await (const [, blocks] of withBlocks(survey, [record])) {
    for (const [index, block] of blocks.entries()) {
      const isDistrusted = distrusted.some(
        ({ logical, count }) => logicals[index] >= logical && logicals[index] < logical + count,
      );
      for (const dirent of isDistrusted && !isLeafSealed(block, record.seed)
        ? []
        : salvageDirents(survey, block, record.seed)) {
        if (nameOf(dirent).equals(DOT_DOT)) result.dotDot ||= dirent.ino;
        if (
          isDotName(nameOf(dirent)) ||
          dirent.nameBytes === 0 ||
          dirent.ino === record.ino ||
          !mayBeNamed(survey, dirent.ino)
        )
          continue;
        const name = Buffer.from(
          copyEntry(dirent).name.map((byte) => (byte === 0 || byte === 0x2f ? UNDERSCORE : byte)),
        );
        result.entries.push({ name, ino: dirent.ino, typeCode: survey.types.get(dirent.ino) });
      }
    }
  }
  return result;
}

export function rebuildDirectory(
  survey: Survey,
  record: DirectoryRecord,
  { distrusted = [], keeps, adds = [] }: Rebuild,
): Mend {
  return async (core) => {
    const { entries, dotDot } = await salvageEntries(survey, record, distrusted);
    await core.run((operation) => {
      const inode = operation.inode(record.ino);
      const raw = inode.edit();
      ExtentNode.rootOf(raw).reset(0);
      Object.assign(raw, {
        sizeBytes: 0,
        sectors: raw.xattrBlock === 0 ? 0 : SECTORS_PER_BLOCK,
        flags: (raw.flags & ~INDEX_FLAG) | EXTENTS_FLAG,
      });
      new Directory(inode).initialise(record.parent || (survey.directories.has(dotDot) ? dotDot : ROOT_INODE));
    });
    for (const entry of [...adds, ...entries.filter((each) => keeps?.(each) ?? true)]) {
      await core.run((operation) => addUniquely(new Directory(operation.inode(record.ino)), entry));
    }
  };
}
