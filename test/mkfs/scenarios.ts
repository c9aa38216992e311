/** Volumes that grow, with and without power cuts. */
import { checkUnmounted } from '../../fsck/device-check.js';
import { grow } from '../../mkfs/grow.js';
import { newBlocks, overlaps, range } from '../../src/base/blocks.js';
import { messageOf } from '../../src/base/errors.js';
import { readBlocks } from '../../src/device/block-device.js';
import { Geometry } from '../../src/ext4/geometry.js';
import { SuperblockStruct } from '../../src/ext4/superblock.js';
import { readSuperblock } from '../../src/fs/open.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { Rig } from '../support/rig.js';
import { SEED } from '../support/seed.js';

const FILES = { '/small': new Random(1).bytes(100), '/large': new Random(2).bytes(70_000) };
const LITTER = newBlocks().fill('left by an earlier owner ');

/** The same drives, made larger. The new space is not blank, as far as a test can afford to fill it. */
export function enlarged(rig, moreBlocks, driveOptions = {}) {
  const media = rig.reboot().drives.map(({ medium: { blockCount, blocks } }, member) => {
    const more = member < rig.label.driveCount ? moreBlocks : 0;
    for (const index of range(Math.min(more, 3000))) blocks.set(blockCount + index, LITTER);
    return new MemoryMedium(blockCount + more, blocks);
  });
  return rig.successor(media, driveOptions, SEED);
}

export async function withFiles(shape) {
  const rig = await Rig.format(shape);
  await rig.with(async (paths) => {
    for (const [path, data] of Object.entries(FILES)) await paths.put(path, data);
  });
  return rig;
}

export function growing(rig, drives = rig.named) {
  return rig.run(grow(drives, rig.machine));
}

export async function expectFiles(paths) {
  for (const [path, data] of Object.entries(FILES))
    if (!(await paths.read(path)).equals(data)) throw new Error(`${path} has changed`);
}

/** The sizes that the superblock and its backups give, each once. */
export function recordedSizes(rig) {
  return rig.run(async () => {
    const { device } = await rig.openVolume({ readOnly: true, noOdsc: true });
    const geometry = new Geometry(await readSuperblock(device));
    const sizes = new Set([geometry.blockCount]);
    for (const group of geometry.backupGroups())
      sizes.add(SuperblockStruct.at(await readBlocks(device, geometry.groupRun(group).start)).blockCount);
    return [...sizes];
  });
}

function expectClean({ code, findings, summary }) {
  if (code !== 0) throw new Error(`a check fails: ${findings[0]?.what ?? summary}`);
}

export async function expectSound(rig) {
  expectClean(await rig.fsck());
  expectClean(await rig.run(checkUnmounted(rig.named, rig.machine, false)));
}

/**
 * Grows a volume with a power cut at every write. A cut in the flushzone's writes can leave nothing that the cut before
 * them cannot. Returns the first fault, and the sizes that the cuts left the filesystem with.
 */
export async function cutEverywhere(shape, driveOptions, moreBlocks = 1300) {
  const rig = enlarged(await withFiles(shape), moreBlocks, driveOptions);
  const cuts = [];
  for (const drive of rig.drives)
    drive.onChange = (block) => overlaps(rig.label.flushzone, block, 1) || cuts.push(rig.afterCrash({}));
  const { fromBlocks, toBlocks } = await growing(rig);
  const sizesLeft = new Set();
  const check = async (crashed) => {
    expectClean(await crashed.fsck());
    sizesLeft.add((await recordedSizes(crashed))[0]);
    await crashed.with(expectFiles);
    await growing(crashed);
    const sizes = await recordedSizes(crashed);
    if (`${sizes}` !== `${toBlocks}`) throw new Error(`a second run leaves the sizes ${sizes}, not ${toBlocks}`);
    await expectSound(crashed);
  };
  let fault;
  for (const [index, crashed] of cuts.entries())
    fault ??= await check(crashed).catch((error) => `cut ${index + 1} of ${cuts.length}: ${messageOf(error)}`);
  const finished = rig.afterCrash();
  if (`${await recordedSizes(finished)}` !== `${toBlocks}`) fault ??= 'a power cut undoes a finished run';
  return { fault, fromBlocks, toBlocks, sizesLeft: [...sizesLeft] };
}
