import { newBlocks, range } from '../../src/base/blocks.js';
import { Cce } from '../../src/cce/cce.js';
import { WriteQueue } from '../../src/device/write-queue.js';
import { seededEnvironment } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';

/** Several writers rewrite and sync blocks on a lying drive. Returns the first sync that left its block off the medium. */
export async function firstFalseSync(driveOptions, workload, zone, rounds = 12) {
  const environment = seededEnvironment(1);
  const drive = new SimulatedDrive(new MemoryMedium(zone.start + zone.count), environment.clock, {
    lying: true,
    ...driveOptions,
  });
  const cce = new Cce(new WriteQueue(drive, 128), zone, workload, environment);
  const random = new Random(1);
  let fault;
  const writer = async (block) => {
    for (const stamp of range(rounds)) {
      await cce.write(block, newBlocks().fill(stamp + 1));
      const synced = cce.sync().then(() => {
        if ((drive.medium.blocks.get(block)?.[0] ?? 0) < stamp + 1)
          fault ??= `write ${stamp + 1} of block ${block} is not on the medium`;
      });
      await new Promise((resolve) => environment.clock.after(random.below(60), resolve));
      if (random.chance(0.5)) await synced;
    }
    await cce.sync();
  };
  await environment.clock.run(Promise.all([0, 10, 20].map(writer)));
  return fault;
}

export async function rewritesDuringEviction() {
  for (const replacement of ['lru', 'fifo']) {
    const fault = await firstFalseSync(
      { cacheBytes: 512 * 4096, replacement },
      { count: 16, blocksEach: 40 },
      { start: 100, count: 1400 },
    );
    if (fault) return fault;
  }
  return undefined;
}

export function singleWrite() {
  return firstFalseSync(
    { cacheBytes: 64 * 4096, replacement: 'fifo' },
    { count: 1, blocksEach: 64 },
    { start: 100, count: 130 },
    30,
  );
}
