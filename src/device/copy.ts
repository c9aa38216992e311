import { inParallel } from '../base/async.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, blockAt, extendRuns, isZero, type Run, splitRun, sum } from '../base/blocks.js';
import type { Progress } from '../base/text.js';
import { withScratch } from '../os/memory.js';
import type { BlockDevice } from './block-device.js';

/** Copies runs of blocks to the same addresses on another device. With `skipsZeros`, a sparse target stays sparse. */
export async function copyRuns(
  source: BlockDevice,
  target: BlockDevice,
  runs: readonly Run[],
  options: { skipsZeros: boolean; progress?: Progress },
): Promise<void> {
  const total = sum(runs.map(({ count }) => count));
  let done = 0;
  function* pieces(): Generator<Run> {
    for (const run of runs) yield* splitRun(run, BLOCKS_PER_MIB);
  }
  await inParallel(pieces(), 2, ({ start, count }) =>
    withScratch(count * BLOCK_BYTES, async (data) => {
      await source.read(start, data);
      const kept: Run[] = [];
      for (let index = 0; index < count; index++)
        if (!options.skipsZeros || !isZero(blockAt(data, index))) extendRuns(kept, index);
      for (const part of kept) await target.write(start + part.start, blockAt(data, part.start, part.count));
      done += count;
      options.progress?.(done, total);
    }),
  );
}
