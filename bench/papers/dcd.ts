/** The experiments of the two DCD papers. Each compares dcdfs with itself under `nodcd`, as they compare their drivers. */
import { KIB, MIB, range } from '../../src/base/blocks.js';
import { Random } from '../../src/sim/random.js';
import type { Line } from '../saved.js';
import { Bed, mean, put, writeAndSync } from './bed.js';

const FILE_BYTES = 128 * MIB;
/** By request size in KiB. He and Yang give the first four in their Figure 8, and find no gain from 64 KB on. */
const PAPER_GAINS: Record<number, number> = { 1: 13.8, 2: 4.05, 3: 3.49, 4: 1.86, 64: 1 };
/** Nightingale, Hu and Yang give these with their Figures 11 and 12. */
const PAPER_MS = { read: [6.69, 42.28], write: [9.59, 135.3] };

/** Bursts of synchronous writes at random places in a file. */
export async function writeSize(): Promise<Line[]> {
  const sizesKib = [1, 2, 3, 4, 16, 64, 256, 1024];
  const responsesMs = async (options: string): Promise<number[]> => {
    const bed = await Bed.format();
    const [ino] = await bed.fill([FILE_BYTES]);
    const random = new Random('write-size');
    const means: number[] = [];
    for (const sizeKib of sizesKib) {
      const data = random.bytes(sizeKib * KIB);
      const times = await bed.mounted(options, async ({ fs }) => {
        const taken: number[] = [];
        for (const index of range(100)) {
          if (index % 20 === 0) await bed.pause(5000);
          const offsetBytes = 4 * KIB * random.below((FILE_BYTES - data.length) / (4 * KIB));
          taken.push(await bed.timeMs(() => writeAndSync(fs, ino, offsetBytes, data)));
        }
        return taken;
      });
      means.push(mean(times));
    }
    return means;
  };
  const [logged, plain] = [await responsesMs(''), await responsesMs('nodcd')];
  return sizesKib.map((sizeKib, index) => ({
    'Write, KiB': String(sizeKib),
    'dcdfs, ms': logged[index],
    '`nodcd`, ms': plain[index],
    Gain: plain[index] / logged[index],
    ...(PAPER_GAINS[sizeKib] ? { 'Gain in the paper': PAPER_GAINS[sizeKib] } : {}),
  }));
}

/** Four users each copy small files, and sync every copy. Read-ahead is off, so that each read meets the disk. */
export async function readResponse(): Promise<Line[]> {
  const copy = async (options: string): Promise<{ read: number; write: number }> => {
    const bed = await Bed.format();
    const random = new Random('read-response');
    const inos = random.shuffled(await bed.fill(range(1000).map(() => KIB + random.below(23 * KIB))));
    const times = { read: [] as number[], write: [] as number[] };
    await bed.mounted(`noreadahead,${options}`, ({ fs }) => {
      const user = async (number: number): Promise<void> => {
        for (const ino of inos.filter((_, index) => index % 4 === number)) {
          const data = Buffer.alloc((await fs.attributes(ino)).sizeBytes);
          times.read.push(await bed.timeMs(() => fs.read(ino, 0, data)));
          times.write.push(await bed.timeMs(async () => fs.sync(await put(fs, `copy${ino}`, data))));
        }
      };
      return Promise.all(range(4).map(user));
    });
    return { read: mean(times.read), write: mean(times.write) };
  };
  const [logged, plain] = [await copy(''), await copy('nodcd')];
  const line = (title: string, [withLog, without]: number[]): Line => ({
    'Mean response, ms': title,
    'With the log': withLog,
    'Without the log': without,
    Gain: without / withLog,
  });
  return (['read', 'write'] as const).flatMap((kind) => [
    line(`A ${kind} in dcdfs`, [logged[kind], plain[kind]]),
    line(`A ${kind} in the paper`, PAPER_MS[kind]),
  ]);
}

/** Synchronous writes of 16 KiB at random places, with no pause in which to destage. */
export async function logFill(): Promise<Line[]> {
  const [stepCount, stepMib, writeBytes] = [10, 12, 16 * KIB];
  const steps = async (options: string): Promise<{ meanMs: number; fill: number }[]> => {
    const bed = await Bed.format();
    const [ino] = await bed.fill([2 * FILE_BYTES]);
    const random = new Random('log-fill');
    const data = random.bytes(writeBytes);
    return bed.mounted(options, async ({ fs, volume }) => {
      const found = [];
      for (const _ of range(stepCount)) {
        const times: number[] = [];
        for (const _ of range((stepMib * MIB) / writeBytes)) {
          const offsetBytes = writeBytes * random.below((2 * FILE_BYTES) / writeBytes);
          times.push(await bed.timeMs(() => writeAndSync(fs, ino, offsetBytes, data)));
        }
        found.push({ meanMs: mean(times), fill: volume.dcd?.stats.fill ?? 0 });
      }
      return found;
    });
  };
  const [logged, plain] = [await steps(''), await steps('nodcd')];
  return range(stepCount).map((step) => ({
    'Written, MiB': String((step + 1) * stepMib),
    'The log is full to': `${Math.round(100 * logged[step].fill)}%`,
    'dcdfs, ms': logged[step].meanMs,
    '`nodcd`, ms': plain[step].meanMs,
  }));
}
