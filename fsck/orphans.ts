import { typeCodeOf } from '../src/ext4/dirent.js';
import { hasFeature, setFeature } from '../src/ext4/features.js';
import { INODE_UNINIT } from '../src/ext4/group.js';
import { FIRST_INODE, FileType, isInodeSealed, typeOf } from '../src/ext4/inode.js';
import type { Survey } from './survey.js';

async function readOrdinaryInode(survey: Survey, ino: number) {
  const { geometry } = survey;
  if (
    ino < FIRST_INODE ||
    ino > geometry.inodeCount ||
    survey.descriptor(geometry.groupOfInode(ino)).flags & INODE_UNINIT
  )
    return undefined;
  const inode = await survey.readInode(ino);
  return typeCodeOf(inode.mode) !== 0 && isInodeSealed(inode, survey.seedOf(ino, inode)) ? inode : undefined;
}

/** Orphans are no fault: the next mount finishes them. A list that is broken is dropped, and its members are judged as they are. */
export async function checkOrphanList(survey: Survey): Promise<void> {
  const { superblock, orphans } = survey;
  for (let ino = superblock.lastOrphan; ino !== 0; ) {
    const inode = orphans.has(ino) ? undefined : await readOrdinaryInode(survey, ino);
    if (!inode || (inode.links > 0 && typeOf(inode.mode) !== FileType.Regular)) {
      survey.findings.add('unsafe', `the orphan list is broken at inode ${ino}`, 'drop the list');
      orphans.clear();
      superblock.lastOrphan = 0;
      await survey.saveSuperblock();
      break;
    }
    orphans.add(ino);
    ino = inode.dtime;
  }

  if (!hasFeature(superblock, 'orphan_file')) return;
  const file = await readOrdinaryInode(survey, superblock.orphanFileInode);
  if (file && typeOf(file.mode) === FileType.Regular && file.links === 1) {
    survey.references.set(superblock.orphanFileInode, 1);
    return;
  }
  survey.findings.add('unsafe', 'the orphan file is damaged', 'drop the feature orphan_file');
  setFeature(superblock, 'orphan_file', false);
  superblock.orphanFileInode = 0;
  await survey.saveSuperblock();
}
