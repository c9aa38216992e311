/** Reads, on each drive, the regions that hold no home block. Parts that are idle now will be needed later. */
import fs from 'node:fs';
import { BLOCK_BYTES, BLOCKS_PER_MIB, newBlocks, type Run, runsOf, splitRun } from '../src/base/blocks.js';
import { type Progress, plural } from '../src/base/text.js';
import type { BlockDevice } from '../src/device/block-device.js';
import { FileDevice } from '../src/device/file-device.js';
import { type ConfirmLoss, readWhatIsLeft, tryRead } from '../src/device/salvage.js';
import { withScratch } from '../src/os/memory.js';
import { HEADER_PAGE } from '../src/tiers/format.js';
import { driveOf } from '../src/volume/answering.js';
import { flushzoneOf } from '../src/volume/label.js';
import type { Member } from '../src/volume/member.js';
import { logDeviceOf, type Volume } from '../src/volume/volume.js';
import type { Findings } from './findings.js';

export interface SurfaceCheck {
  repairs: boolean;
  isMounted: boolean;
  confirmLoss: ConfirmLoss;
}

interface Region {
  name: string;
  runs: Run[];
  /** Writes over blocks that cannot be read. Absent where that is not safe now. */
  mend?(blocks: number[]): Promise<void>;
}

/** Returns the blocks that cannot be read. */
export async function sweep(
  device: BlockDevice,
  runs: Iterable<Run>,
  { confirmLoss, progress }: { confirmLoss: ConfirmLoss; progress?: Progress },
): Promise<number[]> {
  const unreadable: number[] = [];
  for (const run of runs) {
    for (const { start, count } of splitRun(run, BLOCKS_PER_MIB)) {
      const read = (into: Buffer): Promise<number[]> => readWhatIsLeft(device, start, into, confirmLoss);
      unreadable.push(...(await withScratch(count * BLOCK_BYTES, read)));
      progress?.(start + count, device.blockCount);
    }
  }
  return unreadable;
}

/** Each block that is still unreadable gets what `source` has for it, or zeros. */
async function overwrite(member: Member, blocks: number[], source?: { device: BlockDevice; start: number }) {
  for (const block of blocks) {
    const data = newBlocks();
    if (source) await readWhatIsLeft(source.device, block - source.start, data);
    if (!(await tryRead(member.device, block, newBlocks()))) await member.device.write(block, data);
  }
  await member.device.sync();
}

function regionsOf(volume: Volume, member: Member, { isMounted }: SurfaceCheck): Region[] {
  const { label, members, tiers, dcd } = volume;
  const number = member.own.member;
  const erase = (blocks: number[]): Promise<void> => overwrite(member, blocks);
  const regions: Region[] = [{ name: 'flushzone', runs: [flushzoneOf(label, number)], mend: erase }];
  if (member === members.present[0]) regions.push({ name: 'ODSC area', runs: [label.odsc], mend: erase });

  const holdsLog = label.hasLogDevice
    ? number >= label.driveCount
    : (tiers?.geometry.logDrives.includes(number) ?? true);
  const mendLog = async (blocks: number[]): Promise<void> => {
    await dcd?.drain();
    const device = logDeviceOf(members, tiers);
    await overwrite(member, blocks, device && { device, start: label.log.start });
  };
  if (holdsLog) regions.push({ name: 'DCD log', runs: [label.log], mend: isMounted ? undefined : mendLog });

  if (tiers?.geometry.mapDrives.includes(number)) {
    const { pages } = tiers.stripes.map;
    const { start } = label.map;
    const runs = [{ start: 0, count: HEADER_PAGE }, ...runsOf(pages.writtenPages())];
    regions.push({
      name: 'stripe map',
      runs: runs.map((run) => ({ start: start + run.start, count: run.count })),
      mend: (blocks) => pages.betweenCommits(() => overwrite(member, blocks, { device: tiers.mapMirror, start })),
    });
  }
  return regions;
}

/** In an image the flushzone must have real space, or a CCE could fail on a full host. */
async function checkFlushzoneSpace({ roster, label }: Volume, findings: Findings, { repairs }: SurfaceCheck) {
  for (const member of roster.members) {
    const device = member?.device;
    if (!member || !(device instanceof FileDevice) || device.isBlockDevice) continue;
    const zone = flushzoneOf(label, member.label.member);
    if (fs.fstatSync(device.fd).blocks * 512 >= zone.count * BLOCK_BYTES) continue;
    const what = `the flushzone of ${member.name} has no space on the host, as after a sparse copy`;
    findings.add('safe', what, 'allocate it');
    if (repairs) await device.allocate(zone);
  }
}

/** Returns the number of problems that a repair leaves. */
export async function checkSurfaces(volume: Volume, findings: Findings, check: SurfaceCheck): Promise<number> {
  await checkFlushzoneSpace(volume, findings, check);
  let left = 0;
  for (const member of volume.members.present) {
    for (const { name, runs, mend } of regionsOf(volume, member, check)) {
      const unreadable = await sweep(driveOf(member), runs, check);
      if (unreadable.length === 0) continue;
      const what = `the ${name} of ${member.name} has ${plural(unreadable.length, 'unreadable block')}, from block ${unreadable[0]} on`;
      if (check.repairs) await mend?.(unreadable);
      const remain = check.repairs && mend ? await sweep(driveOf(member), runsOf(unreadable), check) : [];
      if (remain.length > 0) findings.add('unsafe', `${what}, which writing does not mend`, 'replace the drive');
      else findings.add('safe', what, mend ? 'write over them' : 'unmount, and run device-check --repair');
      if (!mend || remain.length > 0) left++;
    }
  }
  return left;
}
