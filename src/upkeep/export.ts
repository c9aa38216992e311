/** Writes a volume's filesystem as a plain ext4 image. Recovery happens in memory, so the volume stays untouched. */

import fs from 'node:fs';
import path from 'node:path';
import type { Examination } from '../../fsck/examine.js';
import { openForExamination } from '../../fsck/fsck.js';
import type { Survey } from '../../fsck/survey.js';
import { blocksFor, mergeRuns, type Run, runsOf } from '../base/blocks.js';
import { codeOf, Damage, messageOf, Refusal } from '../base/errors.js';
import type { Progress } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { copyRuns } from '../device/copy.js';
import { FileDevice } from '../device/file-device.js';
import { Overlay } from '../device/overlay.js';
import { BLOCK_UNINIT, INODE_UNINIT } from '../ext4/group.js';
import { INODE_BYTES } from '../ext4/inode.js';
import { isSuperblockSealed, sealSuperblock } from '../ext4/superblock.js';
import { openFilesystem, readSuperblock } from '../fs/open.js';
import { syncFolderOf } from '../os/storage.js';
import { isOnFile } from '../volume/adopted-drive.js';
import type { Machine } from '../volume/host.js';
import type { Drive } from '../volume/roster.js';
import type { Volume } from '../volume/volume.js';
import { leaveOutHidden } from './hide.js';

/** The blocks of a sound filesystem that mean something. Deleted data is not among them. */
function meaningfulRuns(survey: Survey, journalRuns: readonly Run[]): Run[] {
  const { geometry, claimed } = survey;
  const unused = journalRuns.map(({ start, count }, index) =>
    index === 0 ? { start: start + 1, count: count - 1 } : { start, count },
  );
  for (let group = 0; group < geometry.groupCount; group++) {
    const { flags, blockBitmap, inodeBitmap, inodeTable, unusedInodes } = survey.descriptor(group);
    const usedBlocks = blocksFor((geometry.inodesPerGroup - unusedInodes) * INODE_BYTES);
    unused.push({ start: inodeTable + usedBlocks, count: geometry.tableBlocks - usedBlocks });
    if (flags & BLOCK_UNINIT) unused.push({ start: blockBitmap, count: 1 });
    if (flags & INODE_UNINIT) unused.push({ start: inodeBitmap, count: 1 });
  }
  for (const { start, count } of unused) claimed.remove(start, count);
  return claimed.runs();
}

/** Everything that may hold data. In a damaged filesystem the bitmaps cannot say which blocks matter. */
async function writtenRuns({ label, tiers, dcd, roster }: Volume): Promise<Run[]> {
  const runs = runsOf(dcd?.pendingHomeBlocks() ?? []);
  const drive = roster.members[0]?.device;
  if (tiers) for await (const run of tiers.usedRuns()) runs.push(run);
  else if (isOnFile(drive))
    for (const { start, count } of drive.dataRuns(label.data)) runs.push({ start: start - label.data.start, count });
  else runs.push({ start: 0, count: label.data.count });
  return runs;
}

/** Returns the filesystem as a mount would leave it, and the blocks to copy. */
async function recover(
  volume: Volume,
  examination: Examination,
  machine: Machine,
): Promise<{ source: BlockDevice; runs: Run[]; isDamaged: boolean }> {
  const source = new Overlay(examination.replayed);
  let isDamaged = true;
  try {
    await examination.replay();
    await examination.check();
    isDamaged = examination.findings.all.length > 0;
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
  }
  if (!isDamaged && (await readSuperblock(source)).lastOrphan !== 0)
    await (await openFilesystem(source, machine.environment, {})).close();
  if (!isDamaged) await leaveOutHidden(source, volume, examination.survey as Survey);
  const superblock = await readSuperblock(source);
  if (isSuperblockSealed(superblock)) {
    superblock.volumeName = volume.label.name;
    sealSuperblock(superblock);
    await source.write(0, superblock.data);
  }
  const runs = isDamaged
    ? [
        ...(await writtenRuns(volume)),
        ...runsOf([...examination.journaledBlocks, ...examination.replayed.changed.keys()]),
      ]
    : meaningfulRuns(examination.survey as Survey, examination.journalRuns);
  return { source, runs, isDamaged };
}

function createOutput(output: string): FileDevice {
  try {
    fs.closeSync(fs.openSync(output, 'wx', 0o600));
  } catch (error) {
    throw new Refusal(
      `cannot create an image in ${path.dirname(output)}: ${codeOf(error) === 'ENOENT' ? 'that folder does not exist' : messageOf(error)}`,
    );
  }
  return FileDevice.open(output, { readOnly: false });
}

/** Returns whether the filesystem was damaged. The image gets its name only once it is whole. */
export async function exportImage(
  drives: readonly Drive[],
  output: string,
  options: Machine & { force?: boolean; progress?: Progress },
): Promise<{ isDamaged: boolean }> {
  const existing = fs.statSync(output, { throwIfNoEntry: false });
  const isMember = ({ device }: Drive): boolean =>
    device instanceof FileDevice &&
    fs.fstatSync(device.fd).ino === existing?.ino &&
    fs.fstatSync(device.fd).dev === existing.dev;
  if (drives.some(isMember)) throw new Refusal(`${output} is part of the volume; export to another file`);
  if (existing && !existing.isFile()) throw new Refusal(`${output} is not a regular file; export to an image file`);
  if (existing && existing.size > 0 && !options.force)
    throw new Refusal(`${output} already exists; choose another name, or pass --force to replace it`);

  const rescue = { ...options, acceptsShort: true };
  const { volume, examination } = await openForExamination(drives, rescue);
  const partial = `${output}.${process.pid}.partial`;
  let image: FileDevice | undefined;
  try {
    const raw = volume.label.isRaw && {
      source: volume.device,
      runs: await writtenRuns(volume),
      isDamaged: examination.findings.all.length > 0,
    };
    const { source, runs, isDamaged } = raw || (await recover(volume, examination, options));
    image = createOutput(partial);
    image.resize(source.blockCount);
    await copyRuns(source, image, mergeRuns(runs), { skipsZeros: true, progress: options.progress });
    await image.sync();
    fs.renameSync(partial, output);
    syncFolderOf(output);
    return { isDamaged };
  } finally {
    image?.close();
    fs.rmSync(partial, { force: true });
    await volume.close();
  }
}
