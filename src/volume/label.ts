/** The label in the first and last block of every member. It fills one sector, so a crash cannot tear it. */
import { newBlocks, overlaps, type Run, range, sum } from '../base/blocks.js';
import { crc32c, isSealed, seal } from '../base/crc.js';
import { Refusal } from '../base/errors.js';
import { array, bytes, flag, nested, type Plain, struct, text, u8, u16, u32, u64 } from '../base/struct.js';
import { isSensible, zoneBlocksFor } from '../cce/workload.js';
import { MAX_LOG_BLOCKS, MIN_LOG_BLOCKS } from '../dcd/format.js';
import { MAX_DRIVES, TierGeometry } from '../tiers/format.js';
import { decodeHistory, encodeHistory, type History } from './lineage.js';

export const NEWEST_FORMAT = 2;
const MAX_NAME_BYTES = 64;
const MAX_ODSC_BLOCKS = 2 ** 18;
/** A third copy, for when the first is lost. Only a member whose regions start beyond it has one. */
export const SPARE_LABEL_BLOCK = 255;
export const MAX_LOG_DEVICES = 2;
export const NO_MEMBER = 0xff;
export const RAID_KINDS = ['none', 'raid1', 'tiered'] as const;

const MAGIC = Buffer.from('dcdfsvol');
export const Region = struct(16, { start: u64(0), count: u64(8) });

// Every later format keeps the magic, the version and the closing checksum where they are.
export const LabelStruct = struct(512, {
  magic: bytes(0, 8),
  version: u32(8),
  /** A bit for each of the `FEATURES` that the volume holds. */
  features: u32(12),
  uuid: bytes(16, 16),
  /** Grows with each update. The newest label speaks for the volume. */
  generation: u64(32),
  /** Counts the times that the volume was opened for writing. */
  session: u64(40),
  isRaw: flag(48),
  raid: u8(49),
  driveCount: u8(50),
  hasLogDevice: flag(51),
  isInUse: flag(52),
  needsCheck: flag(53),
  /** A bit for each drive that has missed writes. */
  outOfDate: u16(54),
  rebuilding: u8(56),
  /** The filesystem is of a kind that mkfs does not make, and that format 1 would call damaged. */
  hasOtherExt4: flag(57),
  /** The log's anchors may list lost blocks. */
  hasLostBlocks: flag(58),
  /** All that the log devices held has gone home, so the volume can lose them and nothing else. */
  isLogEmpty: flag(60),
  hasSecondLogDevice: flag(61),
  rebuiltStripes: u64(64),
  odsc: nested(72, Region),
  flushzone: nested(88, Region),
  /** On the log device, if there is one. */
  log: nested(104, Region),
  /** The home area, or each drive's share of the stripes. */
  data: nested(120, Region),
  map: nested(136, Region),
  logDeviceFlushzone: nested(152, Region),
  name: text(168, MAX_NAME_BYTES),
  hostName: text(232, 64),
  machineId: text(296, 16),
  /** Random, and new when a drive is replaced, so that its predecessor is never taken for it. 0 for a log device that is gone. */
  memberIds: array(u32(312), 4, MAX_DRIVES + MAX_LOG_DEVICES),
  /** These three are the `Lineage` of a volume of several members. */
  token: u32(384),
  parentToken: u32(388),
  tokenSince: u64(392),

  // The rest is each member's own. Log devices come after the drives.
  member: u8(400),
  memberBlocks: u64(408),
  workload: nested(416, struct(8, { count: u32(0), blocksEach: u32(4) })),
});

export type Label = Omit<Plain<typeof LabelStruct>, 'magic' | 'version' | 'features'> & { history: History };
export type OwnFields = Pick<Label, 'member' | 'memberBlocks' | 'workload'>;
export type SharedFields = Omit<Label, keyof OwnFields>;

interface Feature {
  bit: number;
  name: string;
  isHeld(label: SharedFields): boolean;
}

/**
 * What a volume can hold that format 1 would misread. It is format 2 only while it holds one of these, so the label
 * must say so, durably, before the thing itself is written, and until it is gone.
 */
const FEATURES: Feature[] = [
  { bit: 0, name: 'other-ext4', isHeld: (label) => label.hasOtherExt4 },
  { bit: 1, name: 'lost-blocks', isHeld: (label) => label.hasLostBlocks },
  { bit: 2, name: 'mirrored-log', isHeld: (label) => label.hasSecondLogDevice },
];

const bitsOf = (features: Feature[]): number => sum(features.map(({ bit }) => 2 ** bit));

export function featuresOf(label: SharedFields): Feature[] {
  return FEATURES.filter(({ isHeld }) => isHeld(label));
}

export function versionOf(label: SharedFields): number {
  return featuresOf(label).length > 0 ? 2 : 1;
}

function refuseNewer(name: string, version: number, features: number): void {
  const refuse = (what: string): never => {
    throw new Refusal(`${name} ${what}; upgrade dcdfs`, { code: 'newer-format' });
  };
  if (version > NEWEST_FORMAT)
    refuse(`has format version ${version}, and this dcdfs knows only versions up to ${NEWEST_FORMAT}`);
  const unknown = features & ~bitsOf(FEATURES);
  if (version === 2 && unknown !== 0)
    refuse(`has format version 2 with feature ${31 - Math.clz32(unknown)}, which this dcdfs does not know`);
}

export function encodeLabel(label: Label): Buffer {
  const format = { magic: MAGIC, version: versionOf(label), features: bitsOf(featuresOf(label)) };
  const block = newBlocks();
  block.set(seal(LabelStruct.encode({ ...label, ...format })));
  block.set(encodeHistory(label, seedOf(label)), LabelStruct.sizeBytes);
  return block;
}

export function blankLabel(): Label {
  const { magic, version, features, ...label } = LabelStruct.decode(LabelStruct.encode({}));
  return { ...label, rebuilding: NO_MEMBER, history: { horizon: 0, stints: [] } };
}

export function checkName(name: string): void {
  if (Buffer.byteLength(name) > MAX_NAME_BYTES)
    throw new Refusal(`the label has ${Buffer.byteLength(name)} bytes, and ${MAX_NAME_BYTES} is the most`);
  if (name.includes('\0')) throw new Refusal('the label cannot hold a NUL character');
}

export function seedOf({ uuid }: SharedFields): number {
  return crc32c(uuid);
}

export function formatUuid(uuid: Buffer): string {
  return uuid.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

export function flushzoneOf(
  label: Pick<SharedFields, 'driveCount' | 'flushzone' | 'logDeviceFlushzone'>,
  member: number,
): Run {
  return member >= label.driveCount ? label.logDeviceFlushzone : label.flushzone;
}

type Shape = Pick<SharedFields, 'raid' | 'driveCount' | 'data'>;

export function tierGeometryOf({ raid, driveCount, data }: Shape): TierGeometry | undefined {
  const kind = RAID_KINDS[raid];
  return kind === 'none' ? undefined : new TierGeometry(kind, driveCount, data.start, data.count);
}

export function homeBlocksOf(label: Shape): number {
  return tierGeometryOf(label)?.blockCount ?? label.data.count;
}

export function regionsOf(label: SharedFields, member: number): Run[] {
  if (member >= label.driveCount) return [label.logDeviceFlushzone, label.log];
  return [label.odsc, label.flushzone, label.data, label.map, ...(label.hasLogDevice ? [] : [label.log])];
}

/** The least that a drive needs, to be this member. */
export function neededBlocksOf(label: SharedFields, member: number): number {
  return 1 + Math.max(...regionsOf(label, member).map(({ start, count }) => start + count));
}

/** The blocks before a member's first region. */
export function leadBlocksOf(label: SharedFields, member: number): number {
  return Math.min(...regionsOf(label, member).flatMap(({ start, count }) => (count > 0 ? [start] : [])));
}

export function hasSpareLabel(label: SharedFields, member: number): boolean {
  return leadBlocksOf(label, member) > SPARE_LABEL_BLOCK;
}

export function logMembersOf({ driveCount, hasLogDevice, hasSecondLogDevice }: SharedFields): number[] {
  return range(Number(hasLogDevice) + Number(hasSecondLogDevice)).map((index) => driveCount + index);
}

export function memberCountOf(label: SharedFields): number {
  return label.driveCount + logMembersOf(label).length;
}

export function memberName({ driveCount, hasSecondLogDevice }: SharedFields, member: number): string {
  if (member < driveCount) return `drive ${member + 1} of ${driveCount}`;
  return hasSecondLogDevice ? `log device ${member - driveCount + 1} of 2` : 'the log device';
}

/** How many drives the volume can lose. */
export function toleranceOf({ raid, driveCount }: SharedFields): number {
  return RAID_KINDS[raid] === 'raid1' ? driveCount - 1 : Math.min(1, raid);
}

export function isMarkedOutOfDate({ outOfDate }: SharedFields, member: number): boolean {
  return (outOfDate & (1 << member)) !== 0;
}

function isSound(label: Label): boolean {
  const { raid, driveCount, member, workload } = label;
  const regions = regionsOf(label, member).filter(({ count }) => count > 0);
  const isApart = (region: Run, index: number): boolean =>
    regions.slice(0, index).every((other) => !overlaps(other, region.start, region.count));
  return (
    raid < RAID_KINDS.length &&
    driveCount >= raid + 1 &&
    driveCount <= (raid === 0 ? 1 : MAX_DRIVES) &&
    member < memberCountOf(label) &&
    (label.hasLogDevice || !label.hasSecondLogDevice) &&
    (label.rebuilding === NO_MEMBER || (raid > 0 && label.rebuilding < driveCount)) &&
    Math.max(label.generation, label.session, label.memberBlocks, label.tokenSince) < 2 ** 50 &&
    regions.every(
      (region, index) => region.start > 0 && region.start + region.count < label.memberBlocks && isApart(region, index),
    ) &&
    label.log.count >= MIN_LOG_BLOCKS &&
    label.log.count <= MAX_LOG_BLOCKS &&
    label.odsc.count <= MAX_ODSC_BLOCKS &&
    homeBlocksOf(label) >= 256 &&
    (tierGeometryOf(label)?.mapBlocks ?? 0) <= label.map.count &&
    (workload.count === 0 || (isSensible(workload) && zoneBlocksFor(workload) <= flushzoneOf(label, member).count))
  );
}

/** `isMarked` says that the block starts as a label does, sound or not. */
export function decodeLabel(block: Buffer, name: string): { isMarked: boolean; label?: Label } {
  const sector = block.subarray(0, LabelStruct.sizeBytes);
  const { magic, version, features, ...fields } = LabelStruct.decode(sector);
  if (!magic.equals(MAGIC)) return { isMarked: false };
  if (!isSealed(sector)) return { isMarked: true };
  refuseNewer(name, version, features);
  const nextSector = block.subarray(LabelStruct.sizeBytes, 2 * LabelStruct.sizeBytes);
  const label = { ...fields, history: decodeHistory(nextSector, crc32c(fields.uuid), fields) };
  return { isMarked: true, label: version > 0 && isSound(label) ? label : undefined };
}
