/** Reads a run of blocks of which some are current in the log, without taking the arm back and forth. */
import { all } from '../base/async.js';
import { BLOCK_BYTES, blockAt } from '../base/blocks.js';
import { isExpected } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { withScratch } from '../os/memory.js';
import type { Log } from './log.js';
import type { Part } from './log-map.js';

/** The parts follow one another and fill `into`. Every read of the log starts at once, before its slots can be freed. */
export function readMixed({ log, home }: { log: Log; home: BlockDevice }, parts: Part[], into: Buffer): Promise<void> {
  const first = parts[0].start;
  const atHome = parts.filter(({ slot }) => slot === undefined);
  const logged = parts.flatMap(({ start, count, slot }) =>
    slot === undefined ? [] : { at: start - first, count, slot },
  );
  logged.sort((a, b) => a.slot - b.slot);
  return withScratch(into.length, async (fromLog) => {
    const homeRead = readHome(home, atHome, (start, count) => blockAt(into, start - first, count));
    const logReads = logged.map(({ at, count, slot }) => log.read({ start: slot, count }, blockAt(fromLog, at, count)));
    await all([homeRead, ...logReads]);
    for (const { at, count } of logged) into.set(blockAt(fromLog, at, count), at * BLOCK_BYTES);
  });
}

/** One request spans the stale blocks between the parts. If it fails, one of those may be to blame. */
async function readHome(
  home: BlockDevice,
  parts: Part[],
  memoryOf: (start: number, count: number) => Buffer,
): Promise<void> {
  const last = parts.at(-1);
  if (!last) return;
  const { start } = parts[0];
  try {
    await home.read(start, memoryOf(start, last.start + last.count - start));
  } catch (error) {
    if (parts.length === 1 || !isExpected(error)) throw error;
    for (const part of parts) await home.read(part.start, memoryOf(part.start, part.count));
  }
}
