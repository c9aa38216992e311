/**
 * Makes a drive that force has put back fit for use. Its stripes carry checksums, which show where it is out of date.
 * Its copies of the log and the stripe map would verify although they are old, so they give way to a current drive's.
 */
import { blocksIn, newBlocks, overlaps, type Run, splitRun } from '../base/blocks.js';
import { isExpected } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { plural } from '../base/text.js';
import { type BlockDevice, readBlocks, slice } from '../device/block-device.js';
import { readWhatIsLeft } from '../device/salvage.js';
import type { Tiers } from '../tiers/tiers.js';
import { tierGeometryOf } from './label.js';
import type { Members } from './members.js';
import type { Enrolled, Roster } from './roster.js';

interface Loan {
  region: Run;
  lender: number;
  borrower: number;
}

function loansOf({ shared, members, forced = [] }: Roster): Loan[] {
  const geometry = tierGeometryOf(shared);
  if (!geometry || !protections.isOn('forced-takes-current-map')) return [];
  const mirrors = [{ region: shared.map, drives: geometry.mapDrives }];
  if (!shared.hasLogDevice) mirrors.push({ region: shared.log, drives: geometry.logDrives });
  return mirrors.flatMap(({ region, drives }) => {
    const [lender, ...others] = drives
      .filter((drive) => members[drive] && drive !== shared.rebuilding)
      .sort((one, other) => generationOf(members[other]) - generationOf(members[one]));
    return others.filter((drive) => forced.includes(drive)).map((borrower) => ({ region, lender, borrower }));
  });
}

const generationOf = (member: Enrolled | undefined): number => member?.label.generation ?? 0;

/** The drive, with one region read from another drive. It lies under an overlay, and so is never written. */
function borrowing(drive: BlockDevice, lender: BlockDevice, region: Run): BlockDevice {
  return {
    ...slice(drive, { start: 0, count: drive.blockCount }),
    read: (block, into) => (overlaps(region, block, blocksIn(into)) ? lender : drive).read(block, into),
  };
}

/** For reading only: the roster as it will be once `copyCurrentMirrors` has run. */
export function withCurrentMirrors(roster: Roster): Roster {
  const members = [...roster.members];
  for (const { region, lender, borrower } of loansOf(roster)) {
    const [from, to] = [members[lender], members[borrower]] as Enrolled[];
    members[borrower] = { ...to, device: borrowing(to.device, from.device, region) };
  }
  return { ...roster, members };
}

/** It comes before the labels call the drive current. What the lender cannot give is zeroed, and so never verifies. */
export async function copyCurrentMirrors(roster: Roster, { list }: Members): Promise<void> {
  for (const { region, lender, borrower } of loansOf(roster)) {
    const [from, to] = [lender, borrower].map((member) => list[member]?.device) as BlockDevice[];
    for (const { start, count } of splitRun(region, 256)) {
      const data = newBlocks(count);
      await readWhatIsLeft(from, start, data);
      await to.write(start, data);
    }
    await to.sync();
  }
}

/** Reads every stripe, and says how many of them fail their checksums. */
export async function verifyStripes(tiers: Tiers | undefined): Promise<string> {
  if (!tiers) return 'one drive has no checksums to verify that by, so run fsck.dcdfs -f';
  let [total, bad] = [0, 0];
  for await (const { start, count } of tiers.usedRuns()) {
    total++;
    await readBlocks(tiers, start, count).catch((error) => {
      if (!isExpected(error)) throw error;
      bad++;
    });
  }
  if (bad === 0) return `all of ${plural(total, 'stripe')} match their checksums`;
  return `${bad} of ${plural(total, 'stripe')} do not match their checksums, and give EIO there; dcdfs device-check names the files`;
}
