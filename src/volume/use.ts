/** Whether a volume, as its roster finds it, may be put to a use. Every refusal here comes before the first write. */
import { Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Salvage } from '../dcd/recovery.js';
import { type DiscreetOptions, needsWorkload } from './discreet.js';
import { type Host, isSameHost } from './host.js';
import { logMembersOf } from './label.js';
import { type Enrolled, newlyMissing, type Roster } from './roster.js';

export interface Use extends DiscreetOptions {
  host: Host;
  readOnly?: boolean;
  /**
   * `ifKnown` accepts only the absence of a member that is out of date already, and `ifLog` that of log devices too.
   */
  degraded?: boolean | 'ifKnown' | 'ifLog';
  /** Go on with the members given although their labels disagree. It implies `degraded`. */
  forceAssemble?: boolean;
  /** Go on although the only copy of the latest writes is on a log device that is missing. */
  acceptsLoss?: boolean;
  /** For export: read what is there of a member that is cut short. A read-only mount always does. */
  acceptsShort?: boolean;
  takeover?: boolean;
  /** Refuse a volume of the other kind. */
  expects?: 'filesystem' | 'raw';
  /** For fsck and export: carry on past damage, and open a volume that is marked as damaged. */
  salvage?: Salvage;
}

export const LOG_LOSS =
  'the latest writes, also synced ones, are lost with it, and the files and folders that they changed may be damaged';

/** No log device is there, and one of them may hold writes that never went home. */
export function hasLostLog(roster: Roster): boolean {
  const logMembers = logMembersOf(roster.shared);
  const isGone = logMembers.every((member) => !roster.members[member]);
  return isGone && !roster.shared.isLogEmpty && newlyMissing(roster).some((member) => logMembers.includes(member));
}

function presentOf({ members }: Roster): Enrolled[] {
  return members.filter((member) => member !== undefined);
}

/** Refuses a volume that another host may have open. */
export function checkHost(roster: Roster, host: Host): void {
  const { isInUse, hostName, machineId } = roster.shared;
  if (!isInUse || isSameHost({ hostName, machineId }, host)) return;
  const other = hostName === host.hostName ? `another host that is also named '${hostName}'` : `host '${hostName}'`;
  throw new Refusal(
    `${presentOf(roster)[0].name} is in use by ${other}; unmount it there, or if that host is down, mount with -o takeover, or give --takeover to fsck, export, device-check or replace`,
    { code: 'other-host' },
  );
}

function checkKind(roster: Roster, { expects }: Use): void {
  const [{ name }] = presentOf(roster);
  if (expects === 'raw' && !roster.shared.isRaw) throw new Refusal(`${name} holds a dcdfs filesystem; use dcdfs mount`);
  if (expects === 'filesystem' && roster.shared.isRaw)
    throw new Refusal(`${name} is a raw volume, without a dcdfs filesystem; use dcdfs disk`);
}

function checkLog(roster: Roster, { readOnly, salvage, forceAssemble, acceptsLoss }: Use): void {
  const onlyRescues = readOnly && (salvage || forceAssemble);
  if (!hasLostLog(roster) || acceptsLoss || onlyRescues || !protections.isOn('refuse-lost-log')) return;
  throw new Refusal(
    `${roster.absence}, and was not emptied by a clean unmount: ${LOG_LOSS}; list it, or if it is dead, give --accept-loss to dcdfs replace or dcdfs drop-log`,
    { code: 'lost-log' },
  );
}

function checkAbsence(roster: Roster, { degraded, forceAssemble, salvage }: Use): void {
  const { absence, shared } = roster;
  const excused = degraded === 'ifLog' ? logMembersOf(shared) : [];
  const isKnown = newlyMissing(roster).every((member) => excused.includes(member));
  if (!absence || forceAssemble || degraded === true || (degraded && isKnown)) return;
  const cure =
    shared.needsCheck || salvage
      ? `repair the volume without it: ${repairerOf(roster)} --force-assemble`
      : 'go on without it by mounting with -o degraded';
  throw new Refusal(`${absence}; list every member, or ${cure}`, { code: 'degraded' });
}

function repairerOf({ shared }: Roster): string {
  return shared.isRaw ? 'dcdfs device-check --repair' : 'fsck.dcdfs -y';
}

function checkWritable(roster: Roster, use: Use): void {
  const present = presentOf(roster);
  // A lost log must be dealt with before a repair can start.
  if (roster.shared.needsCheck && !use.salvage && !hasLostLog(roster)) {
    throw new Refusal(
      `${present[0].name} is marked as damaged; repair it with ${repairerOf(roster)}, or mount it with -o ro`,
      { code: 'needs-check' },
    );
  }
  const unset = present.find(({ label }) => label.workload.count === 0);
  if (unset && needsWorkload(use)) {
    throw new Refusal(
      `discreet mode needs a flush workload, and ${unset.name} has none; measure one with 'dcdfs fingerprint --apply VOLUME', or set one with 'dcdfs tune --flush COUNTxSIZE VOLUME'`,
    );
  }
}

export function checkUse(roster: Roster, use: Use): void {
  checkKind(roster, use);
  checkLog(roster, use);
  checkAbsence(roster, use);
  if (!use.readOnly) checkWritable(roster, use);
  if (!use.takeover) checkHost(roster, use.host);
}
