import path from 'node:path';
import { createInterface } from 'node:readline/promises';
import { describeFinding, type Finding } from '../../../fsck/findings.js';
import { type FsckOptions, fsck } from '../../../fsck/fsck.js';
import { ExitCode, type Outcome } from '../../../fsck/outcome.js';
import { plural } from '../../base/text.js';
import { VolumeFiles } from '../../volume/files.js';
import { onThisMachineWith, type RescueOptions } from '../rescue.js';
import { complain, say, UsageError, withProgress } from '../terminal.js';

interface CheckOptions extends RescueOptions {
  no?: boolean;
  preen?: boolean;
  auto?: boolean;
  yes?: boolean;
  force?: boolean;
}

function show(name: string, { code, findings, summary }: Outcome, isListed = false): number {
  const isRepaired = code === ExitCode.Repaired;
  if (!isListed) for (const finding of findings) say(describeFinding(finding, isRepaired));
  const lossy = findings.filter(({ risk, path, ino }) => risk === 'lossy' && (path ?? ino) !== undefined);
  const losses = new Set(lossy.map(({ path, ino }) => path ?? `inode ${ino}`));
  if (isRepaired && losses.size > 0) say('These may have lost data:');
  if (isRepaired) for (const loss of losses) say(`  ${loss}`);
  say(...summary.map((line) => `${name}: ${line}`));
  return code;
}

async function askOnTerminal(findings: Finding[]): Promise<boolean> {
  for (const finding of findings) say(describeFinding(finding, false));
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
      return show(volume, outcome, isListed);
    });
  },

  async 'device-check'(
    [where]: [string],
    { repair = false, ...rest }: { repair?: boolean } & RescueOptions,
  ): Promise<number> {
    const [{ namesMount }, { ask, findMount }, { checkUnmounted }] = await Promise.all([
      import('../arguments.js'),
      import('../../daemon/control.js'),
      import('../../../fsck/device-check.js'),
    ]);
    const outcome = await withProgress('checking', (progress) =>
      namesMount(where)
        ? ask<Outcome>(findMount(where), 'device-check', repair, progress)
        : VolumeFiles.with(where, repair ? 'write' : 'read', ({ drives }) =>
            checkUnmounted(drives, onThisMachineWith(rest), repair, progress),
          ),
    );
    return show(where, outcome);
  },

  async export(
    [volume]: [string],
    { output, force, ...rest }: { output?: string; force?: boolean } & RescueOptions,
  ): Promise<void> {
    if (!output) throw new UsageError('give the image to write with -o EXT4_IMAGE');
    const { exportImage } = await import('../../upkeep/export.js');
    const { isDamaged } = await VolumeFiles.with(volume, 'read', ({ drives }) =>
      withProgress('exporting', (progress) =>
        exportImage(drives, path.resolve(output), { ...onThisMachineWith(rest), force, progress }),
      ),
    );
    if (isDamaged) complain(`${volume} is damaged, and is exported as it is; fsck.dcdfs -fn lists the problems`);
    say(`exported ${volume} to ${output}`);
  },
};
