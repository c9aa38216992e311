/** npm run bench:limits: mkfs and mount times, an idle daemon's processor time, and how costs grow with size. */
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';
import * as dcdfs from 'dcdfs';
import { GIB, KIB, MIB, quantile, range } from '../src/base/blocks.js';
import { ask, findMount } from '../src/daemon/control.js';
import { CLI, ours } from './contenders.js';
import { present } from './page/page.js';
import { formatSeconds } from './results.js';
import { type Line, thisMachine } from './saved.js';
import { inScratch, run, timed } from './shell.js';
import { Stage } from './stage.js';
import { postmark, streamWrite, type Workload } from './workloads.js';

interface Stats {
  daemon: { pid: number; cpuMs: number };
  log: { fill: number };
}

const IDLE_SEC = 30;
const lines: Line[] = [];
const note = (what: string, found: string): unknown => lines.push({ What: what, Found: found });
const statsOf = (folder: string): Promise<Stats> => ask(findMount(folder), 'stats');
const cli = (...args: string[]): Promise<number> => timed(() => run(process.execPath, [CLI, ...args]));

/** Random 4 KiB writes with an fsync for each hundred, until the log is as full as it gets. */
async function fillLog(folder: string): Promise<number> {
  const fd = fs.openSync(`${folder}/table`, 'w');
  let fill = 0;
  for (let block = 0, earlier = -1; fill > earlier; ) {
    for (const _ of range(8)) {
      for (const _ of range(100))
        fs.writeSync(fd, Buffer.alloc(4 * KIB, 1), 0, 4 * KIB, ((block++ * 7919) % 100_003) * 4 * KIB);
      fs.fsyncSync(fd);
    }
    [earlier, fill] = [fill, (await statsOf(folder)).log.fill];
  }
  fs.closeSync(fd);
  return fill;
}

async function mountTimes(scratch: string, sizeGib: number): Promise<void> {
  const stage = new Stage(scratch, ours(), 'disk');
  const { folder } = stage;
  await stage.prepare(sizeGib * GIB);
  try {
    const [drive] = stage.drives;
    const clean = await cli('mount', drive, folder);
    const fill = await fillLog(folder);
    process.kill((await statsOf(folder)).daemon.pid, 'SIGKILL');
    await setTimeout(500);
    await dcdfs.unmount(folder);
    const crashed = await cli('mount', drive, folder);
    note(
      `Mounting ${sizeGib} GiB on the simulated disk`,
      `${formatSeconds(clean)} clean, ${formatSeconds(crashed)} after a kill with the log ${Math.round(100 * fill)}% full`,
    );
  } finally {
    await dcdfs.unmount(folder).finally(() => stage.clear());
  }
}

async function idleTime(folder: string): Promise<void> {
  fs.writeFileSync(`${folder}/file`, Buffer.alloc(MIB));
  await setTimeout(15_000);
  const before = (await statsOf(folder)).daemon.cpuMs;
  await setTimeout(IDLE_SEC * 1000);
  const usedMs = (await statsOf(folder)).daemon.cpuMs - before;
  note('An idle daemon', `${usedMs} ms of processor time in ${IDLE_SEC} s, the asking included`);
}

async function growth(scratch: string, title: string, workloadOf: (scale: number) => Workload): Promise<void> {
  const cells: string[] = [];
  const perUnit: number[] = [];
  for (const scale of [1, 10]) {
    const stage = new Stage(scratch, ours(), 'image');
    await stage.prepare(8 * GIB);
    const work = await workloadOf(scale).start(scratch);
    let peakMib = 0;
    const seconds = await stage.mounted(async (folder) => {
      await work(folder);
      peakMib =
        Number(
          /VmHWM:\s*(\d+)/.exec(fs.readFileSync(`/proc/${(await statsOf(folder)).daemon.pid}/status`, 'utf8'))?.[1],
        ) / 1024;
    });
    cells.push(`${formatSeconds(seconds)} and ${Math.round(peakMib)} MiB at ${scale}x`);
    perUnit.push(seconds / scale);
    await stage.clear();
  }
  note(title, `${cells.join(', ')}; time per operation ${(perUnit[1] / perUnit[0]).toFixed(2)}x`);
}

async function startUp(scratch: string): Promise<void> {
  const image = path.join(scratch, 'small.img');
  await cli('mkfs', '--size', '64M', image);
  const medianOf = async (args: string[]): Promise<string> => {
    const seconds: number[] = [];
    for (const _ of range(9)) seconds.push(await timed(() => run(process.execPath, args)));
    return formatSeconds(quantile(seconds, 0.5));
  };
  note(
    'Running `dcdfs info`',
    `${await medianOf([CLI, 'info', image])}, of which Node's own start is ${await medianOf(['-e', '0'])}`,
  );
}

await inScratch(async (scratch) => {
  await startUp(scratch);
  const huge = path.join(scratch, 'huge.img');
  note('Making a volume of 1 TiB', formatSeconds(await cli('mkfs', '--size', '1T', huge)));
  fs.rmSync(huge);
  for (const sizeGib of [1, 100]) await mountTimes(scratch, sizeGib);
  await new Stage(scratch, ours(), 'image').prepare(GIB, idleTime);
  await growth(scratch, 'postmark, 2,000 files', (scale) => postmark(2000 * scale, 8000 * scale));
  await growth(scratch, 'Streaming write, 256 MiB', (scale) => streamWrite(256 * scale));
});
await present({ name: 'limits', machine: thisMachine(), lines });
