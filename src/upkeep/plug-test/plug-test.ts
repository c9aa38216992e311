/** Runs a trial on every member of a volume at once, and verifies it after the cut. */
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { all, deferred } from '../../base/async.js';
import { type Environment, sleep } from '../../base/environment.js';
import { Refusal } from '../../base/errors.js';
import type { Progress } from '../../base/text.js';
import { formatWorkload } from '../../cce/workload.js';
import { flushzoneOf, formatUuid } from '../../volume/label.js';
import type { Roster } from '../../volume/roster.js';
import { type DriveNotes, type Ending, type Finding, type Line, RECORD_VERSION, type Trial } from './record.js';
import { ringBlocksFor, ringOf, type Subject, settle, writeUntilCut } from './trial.js';
import { examine } from './verdict.js';

const WRITES_BEFORE_CUT = 3;
/** Drives on one plug fail at about the same time. */
const OTHERS_FAIL_MS = 3000;
/** A drive that has lost its power may never answer. None that has it takes this long for one eviction. */
const HUNG_MS = 20_000;

export interface TrialOptions {
  environment: Environment;
  note(line: Line): Promise<void>;
  progress: Progress;
  warn(message: string): void;
  /** Is told once that the plug may be pulled. */
  onReady(): void;
  /** Resolves when the user gives up. */
  interrupted: Promise<unknown>;
}

const bootId = (): string => fs.readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();

export function subjectsOf({ members, shared }: Roster, { plain }: { plain: boolean }): Subject[] {
  return members
    .filter((member) => member !== undefined)
    .map(({ name, device, label }) => {
      if (!plain && label.workload.count === 0) {
        throw new Refusal(
          `${name} has no flush workload to test; pass --plain to test its flush, or measure one with 'dcdfs fingerprint --apply VOLUME'`,
        );
      }
      const { member } = label;
      return { name, member, device, zone: flushzoneOf(shared, member), workload: plain ? undefined : label.workload };
    });
}

/** Returns how each subject ended. */
export async function runTrial({ shared }: Roster, subjects: Subject[], options: TrialOptions): Promise<Ending[]> {
  const { environment, note, warn } = options;
  const { clock } = environment;
  const drives = subjects.map((subject) => ({
    member: subject.member,
    memberId: shared.memberIds[subject.member],
    workload: subject.workload ? formatWorkload(subject.workload) : null,
    ringBlocks: ringBlocksFor(subject),
  }));
  const start = {
    version: RECORD_VERSION,
    id: randomBytes(8).toString('hex'),
    startedMs: Date.now(),
    uuid: formatUuid(shared.uuid),
    generation: shared.generation,
    bootId: bootId(),
    drives,
  };
  const beganMs = clock.nowMs();
  const elapsedMs = (): number => Math.round(clock.nowMs() - beganMs);
  await note({ trial: start });

  const settled = all(subjects.map((subject) => settle(subject, environment, options.progress)));
  const isSettled = await Promise.race([settled.then(() => true), options.interrupted.then(() => false)]);
  if (!isSettled) throw new Refusal('stopped before the test had begun; do not pull the plug');

  const oneEnded = deferred();
  let isStopped = false;
  const stopped = Promise.race([options.interrupted, oneEnded.promise.then(() => sleep(clock, OTHERS_FAIL_MS))]);
  const hung = stopped.then(async (): Promise<Ending> => {
    isStopped = true;
    await sleep(clock, HUNG_MS);
    return 'failed';
  });
  let unready = subjects.length;
  const onAcknowledged = (count: number): void => {
    if (count === WRITES_BEFORE_CUT && --unready === 0) options.onReady();
  };
  const running = { start, environment, note, warn, elapsedMs, onAcknowledged, isStopped: () => isStopped };
  return Promise.all(
    subjects.map(async (subject) => {
      const end = await Promise.race([writeUntilCut(subject, running), hung]);
      await note({ member: subject.member, end, ms: elapsedMs() });
      oneEnded.resolve();
      return end;
    }),
  );
}

async function findingFor({ members, shared }: Roster, trial: Trial, notes: DriveNotes): Promise<Finding> {
  const { member, memberId, ringBlocks, writesMs } = notes;
  const unknown = { member, acknowledged: writesMs.length, outcome: 'unknown' } as const;
  const device = members[member]?.device;
  if (!device || shared.memberIds[member] !== memberId) return { ...unknown, reason: 'missing' };
  if (shared.generation !== trial.generation) return { ...unknown, reason: 'overwritten' };
  const zone = flushzoneOf(shared, member);
  if (!(Number.isInteger(ringBlocks) && ringBlocks > 0 && ringBlocks <= zone.count))
    throw new Refusal('the record is damaged; start a new one');
  return examine(device, ringOf(zone, ringBlocks), trial, notes, bootId());
}

/** Gives the trial its result. What an earlier run found stands, since the evidence may be gone by now. Returns whether there is news. */
export async function verifyTrial(roster: Roster, trial: Trial): Promise<boolean> {
  const earlier = trial.result?.filter(({ outcome }) => outcome !== 'unknown') ?? [];
  const result: Finding[] = [];
  for (const notes of trial.drives)
    result.push(earlier.find(({ member }) => member === notes.member) ?? (await findingFor(roster, trial, notes)));
  trial.result = result;
  return result.some((finding) => finding.outcome !== 'unknown' && !earlier.includes(finding));
}
