/** dcdfs device-check: everything below the filesystem, on a volume that is open, mounted or not. */

import fs from 'node:fs';
import { BLOCK_BYTES, splitRun } from '../src/base/blocks.js';
import { Damage, DeviceError, ignore } from '../src/base/errors.js';
import { type Progress, plural } from '../src/base/text.js';
import { readBlocks } from '../src/device/block-device.js';
import { FileDevice } from '../src/device/file-device.js';
import { readLabel } from '../src/volume/find-label.js';
import type { Machine } from '../src/volume/host.js';
import { flushzoneOf } from '../src/volume/label.js';
import type { Drive } from '../src/volume/roster.js';
import { Volume } from '../src/volume/volume.js';
import { Findings } from './findings.js';
import { checkLabels, ExitCode, type Outcome } from './outcome.js';
import { auditMap, scrubStripes } from './scrub.js';

/** A flushzone must be readable, and in an image it must have real space, or a CCE could fail on a full host. */
async function checkFlushzones({ roster, label }: Volume, findings: Findings, repairs: boolean): Promise<number> {
  let unreadable = 0;
  for (const member of roster.members) {
    if (!member) continue;
    const { device, name } = member;
    const zone = flushzoneOf(label, member.label.member);
    if (
      device instanceof FileDevice &&
      !device.isBlockDevice &&
      fs.fstatSync(device.fd).blocks * 512 < zone.count * BLOCK_BYTES
    ) {
      findings.add('safe', `the flushzone of ${name} has no space on the host, as after a sparse copy`, 'allocate it');
      if (repairs) await device.allocate(zone);
    }
    try {
      for (const { start, count } of splitRun(zone, 256)) await readBlocks(device, start, count);
    } catch (error) {
      if (!(error instanceof DeviceError)) throw error;
      findings.add('unsafe', `the flushzone cannot be read: ${error.message}`, 'replace the drive');
      unreadable++;
    }
  }
  return unreadable;
}

export interface DeviceCheck {
  repairs: boolean;
  progress?: Progress;
  /** What opening the volume has found already. */
  findings?: Findings;
  /** Bad blocks up to this count were met before the check, and are not its news. */
  knownBadBlocks: number;
}

async function checkOpenVolume(
  volume: Volume,
  { repairs, progress = ignore, findings = new Findings(), knownBadBlocks }: DeviceCheck,
): Promise<Outcome> {
  const { tiers, dcd, odsc, members } = volume;
  let unrepairable = await checkFlushzones(volume, findings, repairs);
  const damaged = (await dcd?.verify()) ?? [];
  if (damaged.length > 0)
    findings.add(
      'lossy',
      `the DCD log holds damaged copies of ${plural(damaged.length, 'block')}`,
      'unmount, and check again',
    );
  unrepairable += damaged.length;

  const badCopies = (await odsc?.verify()) ?? 0;
  if (odsc?.savedState === 'damaged')
    findings.add('safe', 'the ODSC map is damaged, which costs only time', 'start it afresh');
  if (badCopies > 0)
    findings.add(
      'safe',
      `the ODSC area holds ${plural(badCopies, 'bad block')}, which costs only time`,
      'copy them again',
    );
  if (repairs && odsc && (badCopies > 0 || odsc.savedState === 'damaged')) await odsc.saveNow();

  if (tiers) {
    await auditMap(tiers, findings, { repairs });
    const lost = await scrubStripes(tiers, { repairs }, progress);
    if (lost.length > 0)
      findings.add(
        'lossy',
        `the drives have lost ${plural(lost.length, 'block')}`,
        'restore the files that fail to read',
      );
    unrepairable += lost.length;
    const badBlocks = tiers.set.stats.badBlocks - knownBadBlocks;
    if (badBlocks > 0)
      findings.add('safe', `the drives hold ${plural(badBlocks, 'bad block')}`, 'rewrite them from the other drives');
    for (const drive of tiers.set.outOfService)
      findings.add('unsafe', `drive ${drive + 1} is missing or not rebuilt`, 'run dcdfs replace');
    unrepairable += tiers.set.outOfService.length;
    if (repairs) await tiers.sync().then(() => tiers.set.sync());
  }
  if (repairs && findings.all.length > 0) await members.update({});

  const count = plural(findings.all.length, 'problem');
  if (findings.all.length === 0) return { code: ExitCode.Clean, findings: [], summary: ['no problems'] };
  if (repairs && unrepairable === 0)
    return { code: ExitCode.Repaired, findings: findings.all, summary: [`${count} repaired`] };
  return {
    code: ExitCode.Unrepaired,
    findings: findings.all,
    summary: [
      repairs ? `${count}, not all of which could be repaired` : `${count} left as found; pass --repair to repair them`,
    ],
  };
}

/** The labels of a mounted volume may have been damaged since it was opened. */
export async function checkMounted(volume: Volume, repairs: boolean, progress: Progress): Promise<Outcome> {
  const findings = new Findings();
  for (const { name, device } of volume.members.present) {
    const found = await readLabel(device, name).catch(() => ({ isMarked: true, damagedCopy: 'first and last' }));
    checkLabels([{ name, ...found }], findings);
  }
  return checkOpenVolume(volume, {
    repairs,
    progress,
    findings,
    knownBadBlocks: volume.tiers?.set.stats.badBlocks ?? 0,
  });
}

export async function checkUnmounted(
  drives: readonly Drive[],
  machine: Machine,
  repairs: boolean,
  progress?: Progress,
): Promise<Outcome> {
  const findings = new Findings();
  const salvage = (what: string): void =>
    findings.add('lossy', what, 'keep all that is sound, and have the filesystem checked');
  let volume: Volume | undefined;
  try {
    volume = await Volume.open(drives, {
      ...machine,
      readOnly: !repairs,
      discreet: 'ifSet',
      degraded: repairs ? 'ifKnown' : true,
      salvage,
    });
    const isSalvaged = findings.all.length > 0;
    checkLabels(volume.roster.members, findings);
    // After a crash, the copies of the log and the map differ where writes were under way.
    const knownBadBlocks = volume.roster.shared.isInUse ? (volume.tiers?.set.stats.badBlocks ?? 0) : 0;
    const outcome = await checkOpenVolume(volume, { repairs, progress, findings, knownBadBlocks });
    const { isRaw, needsCheck } = volume.label;
    if (repairs)
      await volume.members.update({
        needsCheck: isRaw ? needsCheck && outcome.code === ExitCode.Unrepaired : needsCheck || isSalvaged,
      });
    return outcome;
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
    return { code: ExitCode.Unrepaired, findings: findings.all, summary: [`cannot be repaired: ${error.message}`] };
  } finally {
    await volume?.close();
  }
}
