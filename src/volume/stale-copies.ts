/**
 * Finds a member that was put back from a copy taken during the last mount, which then crashed. Its label is as good
 * as the others'. But the log and the stripe map are mirrored, and written in steps with a sync between them, so a
 * crash leaves the copies at most one step apart.
 */
import { all } from '../base/async.js';
import { isSealed } from '../base/crc.js';
import { DeviceError } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Plain } from '../base/struct.js';
import { ANCHOR_MAGIC, AnchorHeader, logGeometry, startsWithMagic } from '../dcd/format.js';
import { type BlockDevice, readBlocks } from '../device/block-device.js';
import { HEADER_PAGE, MapHeader, pageSeedOf } from '../tiers/format.js';
import { type Label, logMembersOf, type SharedFields, seedOf, tierGeometryOf } from './label.js';

interface Holder {
  device: BlockDevice;
  label: Label;
}

/**
 * A structure is written to one place on every drive, synced, and then written to a second. These are the numbers that
 * one drive has in the two places, and undefined where it has none that is sound.
 */
interface Progress {
  /** The highest that this drive has begun to take. */
  begun?: number;
  /** The highest that it has in the second place too, so that every drive must have begun it. */
  finished?: number;
}

type Measure = (holder: Holder, shared: SharedFields) => Promise<Progress>;

function readIfPossible({ device }: Holder, block: number): Promise<Buffer | undefined> {
  return readBlocks(device, block).catch((error) => (error instanceof DeviceError ? undefined : Promise.reject(error)));
}

/** With one place lost, the other may be a step ahead of it or behind it. */
function fromEither(number: number | undefined): Progress {
  return number === undefined ? {} : { begun: number + 1, finished: number - 1 };
}

function progressOf([one, other]: (number | undefined)[]): Progress {
  if (one === undefined || other === undefined) return fromEither(one ?? other);
  return { begun: Math.max(one, other), finished: Math.min(one, other) };
}

const ofAnchors: Measure = async (holder, shared) => {
  const { anchorBlocks, seed } = logGeometry(shared.log.count, seedOf(shared));
  const generationAt = async (block: number): Promise<number | undefined> => {
    const data = await readIfPossible(holder, shared.log.start + block);
    const isSound = data && startsWithMagic(data, ANCHOR_MAGIC) && isSealed(data, seed);
    return isSound ? AnchorHeader.at(data).generation : undefined;
  };
  return progressOf(await all([0, anchorBlocks].map(generationAt)));
};

/** The map's header is the first page of every commit, so it is in the first block of the shadow as well. */
function readMapHeaders(holder: Holder, shared: SharedFields): Promise<(Plain<typeof MapHeader> | undefined)[]> {
  const seed = pageSeedOf(HEADER_PAGE, seedOf(shared));
  const headerAt = async (block: number): Promise<Plain<typeof MapHeader> | undefined> => {
    const data = await readIfPossible(holder, shared.map.start + block);
    return data && isSealed(data, seed) ? MapHeader.decode(data) : undefined;
  };
  return all([1, HEADER_PAGE].map(headerAt));
}

const ofMapCommits: Measure = async (holder, shared) =>
  progressOf((await readMapHeaders(holder, shared)).map((header) => header?.commits));

/** The last writer counted no commits. Its first one still shows up a drive that has missed the whole mount. */
const ofMapOpening: Measure = async (holder, shared) => {
  const progress = progressOf((await readMapHeaders(holder, shared)).map((header) => header && Number(header.isInUse)));
  return holder.label.session === shared.session ? { finished: progress.finished } : progress;
};

export interface Lag<T> {
  /** Further behind than a crash leaves a member. */
  stale: T[];
  /** One step behind. A crash may be why, but so may a copy, and so the others' word counts first. */
  trailing: T[];
}

async function findLag<T extends Holder>(holders: T[], shared: SharedFields, measure: Measure): Promise<Lag<T>> {
  const lag: Lag<T> = { stale: [], trailing: [] };
  if (holders.length < 2) return lag;
  const measured = await all(holders.map((holder) => measure(holder, shared)));
  const isBelow = (key: keyof Progress, { begun }: Progress): boolean =>
    begun !== undefined && measured.some((other) => begun < (other[key] ?? -1));
  for (const [index, holder] of holders.entries()) {
    // The second look is for a volume that is being written at this moment.
    const isStale = isBelow('finished', measured[index]) && isBelow('finished', await measure(holder, shared));
    if (isStale) lag.stale.push(holder);
    else if (isBelow('begun', measured[index])) lag.trailing.push(holder);
  }
  return lag;
}

export async function findStaleCopies<T extends Holder>(
  shared: SharedFields,
  members: (T | undefined)[],
): Promise<Lag<T>> {
  if (!shared.isInUse || !protections.isOn('compare-mirrored-copies')) return { stale: [], trailing: [] };
  const geometry = tierGeometryOf(shared);
  const holders = (numbers: number[] = []): T[] =>
    numbers.flatMap((member) => (member === shared.rebuilding ? [] : (members[member] ?? [])));
  const log = await findLag(
    holders(shared.hasLogDevice ? logMembersOf(shared) : geometry?.logDrives),
    shared,
    ofAnchors,
  );
  const map = await findLag(holders(geometry?.mapDrives), shared, shared.token === 0 ? ofMapOpening : ofMapCommits);
  return { stale: [...new Set([...log.stale, ...map.stale])], trailing: [...log.trailing, ...map.trailing] };
}
