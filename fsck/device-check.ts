/**
 * dcdfs device-check: reads every sector that an open volume depends on, mounted or not, and names the files that
 * have lost anything.
 */
import { newBlocks } from '../src/base/blocks.js';
import { Damage, ignore } from '../src/base/errors.js';
import { type Progress, plural } from '../src/base/text.js';
import type { BlockDevice } from '../src/device/block-device.js';
import { tryRead } from '../src/device/salvage.js';
import type { Tiers } from '../src/tiers/tiers.js';
import { expectDrives } from '../src/volume/answering.js';
import { readLabel } from '../src/volume/find-label.js';
import type { Machine } from '../src/volume/host.js';
import type { Drive } from '../src/volume/roster.js';
import { Volume } from '../src/volume/volume.js';
import { type ByteRange, Findings } from './findings.js';
import { assessLosses, byteRangesOf } from './losses.js';
import { type DamagedFile, describeRanges } from './lost-data.js';
import { checkLabels, ExitCode, type Outcome } from './outcome.js';
import { auditMap, scrubStripes } from './scrub.js';
import { checkSurfaces, type SurfaceCheck, sweep } from './surface.js';
import { allocatedRuns } from './used-blocks.js';

export interface DeviceOutcome extends Outcome {
  damagedFiles: DamagedFile[];
  /** What no drive can give, as offsets in the filesystem's image or the raw disk. */
  lostBytes: ByteRange[];
}

interface Options extends Omit<SurfaceCheck, 'confirmLoss'> {
  progress: Progress;
  /** What opening the volume has found already. */
  findings: Findings;
  /** Bad blocks up to this count were met before the check, and are not its news. */
  knownBadBlocks: number;
}

class DeviceCheck {
  private readonly findings: Findings;
  private readonly how: SurfaceCheck;
  /** The problems that a repair leaves. */
  private unrepairable = 0;
  private damagedFiles: DamagedFile[] = [];
  private lost: number[] = [];

  constructor(
    private readonly volume: Volume,
    private readonly options: Options,
  ) {
    this.findings = options.findings;
    this.how = {
      repairs: options.repairs,
      isMounted: options.isMounted,
      confirmLoss: expectDrives(volume.members, 'every'),
    };
  }

  async run(): Promise<DeviceOutcome> {
    const { volume, findings, how } = this;
    const inLog = (await volume.dcd?.verify()) ?? [];
    const atHome = await (volume.tiers ? this.checkStripes(volume.tiers) : this.checkHome());
    const suspects = new Set([...inLog, ...atHome]);
    if (suspects.size > 0) await volume.gate.whileShut((device) => this.checkSuspects(suspects, device));
    await this.checkOdsc();
    this.unrepairable += await checkSurfaces(volume, findings, how);
    if (how.repairs && findings.all.length > 0) await volume.members.update({});
    return this.outcome();
  }

  /** Returns the home blocks that cannot be read. */
  private async checkHome(): Promise<number[]> {
    const { volume, how, options } = this;
    const runs = await allocatedRuns(volume, how.confirmLoss);
    return sweep(volume.uncached, runs, { ...how, progress: options.progress });
  }

  /** The same, with every copy and all parity. */
  private async checkStripes(tiers: Tiers): Promise<number[]> {
    const { findings, how, options } = this;
    await auditMap(tiers, findings, how);
    const lost = await scrubStripes(tiers, how, options.progress);
    const badBlocks = tiers.set.stats.badBlocks - options.knownBadBlocks;
    if (badBlocks > 0)
      findings.add('safe', `the drives hold ${plural(badBlocks, 'bad block')}`, 'rewrite them from the other drives');
    for (const drive of tiers.set.outOfService)
      findings.add('unsafe', `drive ${drive + 1} is missing or not rebuilt`, 'run dcdfs replace');
    this.unrepairable += tiers.set.outOfService.length;
    if (how.repairs) {
      await tiers.controls.sync();
      await tiers.set.sync();
    }
    return lost;
  }

  /** A suspect may have been written again since, or have a newer copy in the log, or a sound one in the ODSC area. */
  private async checkSuspects(suspects: Set<number>, device: BlockDevice): Promise<void> {
    const { volume, findings, how } = this;
    if (how.repairs) await device.sync();
    const data = newBlocks();
    let cachedBlocks = 0;
    for (const block of suspects) {
      if (await tryRead(volume.uncached, block, data)) continue;
      if (volume.odsc?.copies.has(block) && (await tryRead(device, block, data))) {
        cachedBlocks++;
        if (how.repairs) await device.write(block, data);
      } else this.lost.push(block);
    }
    if (cachedBlocks > 0)
      findings.add('safe', `only the ODSC area can give ${plural(cachedBlocks, 'block')}`, 'write them home again');
    if (this.lost.length === 0) return;
    await how.confirmLoss();
    if (volume.label.isRaw)
      this.addLoss(`on the raw disk, ${describeRanges(byteRangesOf(this.lost))}`, 'write them again');
    else await this.checkFiles(device);
  }

  private async checkFiles(device: BlockDevice): Promise<void> {
    const { volume, findings, how } = this;
    const losses = await assessLosses(volume, this.lost, how.confirmLoss);
    const { damagedFiles, harmless, needsFsck, beyondRepair } = losses;
    this.damagedFiles = damagedFiles;
    const what = `no drive can give ${plural(this.lost.length - harmless.length, 'block')}`;
    if (beyondRepair) this.addLoss(`${what}, and ${beyondRepair}`, 'get out what is left with dcdfs export');
    else if (needsFsck) this.addLoss(`${what}, and the filesystem is damaged`, 'run fsck.dcdfs -fy, unmounted');
    else if (damagedFiles.length > 0) this.addLoss(`${what} of files`, 'restore those files, or delete them');
    if (harmless.length === 0) return;
    findings.add('safe', `no drive can give ${plural(harmless.length, 'block')} that no file needs`, 'write over them');
    if (!how.repairs) return;
    await losses.mendHarmless(device);
    const mended = new Set(harmless);
    this.lost = this.lost.filter((block) => !mended.has(block));
  }

  private addLoss(what: string, cure: string): void {
    this.findings.add('lossy', what, cure);
    this.unrepairable++;
  }

  private async checkOdsc(): Promise<void> {
    const { findings } = this;
    const { odsc } = this.volume;
    if (!odsc) return;
    const badCopies = await odsc.verify();
    const isMapDamaged = odsc.savedState === 'damaged';
    if (isMapDamaged) findings.add('safe', 'the ODSC map is damaged, which costs only time', 'start it afresh');
    if (badCopies > 0) {
      const what = `the ODSC area holds ${plural(badCopies, 'bad block')}, which costs only time`;
      findings.add('safe', what, 'copy them again');
    }
    if (this.how.repairs && (badCopies > 0 || isMapDamaged)) await odsc.saveNow();
  }

  private outcome(): DeviceOutcome {
    const findings = this.findings.all;
    const found = { findings, damagedFiles: this.damagedFiles, lostBytes: byteRangesOf(this.lost) };
    const count = plural(findings.length, 'problem');
    const verdict = (code: Outcome['code'], summary: string): DeviceOutcome => ({ code, ...found, summary: [summary] });
    if (findings.length === 0) return verdict(ExitCode.Clean, 'no problems');
    if (!this.how.repairs) return verdict(ExitCode.Unrepaired, `${count} left as found; pass --repair to repair them`);
    if (this.unrepairable === 0) return verdict(ExitCode.Repaired, `${count} repaired`);
    return verdict(ExitCode.Unrepaired, `${count}, not all of which could be repaired`);
  }
}

/** The labels of a mounted volume may have been damaged since it was opened. */
export async function checkMounted(volume: Volume, repairs: boolean, progress: Progress): Promise<DeviceOutcome> {
  const findings = new Findings();
  for (const { name, device } of volume.members.present) {
    const found = await readLabel(device, name).catch(() => ({ isMarked: true, damagedCopy: 'first and last' }));
    checkLabels([{ name, ...found }], findings);
  }
  const knownBadBlocks = volume.tiers?.set.stats.badBlocks ?? 0;
  return new DeviceCheck(volume, { repairs, isMounted: true, progress, findings, knownBadBlocks }).run();
}

export async function checkUnmounted(
  drives: readonly Drive[],
  machine: Machine,
  repairs: boolean,
  progress: Progress = ignore,
): Promise<DeviceOutcome> {
  const findings = new Findings();
  // Where the lost blocks are known, the check comes upon them itself.
  const salvage = (what: string, blocks: number[]): void => {
    if (blocks.length === 0) findings.add('lossy', what, 'keep all that is sound, and have the filesystem checked');
  };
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
    const options = { repairs, isMounted: false, progress, findings, knownBadBlocks };
    const outcome = await new DeviceCheck(volume, options).run();
    // A raw volume has nothing more to check, and its lost blocks stay lost until they are written.
    const { isRaw, needsCheck } = volume.label;
    if (repairs) await volume.members.update({ needsCheck: !isRaw && (needsCheck || isSalvaged) });
    return outcome;
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
    const summary = [`cannot be repaired: ${error.message}`];
    return { code: ExitCode.Unrepaired, findings: findings.all, summary, damagedFiles: [], lostBytes: [] };
  } finally {
    await volume?.close();
  }
}
