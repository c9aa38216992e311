/** Finds the best copy of a drive's label. */
import { codeOf, DeviceError, Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { decodeLabel, hasSpareLabel, type Label, SPARE_LABEL_BLOCK } from './label.js';

export interface FoundLabel {
  label: Label;
  /** The first block still says dcdfs. If not, something else may have taken the drive over. */
  isMarked: boolean;
  damagedCopy?: 'first' | 'last' | 'first and last';
}

interface Copy {
  isMarked: boolean;
  label?: Label;
  failure?: DeviceError;
}

async function readCopy(device: BlockDevice, block: number, name: string): Promise<Copy> {
  if (block >= device.blockCount) return { isMarked: false };
  try {
    return decodeLabel(await readBlocks(device, block), name);
  } catch (error) {
    if (error instanceof DeviceError) return { isMarked: true, failure: error };
    throw error;
  }
}

async function readLast(device: BlockDevice, memberBlocks: number, name: string): Promise<Copy> {
  const copy = await readCopy(device, memberBlocks - 1, name);
  return copy.label?.memberBlocks === memberBlocks ? copy : { ...copy, label: undefined };
}

/** Where the regions start early, that block holds copies of files, and those could be anything. */
async function readSpare(device: BlockDevice, name: string): Promise<Label | undefined> {
  const { label: last } = await readLast(device, device.blockCount, name);
  if ((last && !hasSpareLabel(last, last.member)) || !protections.isOn('spare-label')) return undefined;
  return (await readCopy(device, SPARE_LABEL_BLOCK, name)).label;
}

function newerOf(one: Label | undefined, other: Label | undefined): Label | undefined {
  if (!one || !other) return one ?? other;
  if (one.generation !== other.generation) return one.generation > other.generation ? one : other;
  return other.history.stints.length > one.history.stints.length ? other : one;
}

/** The label may be that of a longer drive than this. */
export async function readLabel(device: BlockDevice, name: string): Promise<FoundLabel> {
  const notOurs = new Refusal(`${name} is not a dcdfs volume; mkfs.dcdfs makes one`, { code: 'not-ours' });
  if (device.blockCount < 1) throw notOurs;
  const first = await readCopy(device, 0, name);
  const front = first.label ?? (await readSpare(device, name));
  // A writer need not keep the spare up to date, so the drive may have grown since.
  const ends = first.label ? [first.label.memberBlocks] : [device.blockCount, front?.memberBlocks ?? device.blockCount];
  const lasts: Copy[] = [];
  for (const memberBlocks of new Set(ends)) lasts.push(await readLast(device, memberBlocks, name));
  const backup = lasts.find(({ label }) => label && (front?.uuid.equals(label.uuid) ?? true))?.label;
  const [last] = lasts;

  const label = newerOf(front, backup);
  const { isMarked } = first;
  if (label && first.label) return { label, isMarked, damagedCopy: backup ? undefined : 'last' };
  if (label) return { label, isMarked, damagedCopy: backup ? 'first' : 'first and last' };
  if (!isMarked && !last.isMarked) throw notOurs;
  throw first.failure ?? last.failure ?? new Refusal(`every label of ${name} is damaged; restore it from a backup`);
}

/** For a drive that is about to be overwritten. A member whose start is zeroed looks empty, but is still whole. */
export async function refuseHiddenMember(device: BlockDevice, name: string): Promise<void> {
  const isMember = await readLabel(device, name).then(
    () => true,
    (error) => (error instanceof Refusal ? codeOf(error) !== 'not-ours' : Promise.reject(error)),
  );
  if (!isMember || !protections.isOn('see-last-label')) return;
  throw new Refusal(
    `${name} already holds a dcdfs volume, whose first label is gone; restore that with fsck.dcdfs -y, or pass --force to erase it`,
  );
}
