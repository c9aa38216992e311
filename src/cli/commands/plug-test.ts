import { deferred } from '../../base/async.js';
import { messageOf, Refusal } from '../../base/errors.js';
import { firstHostHazard } from '../../device/host-hazard.js';
import { runTrial, subjectsOf, verifyTrial } from '../../upkeep/plug-test/plug-test.js';
import type { Finding, Trial } from '../../upkeep/plug-test/record.js';
import { RecordWriter, readRecord, refuseSameDrive } from '../../upkeep/plug-test/record-file.js';
import { tally } from '../../upkeep/plug-test/verdict.js';
import { readWholeRoster } from '../../upkeep/tune.js';
import { onThisMachine, VolumeFiles } from '../../volume/files.js';
import { formatUuid } from '../../volume/label.js';
import { type Roster, readRoster } from '../../volume/roster.js';
import { adviceFor, type DriveReport, linesFor } from '../plug-test-report.js';
import { complain, say, sayJson, UsageError, withProgress } from '../terminal.js';

interface Options {
  record?: string;
  plain?: boolean;
  json?: boolean;
}

const EXIT_CODES = { kept: 0, lost: 1, unknown: 3 };

function recordOf({ record }: Options): string {
  if (!record) throw new UsageError('give --record FILE, on another drive, or --record - for a pipe');
  // A reader that goes away ends the program at once, and that must not look like success.
  process.exitCode = EXIT_CODES.unknown;
  return record;
}

async function trialsOf({ shared }: Roster, record: string): Promise<Trial[]> {
  return (await readRecord(record)).filter(({ uuid }) => uuid === formatUuid(shared.uuid));
}

function checkDrives({ devices }: VolumeFiles): void {
  const hazard = firstHostHazard(devices);
  if (hazard) throw new Refusal(hazard);
  const cached = devices.find(({ isDirect }) => !isDirect);
  if (cached) throw new Refusal(`${cached.path} cannot be reached past the host's cache; test the drive under it`);
}

async function start(files: VolumeFiles, record: string, { plain = false }: Options): Promise<void> {
  const machine = onThisMachine();
  const roster = await readWholeRoster(files.drives, machine);
  const subjects = subjectsOf(roster, { plain });
  checkDrives(files);
  refuseSameDrive(
    record,
    subjects.map(({ name }) => name),
  );
  const previous = record === '-' ? undefined : (await trialsOf(roster, record)).at(-1);
  const writer = new RecordWriter(record);
  const tell = record === '-' ? complain : say;
  // This trial overwrites the blocks of the last, which may not have been verified.
  if (previous && (await verifyTrial(roster, previous))) {
    await writer.append({ of: previous.id, result: previous.result as Finding[] });
    tell('the last trial was not verified; its result is now in the record');
  }

  const interrupted = deferred();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => interrupted.resolve());
  tell("pushing the volume's own writes out of the cache; leave the power on");
  const endings = await withProgress('preparing', (progress, endProgress) =>
    runTrial(roster, subjects, {
      environment: machine.environment,
      note: (line) => writer.append(line),
      progress,
      warn: complain,
      interrupted: interrupted.promise,
      onReady: () => {
        endProgress();
        tell('pull the plug now, or at any time from now on; Ctrl-C gives up');
      },
    }),
  );
  const failed = subjects.filter((_, index) => endings[index] === 'failed').map(({ name }) => name);
  if (failed.length === 0) tell('stopped with the power still on, so this trial shows nothing');
  else
    tell(
      `${failed.join(' and ')} failed; restore the power, and run dcdfs plug-test verify before you mount the volume`,
    );
}

/** A drive that has lost writes once is not cleared by keeping them another time. A member that kept its power was not tested. */
function verdictOf(reports: DriveReport[]): keyof typeof EXIT_CODES {
  if (reports.some(({ trialsWithLoss }) => trialsWithLoss > 0)) return 'lost';
  const tested = reports.filter(({ finding }) => !(finding.outcome === 'unknown' && finding.reason === 'not-cut'));
  return tested.length > 0 && tested.every(({ finding }) => finding.outcome === 'kept') ? 'kept' : 'unknown';
}

function jsonOf(report: DriveReport): object {
  const { path, workload, finding, trials, trialsWithLoss, lossRateBelow } = report;
  return {
    path,
    workload,
    outcome: finding.outcome,
    reason: finding.outcome === 'unknown' ? finding.reason : undefined,
    acknowledged: finding.acknowledged,
    lost: finding.outcome === 'lost' ? finding.lost : 0,
    oldestLostMs: finding.outcome === 'lost' ? finding.oldestLostMs : undefined,
    trials,
    trialsWithLoss,
    lossRateBelow,
    advice: trials > 0 ? adviceFor(report) : undefined,
  };
}

async function keepResult(record: string, { id, result = [] }: Trial): Promise<void> {
  try {
    await new RecordWriter(record).append({ of: id, result });
  } catch (error) {
    complain(`${messageOf(error)}; this trial will not count among later ones`);
  }
}

async function verify({ drives }: VolumeFiles, record: string, { json }: Options): Promise<number> {
  const roster = await readRoster(drives);
  const trials = await trialsOf(roster, record);
  const trial = trials.at(-1);
  if (!trial) throw new Refusal(`the record holds no trial of this volume; run dcdfs plug-test start first`);
  if ((await verifyTrial(roster, trial)) && record !== '-') await keepResult(record, trial);

  const reports = trial.drives.map((drive, index) => ({
    path: roster.members[drive.member]?.name ?? `member ${drive.member + 1}`,
    workload: drive.workload,
    finding: (trial.result as Finding[])[index],
    isRecordClosed: drive.end !== undefined,
    ...tally(trials, drive),
  }));
  const verdict = verdictOf(reports);
  process.exitCode = EXIT_CODES[verdict];
  if (json) sayJson({ verdict, drives: reports.map(jsonOf) });
  else say(...reports.flatMap(linesFor));
  return EXIT_CODES[verdict];
}

export const actions = {
  async start([volume]: [string], options: Options): Promise<void> {
    const record = recordOf(options);
    await VolumeFiles.with(volume, 'write', (files) => start(files, record, options));
  },

  verify([volume]: [string], options: Options): Promise<number> {
    const record = recordOf(options);
    return VolumeFiles.with(volume, 'read', (files) => verify(files, record, options));
  },
};
