/** Volumes that grow, with and without power cuts. */

import { expect } from 'chai';
import { checkUnmounted } from '../../fsck/device-check.js';
import { newBlocks, overlaps, range } from '../../src/base/blocks.js';
import { readBlocks } from '../../src/device/block-device.js';
import { Geometry } from '../../src/ext4/geometry.js';
import { SuperblockStruct } from '../../src/ext4/superblock.js';
import { readSuperblock } from '../../src/fs/open.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { grow } from '../../src/upkeep/grow.js';
import { readRoster } from '../../src/volume/roster.js';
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
function recordedSizes(rig) {
  return rig.run(async () => {
    const { device } = await rig.openVolume({ readOnly: true, noOdsc: true });
    const geometry = new Geometry(await readSuperblock(device));
    const sizes = new Set([geometry.blockCount]);
    for (const group of geometry.backupGroups())
      sizes.add(SuperblockStruct.at(await readBlocks(device, geometry.groupRun(group).start)).blockCount);
    return [...sizes];
  });
}

/** How far a run has come. */
async function stageOf(rig) {
  const { members } = await rig.run(readRoster(rig.named));
  const labels = members.map(({ label }) => [label.session, label.memberBlocks, label.data.count]);
  return { labels, sizes: await recordedSizes(rig) };
}

const faultOf = ({ code, findings, summary }) =>
  code === 0 ? undefined : `a check fails: ${findings[0]?.what ?? summary}`;

async function unsoundBecause(rig) {
  return faultOf(await rig.fsck()) ?? faultOf(await rig.run(checkUnmounted(rig.named, rig.machine, false)));
}

export async function expectSound(rig) {
  expect(await unsoundBecause(rig)).to.equal(undefined);
}

/**
 * Grows a volume with a power cut at every write. A cut in the flushzone's writes can leave nothing that the cut before
 * them cannot. Every cut is checked and mounted; the first of each stage, and a tenth of the rest, are grown again.
 * Returns the first fault, and the sizes that the cuts left the filesystem with.
 */
export async function cutEverywhere(shape, driveOptions, cutsPerWrite = 1) {
  const rig = enlarged(await withFiles(shape), 1300, driveOptions);
  const cuts = [];
  const cut = () => cuts.push(...range(cutsPerWrite).map(() => rig.afterCrash({})));
  for (const drive of rig.drives) drive.onChange = (block) => overlaps(rig.label.flushzone, block, 1) || cut();
  const { fromBlocks, toBlocks } = await growing(rig);
  const sizesLeft = new Set();
  const stages = new Set();

  async function faultAfter(crashed) {
    const fault = faultOf(await crashed.fsck());
    if (fault) return fault;
    const stage = await stageOf(crashed);
    sizesLeft.add(stage.sizes[0]);
    await crashed.with(expectFiles);
    const isNewStage = !stages.has(JSON.stringify(stage));
    stages.add(JSON.stringify(stage));
    if (!isNewStage && !rig.random.chance(0.1)) return undefined;
    await growing(crashed);
    const sizes = await recordedSizes(crashed);
    if (`${sizes}` !== `${toBlocks}`) return `a second run leaves the sizes ${sizes}, not ${toBlocks}`;
    return unsoundBecause(crashed);
  }

  for (const [index, crashed] of cuts.entries()) {
    const fault = await faultAfter(crashed);
    if (fault) return { fault: `cut ${index + 1} of ${cuts.length}: ${fault}` };
  }
  const isKept = `${await recordedSizes(rig.afterCrash())}` === `${toBlocks}`;
  return {
    fault: isKept ? undefined : 'a power cut undoes a finished run',
    fromBlocks,
    toBlocks,
    sizesLeft: [...sizesLeft],
  };
}
