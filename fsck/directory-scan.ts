/** Checks the blocks, index and entries of every directory, and counts the entries that name each inode. */
import type { Progress } from '../src/base/text.js';
import {
  DIRECTORY_CODE,
  Dirent,
  type DirentView,
  DOT,
  DOT_DOT,
  entryBytes,
  isChainSound,
  isDotName,
  isLeafSealed,
  nameOf,
  usedDirents,
} from '../src/ext4/dirent.js';
import { hashName } from '../src/ext4/hash.js';
import { DOT_DOT_OFFSET, IndexNode } from '../src/ext4/htree.js';
import { ROOT_INODE } from '../src/ext4/inode.js';
import { isNameLegal, salvageDirents, withBlocks } from './directory-reader.js';
import { mayBeNamed } from './directory-rebuild.js';
import type { Risk } from './findings.js';
import type { DirectoryRecord, Survey } from './survey.js';

/** For each leaf of an index, the lowest hash and the highest that it may hold. */
type Ranges = Map<number, [number, number]>;

function readIndex({ seed }: DirectoryRecord, blocks: Buffer[]): Ranges | undefined {
  const ranges: Ranges = new Map();
  const seen = new Set([0]);
  const walk = (node: IndexNode, levels: number, low: number, high: number): boolean => {
    if (!node.isSound(seed)) return false;
    for (let index = 0; index < node.count; index++) {
      const child = node.childAt(index);
      const from = index === 0 ? low : node.hashAt(index);
      const to = index + 1 < node.count ? node.hashAt(index + 1) : high;
      if (child >= blocks.length || seen.has(child) || from < low || to > high) return false;
      seen.add(child);
      if (levels === 0) ranges.set(child, [from - (from % 2), to - 1]);
      else if (!walk(new IndexNode(blocks[child], { isRoot: false }), levels - 1, from, to)) return false;
    }
    return true;
  };
  const root = new IndexNode(blocks[0], { isRoot: true });
  return root.isSound(seed) && walk(root, root.levels, 0, 2 ** 32) && seen.size === blocks.length ? ranges : undefined;
}

function hasDotEntries({ ino }: DirectoryRecord, first: Buffer): boolean {
  const [dot, dotDot] = [Dirent.at(first), Dirent.at(first, DOT_DOT_OFFSET)];
  const isEntry = (dirent: DirentView, name: Buffer): boolean =>
    nameOf(dirent).equals(name) &&
    first[dirent.base + Dirent.sizeBytes + name.length] === 0 &&
    dirent.typeCode === DIRECTORY_CODE;
  return (
    dot.ino === ino &&
    dot.lengthBytes === entryBytes(1) &&
    isEntry(dot, DOT) &&
    dotDot.ino !== 0 &&
    isEntry(dotDot, DOT_DOT)
  );
}

export class DirectoryScan {
  /** The directories to rebuild, each with the subdirectories whose entries it must lose. */
  readonly faulty = new Map<DirectoryRecord, Set<number>>();
  private readonly sightings: { parent: DirectoryRecord; name: Buffer; ino: number }[] = [];
  private readonly notes: { risk: Risk; what: string; repair: string; parent: DirectoryRecord; name: Buffer }[] = [];
  private readonly extraLinks: { parent: DirectoryRecord; child: DirectoryRecord; name: Buffer }[] = [];

  constructor(private readonly survey: Survey) {}

  async run(progress: Progress): Promise<void> {
    const { survey } = this;
    const records = [...survey.directories.values()];
    let done = 0;
    for await (const [record, blocks] of withBlocks(survey, records)) {
      this.checkDirectory(record, blocks);
      progress(++done, records.length);
    }
    this.chooseParents();
    for (const record of records) {
      const parent = record.ino === ROOT_INODE ? ROOT_INODE : record.parent;
      if (parent !== 0 && record.dotDot !== parent && !this.faulty.has(record))
        this.fault(record, 'unsafe', "its '..' is wrong");
    }
    const { findings } = survey;
    for (const { parent, name, ino } of this.sightings) findings.paths.set(ino, this.pathOf(parent, name));
    if (findings.paths.has(ROOT_INODE)) findings.paths.set(ROOT_INODE, '/');
    for (const { risk, what, repair, parent, name } of this.notes)
      findings.add(risk, what, repair, { path: this.pathOf(parent, name) });
  }

  private checkDirectory(record: DirectoryRecord, blocks: Buffer[]): void {
    if (hasDotEntries(record, blocks[0])) record.dotDot = Dirent.at(blocks[0], DOT_DOT_OFFSET).ino;
    else this.fault(record, 'unsafe', "its '.' or '..' is damaged");
    const ranges = record.isIndexed ? readIndex(record, blocks) : undefined;
    if (record.isIndexed && !ranges && new IndexNode(blocks[0], { isRoot: true }).hasOtherHash(record.seed))
      this.survey.unsupported = { reason: 'a directory is indexed by an older hash', tuning: '-E hash_alg=half_md4' };
    if (record.isIndexed && !ranges) this.fault(record, 'unsafe', 'its index is damaged');
    // Equal names have equal hashes, so in a sound index they would share a leaf or a border between two.
    const names = new Set<string>();
    for (const [logical, block] of blocks.entries()) {
      const range = ranges?.get(logical);
      if (ranges && !range) continue;
      if (ranges) names.clear();
      const isSound = isLeafSealed(block, record.seed) && isChainSound(block, record.seed);
      const mayBeIndex = record.isIndexed && !ranges && (logical === 0 || IndexNode.isInterior(block));
      if (!isSound && !mayBeIndex) this.fault(record, 'lossy', `block ${logical} of the directory is damaged`);
      for (const dirent of isSound ? usedDirents(block) : salvageDirents(this.survey, block, record.seed)) {
        if (logical > 0 || dirent.base > DOT_DOT_OFFSET || !isDotName(nameOf(dirent)))
          this.checkEntry(record, dirent, names, range);
      }
    }
  }

  private checkEntry(record: DirectoryRecord, dirent: DirentView, names: Set<string>, range?: [number, number]): void {
    const { survey } = this;
    const { ino, typeCode } = dirent;
    const name = nameOf(dirent);
    if (!mayBeNamed(survey, ino) || ino === record.ino || name.length === 0 || isDotName(name)) {
      this.note(
        record,
        name,
        'lossy',
        `the entry names inode ${ino}, which is not in use or cannot be here`,
        'drop the entry',
      );
      return;
    }
    const type = survey.types.get(ino);
    if (!isNameLegal(name)) this.note(record, name, 'unsafe', "the name holds a '/' or a NUL", "put '_' in its place");
    // 0 stands for a type that is not given, in entries from before the feature filetype.
    if (typeCode !== type && typeCode !== 0)
      this.note(record, name, 'unsafe', "the entry's file type is wrong", 'correct it');
    if (names.size === names.add(name.toString('latin1')).size)
      this.note(record, name, 'unsafe', 'two entries have this name', 'rename one');
    const hash = range && hashName(survey.geometry.hashKey, name).major;
    if (range && ((hash as number) < range[0] || (hash as number) > range[1]))
      this.note(record, name, 'unsafe', 'the index does not lead to this entry', 'rebuild the index');
    if (survey.findings.paths.size > 0 && survey.findings.paths.has(ino))
      this.sightings.push({ parent: record, name: Buffer.from(name), ino });

    const child = type === DIRECTORY_CODE ? survey.directories.get(ino) : undefined;
    if (!child) survey.references.set(ino, survey.references.get(ino) + 1);
    else if (child.parent !== 0) this.extraLinks.push({ parent: record, child, name: Buffer.from(name) });
    else {
      Object.assign(child, { parent: record.ino, name: Buffer.from(name) });
      record.subdirectories++;
    }
  }

  /** A directory that several entries name stays where its own '..' says. */
  private chooseParents(): void {
    for (const { parent, child, name } of this.extraLinks) {
      const isBetter = child.dotDot === parent.ino && child.parent !== parent.ino;
      const loser = isBetter ? (this.survey.directories.get(child.parent) as DirectoryRecord) : parent;
      this.note(
        loser,
        isBetter ? (child.name as Buffer) : name,
        'unsafe',
        'the entry is a second name of a directory',
        'drop the entry',
      );
      this.faulty.get(loser)?.add(child.ino);
      if (isBetter) Object.assign(child, { parent: parent.ino, name });
    }
  }

  private fault(record: DirectoryRecord, risk: Risk, what: string): void {
    this.survey.findings.add(risk, what, 'rebuild the directory', { ino: record.ino });
    if (!this.faulty.has(record)) this.faulty.set(record, new Set());
  }

  private note(parent: DirectoryRecord, name: Buffer, risk: Risk, what: string, repair: string): void {
    this.notes.push({ risk, what, repair, parent, name: Buffer.from(name) });
    if (!this.faulty.has(parent)) this.faulty.set(parent, new Set());
  }

  private pathOf(directory: DirectoryRecord, name: Buffer): string {
    const parts = [name.toString()];
    let record: DirectoryRecord | undefined = directory;
    for (; record?.name && parts.length < 256; record = this.survey.directories.get(record.parent))
      parts.unshift(record.name.toString());
    return `${record?.ino === ROOT_INODE ? '' : `<inode ${record?.ino}>`}/${parts.join('/')}`;
  }
}
