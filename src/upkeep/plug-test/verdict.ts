/**
 * Compares a drive with the record of a trial.
 *
 * | found                                                       | means                                    |
 * |-------------------------------------------------------------|------------------------------------------|
 * | blocks of a later trial                                     | unknown: the evidence is gone            |
 * | a noted write is not there, nor a later one in its place    | lost                                     |
 * | the drive is more than one write ahead of the record        | unknown: the record lost its tail        |
 * | a gap, or no end although the machine kept its power        | unknown: the record lost its tail        |
 * | the drive still had power when the trial ended              | unknown: its cache may hold the writes   |
 * | none of these                                               | kept                                     |
 */
import { type Run, range } from '../../base/blocks.js';
import { DeviceError } from '../../base/errors.js';
import { protections } from '../../base/protections.js';
import { type BlockDevice, readBlocks } from '../../device/block-device.js';
import type { DriveNotes, Finding, TestedDrive, Trial } from './record.js';
import { placeOf, type Stamp, stampsIn } from './stamps.js';

const CONFIDENCE = 0.95;

async function readStamps(device: BlockDevice, block: number): Promise<(Stamp | undefined)[]> {
  try {
    return stampsIn(await readBlocks(device, block));
  } catch (error) {
    if (error instanceof DeviceError) return [undefined];
    throw error;
  }
}

/** `bootId` is this machine's now. If it is the trial's still, nothing kept the trial from noting its end. */
export async function examine(
  device: BlockDevice,
  ring: Run,
  trial: Trial,
  { member, writesMs, hasGap, end }: DriveNotes,
  bootId: string,
): Promise<Finding> {
  const acknowledged = writesMs.length;
  const common = { member, acknowledged };
  const places: (Stamp | undefined)[][] = [];
  for (const index of range(ring.count)) places.push(await readStamps(device, placeOf(ring, index + 1)));
  const isOurs = (stamp?: Stamp): stamp is Stamp => stamp?.trial.toString('hex') === trial.id;
  const stamps = places.flat();
  if (stamps.some((stamp) => stamp && stamp.startedMs > trial.startedMs))
    return { ...common, outcome: 'unknown', reason: 'overwritten' };

  // The write that the cut interrupted may leave anything in its place.
  const interrupted = acknowledged % ring.count;
  const newestWhole = places.map((sectors, index) =>
    Math.min(...sectors.map((stamp) => (isOurs(stamp) ? stamp.number : index === interrupted ? Infinity : 0))),
  );
  const lost = range(acknowledged).filter((index) => newestWhole[index % ring.count] < index + 1);
  if (lost.length > 0) {
    const cutMs = end?.ms ?? writesMs[acknowledged - 1];
    return { ...common, outcome: 'lost', lost: lost.length, oldestLostMs: cutMs - writesMs[lost[0]] };
  }

  const isAhead = stamps.some((stamp) => isOurs(stamp) && stamp.number > acknowledged + 1);
  if (acknowledged === 0 && !isAhead) return { ...common, outcome: 'unknown', reason: 'no-writes' };
  const isRecordCut = isAhead || hasGap || (!end && bootId === trial.bootId);
  if (isRecordCut && protections.isOn('whole-record')) return { ...common, outcome: 'unknown', reason: 'record-cut' };
  if (end?.how === 'stopped') return { ...common, outcome: 'unknown', reason: 'not-cut' };
  return { ...common, outcome: 'kept' };
}

export interface Tally {
  /** Those that gave an answer. */
  trials: number;
  trialsWithLoss: number;
  /** If none lost anything: with 95% confidence, a smaller share of all cuts than this does. */
  lossRateBelow?: number;
}

/** Adds up the trials of one drive with one workload. */
export function tally(trials: readonly Trial[], { member, memberId, workload }: TestedDrive): Tally {
  const isAlike = (drive: TestedDrive): boolean =>
    drive.member === member && drive.memberId === memberId && drive.workload === workload;
  const outcomes = trials
    .filter(({ drives }) => drives.some(isAlike))
    .map(({ result }) => result?.find((finding) => finding.member === member)?.outcome)
    .filter((outcome) => outcome === 'kept' || outcome === 'lost');
  const trialsWithLoss = outcomes.filter((outcome) => outcome === 'lost').length;
  const isClean = outcomes.length > 0 && trialsWithLoss === 0;
  const lossRateBelow = isClean ? 1 - (1 - CONFIDENCE) ** (1 / outcomes.length) : undefined;
  return { trials: outcomes.length, trialsWithLoss, lossRateBelow };
}
