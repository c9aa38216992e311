/**
 * The tiers against RAID5, RAID1 and RAID0, on simulated reference disks and a virtual clock, so a seed gives the same figures
 * on any machine. Requests come one at a time, a write is timed until it is durable, and every read is checked.
 */
import { program } from 'commander';
import { formatVolume } from '../mkfs/format.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, MIB, newBlocks, quantile, range, sum } from '../src/base/blocks.js';
import { sleep } from '../src/base/environment.js';
import { seededEnvironment } from '../src/sim/clocks.js';
import { SimulatedDrive } from '../src/sim/drive.js';
import { MemoryMedium } from '../src/sim/medium.js';
import type { TierSummary } from '../src/tiers/policy.js';
import { homeBlocksOf, RAID_KINDS } from '../src/volume/label.js';
import { planRegions } from '../src/volume/layout.js';
import { Volume } from '../src/volume/volume.js';
import { present } from './page/page.js';
import { type DiskArray, Raid0, Raid1, Raid5 } from './raid-baselines.js';
import { contentsOf, extentsToFill, LOAD, type Request, requests } from './raid-load.js';

const DRIVES = 5;
/** The paper's Table 2, for its trace of /usr1 and tiers that are 90% full. */
const PAPER_MS: Record<string, number> = { RAID5: 24.37, RAID0: 7.7, dcdfs: 12.73 };
/** Stripes are compressed once they have been cold for a day, so the load goes on, lightly, for this long. */
const COOLING_HOURS = 36;
const DEFAULT = 'dcdfs';
/** Only the DCD makes use of pauses, so the other contenders need no such run. */
const SATURATED = 'dcdfs, no pauses';

program
  .name('npm run bench:raid --')
  .option('--drive-mib <SIZE>', 'the size of each drive', '256')
  .option('--seed <NUMBER>', 'chooses the hot set and the requests', '1')
  .option('--save', 'put the results into docs/benchmarks.md')
  .parse();
const options = program.opts<{ driveMib: string; seed: string }>();
const [driveMib, seed] = [Number(options.driveMib), Number(options.seed)];
if (!Number.isInteger(driveMib) || driveMib < 64) program.error('--drive-mib takes a whole number, from 64 up');
if (!Number.isInteger(seed)) program.error('--seed takes a whole number');

// Millions of blocks are allocated, which is slow one at a time.
Buffer.poolSize = 16 * BLOCK_BYTES;

const driveBlocks = driveMib * BLOCKS_PER_MIB;
const shape = { raid: RAID_KINDS.indexOf('tiered'), driveCount: DRIVES };
const layout = { ...shape, ...planRegions({ ...shape, driveBlocks }), isRaw: true, name: '' };
const extentCount = extentsToFill(homeBlocksOf(layout));
const environment = seededEnvironment(seed);
const { clock } = environment;

interface Opened {
  array: DiskArray;
  volume?: Volume;
}
type Open = (drives: SimulatedDrive[]) => Promise<Opened>;

interface Family {
  driveCount: number;
  format?(drives: SimulatedDrive[]): Promise<unknown>;
  /** The first of them fills the drives, and each then runs on a copy. */
  contenders: Record<string, Open>;
}

const named = (drives: SimulatedDrive[]) => drives.map((device, index) => ({ name: `drive${index}`, device }));

async function openVolume(drives: SimulatedDrive[], noDcd: boolean): Promise<Opened> {
  const volume = await Volume.open(named(drives), { environment, host: { hostName: 'bench', machineId: '' }, noDcd });
  return { array: volume.device, volume };
}

const FAMILIES: Family[] = [
  { driveCount: DRIVES, contenders: { RAID5: async (drives) => ({ array: new Raid5(drives) }) } },
  { driveCount: 2 * (DRIVES - 1), contenders: { RAID1: async (drives) => ({ array: new Raid1(drives) }) } },
  { driveCount: DRIVES - 1, contenders: { RAID0: async (drives) => ({ array: new Raid0(drives) }) } },
  {
    driveCount: DRIVES,
    format: (drives) => formatVolume(named(drives), layout, environment, async () => {}),
    contenders: {
      [DEFAULT]: (drives) => openVolume(drives, false),
      [SATURATED]: (drives) => openVolume(drives, false),
      'dcdfs, nodcd': (drives) => openVolume(drives, true),
    },
  },
];

async function fill({ driveCount, format, contenders }: Family): Promise<MemoryMedium[]> {
  const media = range(driveCount).map(() => new MemoryMedium(driveBlocks));
  const drives = media.map((medium) => new SimulatedDrive(medium, clock, { timed: false, cacheBytes: 0 }));
  await format?.(drives);
  const { array, volume } = await Object.values(contenders)[0](drives);
  for (const start of range(extentCount).map((extent) => extent * LOAD.extentBlocks))
    await array.write(start, contentsOf(start, LOAD.extentBlocks, 0), 'stream');
  await volume?.close();
  return media;
}

/** Plays the one stream of requests against an array, and knows what each block must hold. */
class Player {
  private readonly stream = requests(extentCount, seed);
  private readonly versions = new Map<number, number>();

  constructor(
    private readonly array: DiskArray,
    private readonly pauses: boolean,
  ) {}

  async play(count: number): Promise<{ readsMs: number[]; writesMs: number[] }> {
    const times = { readsMs: [] as number[], writesMs: [] as number[] };
    for (let done = 0; done < count; done++) {
      const request = this.stream.next().value;
      const startMs = clock.nowMs();
      await this.perform(request);
      (request.isWrite ? times.writesMs : times.readsMs).push(clock.nowMs() - startMs);
      if (this.pauses && request.pauseMs > 0) await sleep(clock, request.pauseMs);
    }
    return times;
  }

  private async perform({ block, isWrite }: Request): Promise<void> {
    const version = (this.versions.get(block) ?? 0) + Number(isWrite);
    const data = contentsOf(block, LOAD.requestBlocks, version);
    if (isWrite) {
      this.versions.set(block, version);
      await this.array.write(block, data);
      return this.array.sync();
    }
    const found = newBlocks(LOAD.requestBlocks);
    await this.array.read(block, found);
    if (!found.equals(data)) throw new Error(`block ${block} reads wrong`);
  }
}

interface Result {
  name: string;
  accessMs: number;
  writeMs: number;
  readMs: number;
  medianWriteMs: number;
  p99AccessMs: number;
  /** During the measured requests. */
  migrations?: { promotions: number; demotions: number };
  afterCooling?: TierSummary;
}

async function measure(name: string, open: Open, media: MemoryMedium[]): Promise<Result> {
  const { array, volume } = await open(media.map((medium) => new SimulatedDrive(medium.fork(), clock)));
  const summary = (): TierSummary | undefined => volume?.tiers?.controls.summaryNow();
  const player = new Player(array, name !== SATURATED);
  await player.play(LOAD.warmUpRequests);
  const before = summary()?.migrations;
  const { readsMs, writesMs } = await player.play(LOAD.measuredRequests);
  const after = summary()?.migrations;

  const cools = name === DEFAULT;
  for (const _ of range(cools ? COOLING_HOURS : 0)) {
    await sleep(clock, 3600_000);
    await player.play(LOAD.meanBurstRequests);
  }
  const afterCooling = cools ? summary() : undefined;
  await volume?.close();

  const mean = (values: number[]): number => sum(values) / values.length;
  const accessesMs = [...readsMs, ...writesMs];
  return {
    name,
    accessMs: mean(accessesMs),
    writeMs: mean(writesMs),
    readMs: mean(readsMs),
    medianWriteMs: quantile(writesMs, 0.5),
    p99AccessMs: quantile(accessesMs, 0.99),
    migrations: before &&
      after && { promotions: after.promotions - before.promotions, demotions: after.demotions - before.demotions },
    afterCooling,
  };
}

const results: Result[] = [];
for (const family of FAMILIES) {
  const media = await clock.run(fill(family));
  for (const [name, open] of Object.entries(family.contenders))
    results.push(await clock.run(measure(name, open, media)));
}

const dataBytes = extentCount * LOAD.extentBlocks * BLOCK_BYTES;
console.log(`${DRIVES} drives of ${driveMib} MiB hold ${dataBytes / MIB} MiB.`);
const lines = results.map(
  ({ name, accessMs, writeMs, readMs, medianWriteMs, p99AccessMs, migrations, afterCooling }) => ({
    Milliseconds: name,
    'Any request': accessMs,
    ...(PAPER_MS[name] ? { Paper: PAPER_MS[name] } : {}),
    Write: writeMs,
    Read: readMs,
    'Median write': medianWriteMs,
    '99th percentile': p99AccessMs,
    ...(migrations && { Migrations: String(migrations.promotions + migrations.demotions) }),
    ...(afterCooling && {
      'Saved by compression': `${Math.round((100 * afterCooling.compressionSavedBytes) / dataBytes)}%`,
    }),
  }),
);
await present({ name: 'raid', lines });
