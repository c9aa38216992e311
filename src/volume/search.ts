/** Finds a volume's drives among the machine's block devices. It only reads, and never looks at image files. */
import { range } from '../base/blocks.js';
import { isExpected, Refusal } from '../base/errors.js';
import { FileDevice } from '../device/file-device.js';
import { isBlockDevice, listBlockDevices } from '../os/block-devices.js';
import { readLabel } from './find-label.js';
import { formatUuid, type Label, logMembersOf } from './label.js';

interface Labelled {
  path: string;
  label: Label;
}

/** A backup label does not count: it is still there after another filesystem has taken the drive over. */
export async function peekLabel(path: string): Promise<Label | undefined> {
  let device: FileDevice | undefined;
  try {
    device = FileDevice.open(path, { readOnly: true });
    const { label, isMarked } = await readLabel(device, path);
    return isMarked ? label : undefined;
  } catch (error) {
    if (isExpected(error)) return undefined;
    throw error;
  } finally {
    device?.close();
  }
}

async function devicesWhere(matches: (label: Label) => boolean): Promise<Labelled[]> {
  const found = await Promise.all(listBlockDevices().map(async (path) => ({ path, label: await peekLabel(path) })));
  return found.filter((each): each is Labelled => each.label !== undefined && matches(each.label));
}

/** The drives that `UUID=...` or `LABEL=...` stands for. Undefined if `typed` is no such tag. */
export async function findByTag(typed: string): Promise<string[] | undefined> {
  const [, tag, , value] = /^(UUID|LABEL)=(["']?)(.+)\2$/s.exec(typed) ?? [];
  if (tag === undefined) return undefined;
  const found = await devicesWhere(({ uuid, name }) =>
    tag === 'UUID' ? formatUuid(uuid) === value.toLowerCase() : name === value,
  );
  if (found.length === 0)
    throw new Refusal(`no block device that you may read has ${typed}; attach the drive, or give an image by its path`);
  const other = found.find(({ label }) => !label.uuid.equals(found[0].label.uuid));
  if (other)
    throw new Refusal(`${found[0].path} and ${other.path} are different volumes with ${typed}; use UUID= instead`);
  return found.map(({ path }) => path);
}

/** A bit for each member that the volume has now. */
function memberBitsOf(label: Label): number {
  const logMembers = logMembersOf(label).filter((member) => label.memberIds[member] !== 0);
  return [...range(label.driveCount), ...logMembers].reduce((bits, member) => bits | (1 << member), 0);
}

/** Every block device that belongs to the same volume as this one. The roster then judges which are current. */
export async function findMembers(path: string): Promise<string[]> {
  const label = isBlockDevice(path) ? await peekLabel(path) : undefined;
  if (!label || memberBitsOf(label) === 1) return [];
  const found = await devicesWhere(({ uuid }) => uuid.equals(label.uuid));
  return found.map((each) => each.path);
}

/** Whether these drives lack a member that was in service when the volume was last used. */
export async function lacksMember(paths: readonly string[]): Promise<boolean> {
  const labels = (await Promise.all(paths.map(peekLabel))).filter((label) => label !== undefined);
  const [newest] = labels.toSorted((a, b) => b.generation - a.generation);
  if (!newest) return false;
  const accountedFor = labels.reduce((bits, { member }) => bits | (1 << member), newest.outOfDate);
  return (memberBitsOf(newest) & ~accountedFor) !== 0;
}
