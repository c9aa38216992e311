import path from 'node:path';
import { createInterface } from 'node:readline/promises';
import type { DeviceOutcome } from '../../../fsck/device-check.js';
import { describeFinding, type Finding } from '../../../fsck/findings.js';
import { type FsckOptions, fsck } from '../../../fsck/fsck.js';
import type { DamagedFile } from '../../../fsck/lost-data.js';
import { ExitCode, type Outcome } from '../../../fsck/outcome.js';
import { plural } from '../../base/text.js';
import type { Exported } from '../../upkeep/export.js';
import { VolumeFiles } from '../../volume/files.js';
import { onThisMachineWith, type RescueOptions } from '../rescue.js';
import { complain, say, sayJson, UsageError, withProgress } from '../terminal.js';

interface CheckOptions extends RescueOptions {
  no?: boolean;
  preen?: boolean;
  auto?: boolean;
  yes?: boolean;
  force?: boolean;
}

function listDamaged(heading: string, files: DamagedFile[]): void {
  if (files.length > 0) say(heading);
  for (const { path, problems } of files) say(`  ${path}: ${problems.join('; ')}`);
}

function show(name: string, outcome: Outcome & { damagedFiles?: DamagedFile[] }, { isListed = false } = {}): number {
  const { code, findings, summary, damagedFiles = [] } = outcome;
  const isRepaired = code === ExitCode.Repaired;
  if (!isListed) for (const finding of findings) say(describeFinding(finding, { isRepaired }));
  const lossy = findings.filter(({ risk, path, ino }) => risk === 'lossy' && (path ?? ino) !== undefined);
  const losses = new Set(lossy.map(({ path, ino }) => path ?? `inode ${ino}`));
  if (isRepaired && losses.size > 0) say('These may have lost data:');
  if (isRepaired) for (const loss of losses) say(`  ${loss}`);
  listDamaged('These are damaged:', damagedFiles);
  say(...summary.map((line) => `${name}: ${line}`));
  return code;
}

function showExport(volume: string, output: string, exported: Exported, { isComplete }: { isComplete: boolean }): void {
  const { isDamaged, isRepaired, damagedFiles, otherLosses } = exported;
  if (isRepaired) complain(`parts of ${volume} cannot be read, so the image holds it as fsck would repair it`);
  else if (isDamaged) complain(`${volume} is damaged, and is exported as it is; fsck.dcdfs -fn lists the problems`);
  say(...otherLosses);
  listDamaged('These are missing from the image, wholly or in part:', damagedFiles);
  say(`exported ${isComplete ? '' : 'what is left of '}${volume} to ${output}`);
}

async function askOnTerminal(findings: Finding[]): Promise<boolean> {
  for (const finding of findings) say(describeFinding(finding));
  const terminal = createInterface({ input: process.stdin, output: process.stdout });
  const ended = new Promise<string>((resolve) => terminal.once('close', () => resolve('')));
  const answer = await Promise.race([
    terminal.question(`Repair ${plural(findings.length, 'problem')}? [y/N] `).catch(() => ''),
    ended,
  ]);
  terminal.close();
  return /^y(es)?$/i.test(answer.trim());
}

export const actions = {
  async fsck([volume]: [string], { no, yes, force, ...rest }: CheckOptions): Promise<number> {
    const preen = rest.preen || rest.auto;
    const modeCount = [no, yes, preen].filter(Boolean).length;
    if (modeCount > 1) throw new UsageError('give only one of -n, -p and -y');
    const asks = modeCount === 0;
    return VolumeFiles.with(volume, no ? 'read' : 'write', async ({ drives }) => {
      let isListed = false;
      const outcome = await withProgress('checking', (progress, pause) => {
        const approve: FsckOptions['approve'] = async (findings) => {
          if (!asks) return yes || findings.every(({ risk }) => risk === 'safe');
          isListed = process.stdin.isTTY === true;
          pause();
          return isListed && askOnTerminal(findings);
        };
        return fsck(drives, { ...onThisMachineWith(rest), force, progress, approve: no ? undefined : approve });
      });
      return show(volume, outcome, { isListed });
    });
  },

  async 'device-check'(
    [where]: [string],
    { repair = false, json, ...rest }: { repair?: boolean; json?: boolean } & RescueOptions,
  ): Promise<number> {
    const [{ namesMount }, { ask, findMount }, { checkUnmounted }] = await Promise.all([
      import('../arguments.js'),
      import('../../daemon/control.js'),
      import('../../../fsck/device-check.js'),
    ]);
    const outcome = await withProgress('checking', (progress) =>
      namesMount(where)
        ? ask<DeviceOutcome>(findMount(where), 'device-check', repair, progress)
        : VolumeFiles.with(where, repair ? 'write' : 'read', ({ drives }) =>
            checkUnmounted(drives, onThisMachineWith(rest), repair, progress),
          ),
    );
    if (!json) return show(where, outcome);
    sayJson(outcome);
    return outcome.code;
  },

  async export(
    [volume]: [string],
    { output, force, json, ...rest }: { output?: string; force?: boolean; json?: boolean } & RescueOptions,
  ): Promise<number> {
    if (!output) throw new UsageError('give the image to write with -o EXT4_IMAGE');
    const { exportImage } = await import('../../upkeep/export.js');
    const exported = await VolumeFiles.with(volume, 'read', ({ drives }) =>
      withProgress('exporting', (progress) =>
        exportImage(drives, path.resolve(output), { ...onThisMachineWith(rest), force, progress }),
      ),
    );
    const isComplete = exported.damagedFiles.length === 0 && exported.otherLosses.length === 0;
    if (json) sayJson({ isComplete, ...exported });
    else showExport(volume, output, exported, { isComplete });
    return isComplete ? ExitCode.Clean : ExitCode.Unrepaired;
  },
};
