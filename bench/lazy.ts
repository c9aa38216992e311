/**
 * npm run bench:lazy [-- [--seconds N] [--save] WORKLOAD...]: what protection from a lying drive costs, for each flush
 * profile. One thread of varmail runs on the simulated disk, which is honest only for ext4.
 */
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { parseArgs } from 'node:util';
import { GIB, KIB, range } from '../src/base/blocks.js';
import { PROFILE_NAMES } from '../src/cce/workload.js';
import { Random } from '../src/sim/random.js';
import { CLI, type Contender, type DriveKind, ext4, ours } from './contenders.js';
import { present } from './page/page.js';
import { type Line, thisMachine } from './saved.js';
import { inScratch, run } from './shell.js';
import { Stage } from './stage.js';

const MAIL_FILES = 500;
const MAIL_BYTES = 16 * KIB;
const VOLUME_BYTES = 4 * GIB;
const MODES = ['discreet', 'discreet=lazy'];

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

function lineOf(workload: string, mode: string, outcome: Outcome, peer: Outcome): Line {
  return {
    'Flush workload': workload,
    Mode: mode,
    'Speed against ext4': outcome.fsyncsPerSec / peer.fsyncsPerSec,
    'fsyncs a second': outcome.fsyncsPerSec,
    'The slowest, ms': outcome.slowestMs,
    'Bytes written for each stored': outcome.writtenPerStored,
  };
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { seconds: { type: 'string', default: '30' }, save: { type: 'boolean' } },
});
const seconds = Number(values.seconds);

const lines: Line[] = [];
await inScratch(async (scratch) => {
  const peer = await measure(scratch, ext4, 'disk', seconds);
  lines.push(lineOf('none', 'ext4, on an honest disk', peer, peer));
  for (const workload of positionals.length > 0 ? positionals : ['1x2560K', ...PROFILE_NAMES]) {
    for (const mode of MODES) {
      const outcome = await measure(scratch, protectedBy(workload, mode), 'lying', seconds);
      lines.push(lineOf(`\`${workload}\``, `\`${mode}\``, outcome, peer));
    }
  }
});
await present({ name: 'lazy', machine: thisMachine(), lines });
