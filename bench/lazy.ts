/**
 * npm run bench:lazy [-- [--seconds N] [--only discreet,lazy,ext4] WORKLOAD...]: what protection from a lying drive
 * costs, for each flush profile. One thread of varmail runs on the simulated disk, which is honest only for ext4.
 */
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { parseArgs } from 'node:util';
import { GIB, KIB, range } from '../src/base/blocks.js';
import { PROFILE_NAMES } from '../src/cce/workload.js';
import { Random } from '../src/sim/random.js';
import { CLI, type Contender, type DriveKind, ext4, ours } from './contenders.js';
import { inScratch, run } from './shell.js';
import { Stage } from './stage.js';

const MAIL_FILES = 500;
const MAIL_BYTES = 16 * KIB;
const VOLUME_BYTES = 4 * GIB;
/** Lazy mode must be this many times as fast as ext4. */
const TARGETS: Record<string, number> = { '1x2560K': 4, 'seagate-8': 2 };
const MODES = { discreet: 'discreet', lazy: 'discreet=lazy' };

interface Outcome {
  /** The time runs until the volume is unmounted, so that every eviction that was put off is paid for. */
  fsyncsPerSec: number;
  slowestMs: number;
  writtenPerStored: number;
}

function protectedBy(workload: string, options: string): Contender {
  const flush = /^\d/.test(workload) ? ['--flush', workload] : ['--flush-profile', workload];
  return { ...ours(options), format: ([image]) => run(process.execPath, [CLI, 'mkfs', ...flush, image]) };
}

/** Returns the time of each delivery. */
function deliverMail(folder: string, seconds: number): number[] {
  const random = new Random('varmail');
  const mail = randomBytes(MAIL_BYTES);
  const timesMs: number[] = [];
  for (const endMs = performance.now() + 1000 * seconds; performance.now() < endMs; ) {
    const startMs = performance.now();
    const fd = fs.openSync(`${folder}/${random.below(MAIL_FILES)}`, 'a');
    fs.writeFileSync(fd, mail);
    fs.fsyncSync(fd);
    fs.closeSync(fd);
    timesMs.push(performance.now() - startMs);
  }
  return timesMs;
}

async function measure(scratch: string, contender: Contender, drive: DriveKind, seconds: number): Promise<Outcome> {
  const stage = new Stage(scratch, contender, drive);
  try {
    await stage.prepare(VOLUME_BYTES, async (folder) => {
      for (const index of range(MAIL_FILES)) fs.writeFileSync(`${folder}/${index}`, Buffer.alloc(MAIL_BYTES, index));
    });
    const writtenBytes = async (): Promise<number> => (await stage.counters())?.writtenBytes ?? 0;
    let timesMs: number[] = [];
    let beforeBytes = 0;
    const totalSec = await stage.mounted(async (folder) => {
      beforeBytes = await writtenBytes();
      timesMs = deliverMail(folder, seconds);
    });
    return {
      fsyncsPerSec: timesMs.length / totalSec,
      slowestMs: timesMs.reduce((a, b) => Math.max(a, b)),
      writtenPerStored: ((await writtenBytes()) - beforeBytes) / (timesMs.length * MAIL_BYTES),
    };
  } finally {
    await stage.clear();
  }
}

function printRow(workload: string, mode: string, outcome: Outcome, peer: Outcome | undefined): void {
  const figure = (value: number): string => String(Number(value.toPrecision(3)));
  const ratio = peer && outcome.fsyncsPerSec / peer.fsyncsPerSec;
  const target = mode === 'lazy' ? TARGETS[workload] : undefined;
  const verdict = ratio && target ? `${target}${ratio < target ? ', **missed**' : ''}` : '';
  const figures = [outcome.fsyncsPerSec, ratio, outcome.slowestMs, outcome.writtenPerStored];
  console.log(`| ${[workload, mode, ...figures.map((value) => (value ? figure(value) : '')), verdict].join(' | ')} |`);
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { seconds: { type: 'string', default: '30' }, only: { type: 'string', default: 'ext4,discreet,lazy' } },
});
const seconds = Number(values.seconds);
const chosen = values.only.split(',');

await inScratch(async (scratch) => {
  console.log(
    '| Workload | Mode | fsyncs a second | Against ext4 | Slowest, ms | Bytes written per byte stored | Aim |',
  );
  console.log('|---|---|---|---|---|---|---|');
  const peer = chosen.includes('ext4') ? await measure(scratch, ext4, 'disk', seconds) : undefined;
  if (peer) printRow('none', 'ext4, honest disk', peer, peer);
  for (const workload of positionals.length > 0 ? positionals : ['1x2560K', ...PROFILE_NAMES]) {
    for (const [mode, options] of Object.entries(MODES).filter(([name]) => chosen.includes(name))) {
      printRow(workload, mode, await measure(scratch, protectedBy(workload, options), 'lying', seconds), peer);
    }
  }
});
