/** npm run bench:fsck: the time and memory of fsck.dcdfs beside e2fsck's, on the same filesystem. */
import fs from 'node:fs';
import path from 'node:path';
import { GIB, quantile, range } from '../src/base/blocks.js';
import { CLI, ours } from './contenders.js';
import { present } from './page/page.js';
import { formatSeconds } from './results.js';
import { type Line, thisMachine } from './saved.js';
import { evict, inScratch, run, shell } from './shell.js';
import { Stage } from './stage.js';

const FILES_PER_FOLDER = 1000;
const ROUNDS = 3;

/** Most files are empty, which keeps the set-up short. One in ten has a block. */
async function fill(folder: string, fileCount: number): Promise<void> {
  for (const index of range(fileCount / FILES_PER_FOLDER)) {
    await shell(
      `mkdir d${index}; cd d${index}; seq -f file-%g ${0.9 * FILES_PER_FOLDER} | xargs touch; seq ${0.1 * FILES_PER_FOLDER} | split -l 1`,
      folder,
    );
  }
}

async function cost(image: string, command: string[]): Promise<{ seconds: number; peakMib: number }> {
  await evict(image);
  await run('time', ['-f', '%e %M', '-o', `${image}.time`, ...command, '-fn', image]);
  const [seconds, peakKib] = fs.readFileSync(`${image}.time`, 'utf8').split(' ').map(Number);
  return { seconds, peakMib: peakKib / 1024 };
}

const lines: Line[] = [];
await inScratch(async (scratch) => {
  for (const fileCount of [100_000, 1_000_000]) {
    const stage = new Stage(scratch, ours(), 'image');
    const [[volume], exported] = [stage.images, path.join(scratch, 'export.img')];
    await stage.prepare((fileCount / 50_000) * GIB, (folder) => fill(folder, fileCount));
    await run(process.execPath, [CLI, 'export', '--force', '-o', exported, volume]);
    const samples: Awaited<ReturnType<typeof cost>>[][] = [[], []];
    for (const _ of range(ROUNDS)) {
      samples[0].push(await cost(volume, [process.execPath, CLI, 'fsck']));
      samples[1].push(await cost(exported, ['e2fsck']));
    }
    const [mine, theirs] = samples.map((taken) => ({
      seconds: quantile(
        taken.map(({ seconds }) => seconds),
        0.5,
      ),
      peakMib: Math.max(...taken.map(({ peakMib }) => peakMib)),
    }));
    const cell = ({ seconds, peakMib }: typeof mine): string => `${formatSeconds(seconds)}, ${Math.round(peakMib)} MiB`;
    lines.push({
      Files: fileCount,
      'fsck.dcdfs': cell(mine),
      e2fsck: cell(theirs),
      'Times as long': mine.seconds / theirs.seconds,
    });
    await stage.clear();
  }
});
await present({ name: 'fsck', machine: thisMachine(), lines });
