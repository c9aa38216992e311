/**
 * Checks an ext4 filesystem and works out its repair, all in memory.
 *
 * A round checks the layers in order: superblock, descriptors, journal, inodes, directories, connectivity, link
 * counts, allocation. It goes no further up than the first layer whose repair changes what the next would see.
 * Rounds go on until one finds nothing, so the result is known to be clean before any of it is written.
 */
import type { Run } from '../src/base/blocks.js';
import type { Environment } from '../src/base/environment.js';
import { Damage, Errno, ignore } from '../src/base/errors.js';
import type { Progress } from '../src/base/text.js';
import type { BlockDevice } from '../src/device/block-device.js';
import { Overlay } from '../src/device/overlay.js';
import { hasFeature, setFeature } from '../src/ext4/features.js';
import { MIN_JOURNAL_BLOCKS } from '../src/ext4/jbd2.js';
import { isSuperblockSealed, sealSuperblock } from '../src/ext4/superblock.js';
import { Core } from '../src/fs/core.js';
import { readSuperblock } from '../src/fs/open.js';
import { JournalArea } from '../src/journal/area.js';
import { Journal } from '../src/journal/journal.js';
import { recoverJournal } from '../src/journal/recovery.js';
import { checkAllocation } from './allocation.js';
import { checkConnectivity, checkLinkCounts } from './connectivity.js';
import { checkDescriptors } from './descriptors.js';
import { rebuildDirectory } from './directory-rebuild.js';
import { DirectoryScan } from './directory-scan.js';
import { Findings } from './findings.js';
import { InodeScan } from './inode-scan.js';
import { checkJournal, locateJournal, makeJournal } from './journal.js';
import { checkOrphanList } from './orphans.js';
import { checkReservedInodes } from './reserved-inodes.js';
import { checkSuperblock } from './superblock.js';
import { Survey } from './survey.js';
import type { BlockSet } from './tables.js';

const MAX_ROUNDS = 16;

export class Examination {
  /** The device after the journal's replay. */
  readonly replayed: Overlay;
  /** The same after the repairs. Past the device's end it has room for a journal that the repairs run through. */
  readonly workspace: Overlay;
  replayedBlocks = 0;
  /** The last round, which describes the filesystem as repaired. */
  survey: Survey | undefined;
  journalRuns: readonly Run[] = [];
  private journalSuperblockAt: number | undefined;
  /** What was in use before any repair. */
  private referenced: BlockSet | undefined;

  constructor(
    private readonly device: BlockDevice,
    private readonly environment: Environment,
    readonly findings = new Findings(),
    private readonly damagedBlocks: readonly number[] = [],
  ) {
    this.replayed = new Overlay(device);
    this.workspace = new Overlay(this.replayed, device.blockCount + MIN_JOURNAL_BLOCKS);
  }

  /** Before the replay, blocks that a crash tore look damaged. So what it takes to find the journal is not reported. */
  async replay(): Promise<void> {
    const survey = await this.startSurvey(new Overlay(this.device), new Findings());
    await checkDescriptors(survey);
    const found = await locateJournal(survey);
    if (!found?.hasSuperblock) return;
    const salvage = (what: string): void => this.findings.add('lossy', what, 'replay what is sound');
    this.journalSuperblockAt = found.area.superblockAt;
    this.replayedBlocks = (
      await recoverJournal(new JournalArea(this.replayed, found.area.runs), salvage)
    ).replayedBlocks;
    const superblock = await readSuperblock(this.replayed);
    if (!isSuperblockSealed(superblock) || !hasFeature(superblock, 'needs_recovery')) return;
    setFeature(superblock, 'needs_recovery', false);
    sealSuperblock(superblock);
    await this.replayed.write(0, superblock.data);
  }

  /** Throws `Damage` if the filesystem is beyond repair. */
  async check(progress: Progress = ignore): Promise<void> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const before = { findings: this.findings.all.length, writes: this.workspace.writes };
      await this.round(round === 0, progress);
      if (this.findings.all.length === before.findings && this.workspace.writes === before.writes) return;
    }
    throw new Damage('the repairs do not settle');
  }

  /**
   * Writes the replay and the repairs. New blocks go first, while nothing points to them, and the DCD log makes each
   * later block atomic. So a crash leaves old structures or new ones, and the next run goes on from there.
   */
  async apply(device: BlockDevice): Promise<void> {
    const { journalSuperblockAt, referenced } = this;
    const stages: [Overlay, (block: number) => boolean][] = [
      [this.replayed, (block) => block !== journalSuperblockAt],
      [this.replayed, (block) => block === journalSuperblockAt],
      [this.workspace, (block) => block < device.blockCount && !referenced?.overlaps(block, 1)],
      [this.workspace, (block) => block > 0 && block < device.blockCount && (referenced?.overlaps(block, 1) ?? false)],
      [this.workspace, (block) => block === 0],
    ];
    for (const [{ changed }, isInStage] of stages) {
      for (const block of [...changed.keys()].filter(isInStage).sort((a, b) => a - b))
        await device.write(block, changed.get(block) as Buffer);
      await device.order();
    }
    await device.sync();
  }

  private async startSurvey(workspace: Overlay, findings: Findings): Promise<Survey> {
    return new Survey(
      workspace,
      await checkSuperblock(workspace, this.device.blockCount, findings),
      findings,
      this.environment,
    );
  }

  private async round(isFirst: boolean, progress: Progress): Promise<void> {
    const survey = await this.startSurvey(this.workspace, this.findings);
    this.survey = survey;
    const doubtedGroups = await checkDescriptors(survey);
    const journal = await checkJournal(survey);
    this.journalRuns = journal?.runs ?? [];
    if (!(await checkReservedInodes(survey))) return;
    await checkOrphanList(survey);
    await new InodeScan(survey, doubtedGroups, isFirst ? this.damagedBlocks : []).run((done, total) =>
      progress(done * 60, total * 100),
    );
    if (!journal) await makeJournal(survey);
    const isQuiet = this.referenced !== undefined || !isFirst;
    this.referenced ??= survey.claimed;

    if (survey.mends.length === 0)
      await checkNames(survey, (done, total) => progress(60 * total + 40 * done, 100 * total));
    if (survey.mends.length === 0) await checkLinkCounts(survey, isQuiet);
    await checkAllocation(survey, isQuiet);
    if (survey.mends.length > 0) await this.mend(survey);
  }

  /** Runs repairs through the filesystem's own code. */
  private async mend({ mends, geometry }: Survey): Promise<void> {
    const area = new JournalArea(this.workspace, [{ start: this.device.blockCount, count: MIN_JOURNAL_BLOCKS }]);
    const journal = await Journal.start(
      { area, uuid: Buffer.alloc(16), sequence: 1, head: 1 },
      { clock: this.environment.clock },
    );
    const core = new Core(geometry, journal, this.environment);
    core.blocks.reserveBlocks = 0;
    try {
      for (const mend of mends) await mend(core);
      await journal.close();
    } catch (error) {
      journal.abandon();
      if (error instanceof Errno && error.code === 'ENOSPC')
        throw new Damage('there is no room for the repairs; enlarge the volume, or export it and copy the files out');
      throw error;
    }
  }
}

async function checkNames(survey: Survey, progress: Progress): Promise<void> {
  const scan = new DirectoryScan(survey);
  await scan.run(progress);
  for (const [record, dropped] of scan.faulty) {
    const keeps = ({ ino, name }: { ino: number; name: Buffer }): boolean => {
      const child = dropped.has(ino) ? survey.directories.get(ino) : undefined;
      return !child || (child.parent === record.ino && name.equals(child.name as Buffer));
    };
    survey.mends.push(rebuildDirectory(survey, record, { keeps }));
  }
  if (survey.mends.length === 0) checkConnectivity(survey);
}
