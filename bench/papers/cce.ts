/** The CCE paper's varmail, with a costly and an efficient flush workload, as in its Figure 8. */
import { KIB, range } from '../../src/base/blocks.js';
import { Random } from '../../src/sim/random.js';
import type { Line } from '../saved.js';
import { Bed, mean, writeAndSync } from './bed.js';

/** The efficient one just fits the reference disk's cache. The costly one takes about the paper's 170 ms. */
const WORKLOADS = { efficient: '1x2560K', costly: '1x22M' };
const SCHEMES = { dcdfs: 'discreet', "The paper's scheme": 'discreet=strict,nodcd' };
const SIZES_KIB = [16, 128, 1024, 8192];
const APPENDS = 8;

async function appendTimesMs(flush: string, options: string): Promise<number[]> {
  const bed = await Bed.format(flush);
  const inos = await bed.fill(range(500).map(() => 16 * KIB));
  const random = new Random('flush-cost');
  return bed.mounted(options, async ({ fs }) => {
    const means: number[] = [];
    for (const sizeKib of SIZES_KIB) {
      const data = random.bytes(sizeKib * KIB);
      const times: number[] = [];
      for (const _ of range(APPENDS)) {
        const { ino, sizeBytes } = await fs.attributes(random.pick(inos));
        times.push(await bed.timeMs(() => writeAndSync(fs, ino, sizeBytes, data)));
      }
      means.push(mean(times));
    }
    return means;
  });
}

export async function flushCost(): Promise<Line[]> {
  const lines: Line[] = SIZES_KIB.map((sizeKib) => ({ 'Append, KiB': String(sizeKib) }));
  for (const [scheme, options] of Object.entries(SCHEMES)) {
    for (const [kind, flush] of Object.entries(WORKLOADS)) {
      const timesMs = await appendTimesMs(flush, options);
      for (const [index, line] of lines.entries()) line[`${scheme}, ${kind}`] = timesMs[index];
    }
  }
  return lines;
}
