import { typeCodeOf } from '../src/ext4/dirent.js';
import { clearFeature, hasFeature } from '../src/ext4/features.js';
import { INODE_UNINIT } from '../src/ext4/group.js';
import { FIRST_INODE, FileType, isInodeSealed, type RawInode, typeOf } from '../src/ext4/inode.js';
import { takeOrphansFromFile } from './orphan-file.js';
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

/** It is being deleted, or it is a file that is being cut short. */
function mayBeOrphan({ links, mode }: RawInode): boolean {
  return links === 0 || typeOf(mode) === FileType.Regular;
}

/** Orphans are no fault: the next mount finishes them. A list that is broken is dropped, and its members are judged as they are. */
export async function checkOrphanList(survey: Survey): Promise<void> {
  const { superblock, orphans } = survey;
  for (let ino = superblock.lastOrphan; ino !== 0; ) {
    const inode = orphans.has(ino) ? undefined : await readOrdinaryInode(survey, ino);
    if (!inode || !mayBeOrphan(inode)) {
      survey.findings.add('unsafe', `the orphan list is broken at inode ${ino}`, 'drop the list');
      orphans.clear();
      superblock.lastOrphan = 0;
      await survey.saveSuperblock();
      break;
    }
    orphans.add(ino);
    ino = inode.dtime;
  }

  if (hasFeature(superblock, 'orphan_file')) await checkOrphanFile(survey);
  if (!hasFeature(superblock, 'orphan_present')) return;
  clearFeature(superblock, 'orphan_present');
  await survey.saveSuperblock();
}

async function checkOrphanFile(survey: Survey): Promise<void> {
  const { superblock } = survey;
  const file = await readOrdinaryInode(survey, superblock.orphanFileInode);
  if (file && typeOf(file.mode) === FileType.Regular && file.links === 1) {
    survey.references.set(superblock.orphanFileInode, 1);
    if (hasFeature(superblock, 'orphan_present')) await putOnList(survey, await takeOrphansFromFile(survey, file));
    return;
  }
  survey.findings.add('unsafe', 'the orphan file is damaged', 'drop the feature orphan_file');
  clearFeature(superblock, 'orphan_file');
  superblock.orphanFileInode = 0;
  await survey.saveSuperblock();
}

/** The caller saves the superblock. */
async function putOnList(survey: Survey, numbers: number[]): Promise<void> {
  const { superblock, orphans } = survey;
  for (const ino of numbers) {
    const inode = orphans.has(ino) ? undefined : await readOrdinaryInode(survey, ino);
    if (!inode || !mayBeOrphan(inode)) continue;
    inode.dtime = superblock.lastOrphan;
    await survey.saveInode(ino, inode);
    superblock.lastOrphan = ino;
    orphans.add(ino);
  }
}
