/** Writes changes that were worked out in memory, so that a crash leaves all of them or none. */
import type { Environment } from '../base/environment.js';
import type { BlockDevice } from '../device/block-device.js';
import type { Geometry } from '../ext4/geometry.js';
import { findJournal } from '../fs/open.js';
import { Journal } from '../journal/journal.js';
import { recoverJournal } from '../journal/recovery.js';

/** Replays the journal first, and leaves it empty. The changes must fit in it. */
export async function commitBlocks(
  device: BlockDevice,
  geometry: Geometry,
  changes: Iterable<[block: number, data: Buffer]>,
  { clock }: Environment,
): Promise<void> {
  const blocks = [...changes];
  const position = await recoverJournal(await findJournal(device, geometry));
  const journal = await Journal.start(position, { clock });
  try {
    await journal.step((step) => {
      for (const [block, data] of blocks) step.create(block).data.set(data);
    });
    await journal.close();
  } catch (error) {
    journal.abandon();
    throw error;
  }
  await device.order();
}
