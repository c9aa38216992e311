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
import { clearFeature, hasFeature, type Unsupported } from '../src/ext4/features.js';
import { holdsFastCommits, MIN_JOURNAL_BLOCKS } from '../src/ext4/jbd2.js';
import { isSuperblockSealed, sealSuperblock } from '../src/ext4/superblock.js';
import { Core } from '../src/fs/core.js';
import { readSuperblock } from '../src/fs/open.js';
import { JournalArea } from '../src/journal/area.js';
import { Journal } from '../src/journal/journal.js';
import { copyHome, planReplay, ReplayedView } from '../src/journal/recovery.js';
import { writeJournalSuperblock } from '../src/journal/ring.js';
import { checkAllocation } from './allocation.js';
import { checkConnectivity, checkLinkCounts } from './connectivity.js';
import { checkDescriptors } from './descriptors.js';
import { rebuildDirectory } from './directory-rebuild.js';
import { DirectoryScan } from './directory-scan.js';
import { Findings } from './findings.js';
import { InodeScan } from './inode-scan.js';
import { checkJournal, locateJournal, makeJournal } from './journal.js';
import { inferJournalSuperblock } from './journal-start.js';
import { LostData } from './lost-data.js';
import { checkOrphanList } from './orphans.js';
import { checkReservedInodes } from './reserved-inodes.js';
import { checkSuperblock } from './superblock.js';
import { Survey } from './survey.js';
import type { BlockSet } from './tables.js';

const MAX_ROUNDS = 16;

export interface ExamineOptions {
  findings?: Findings;
  /** Blocks that are known to be lost, whose files are to be named. */
  lostData?: LostData;
  /** The volume crashed or is mounted, so the journal may hold transactions even if its superblock is lost. */
  wasInUse?: boolean;
  /** The filesystem comes straight from Linux or e2fsprogs, which let the superblock's totals lag. */
  isFromLinux?: boolean;
  /** The blocks that an adopted volume keeps for itself. They count as in use, though no file has them. */
  hiddenRuns?: readonly Run[];
}

export class Examination {
  /** The device after the journal's replay. If a check finds nothing wrong, also after its tidying. */
  readonly replayed: Overlay;
  /** The same after the repairs. Past the device's end it has room for a journal that the repairs run through. */
  readonly workspace: Overlay;
  readonly findings: Findings;
  /** The last round, which describes the filesystem as repaired. */
  survey: Survey | undefined;
  journalRuns: readonly Run[] = [];
  /** Linux had it mounted when it stopped, or noted an error in its journal. */
  wasLeftByLinux = false;
  /** The check changed what is no damage, such as totals that lag. */
  isTidied = false;
  hasIndirectBlocks = false;
  unsupported: Unsupported | undefined;
  private readonly journaled: ReplayedView;
  /** What was in use before any repair. */
  private referenced: BlockSet | undefined;

  constructor(
    private readonly device: BlockDevice,
    private readonly environment: Environment,
    private readonly options: ExamineOptions = {},
  ) {
    this.findings = options.findings ?? new Findings();
    this.journaled = new ReplayedView(device);
    this.replayed = new Overlay(this.journaled);
    this.workspace = new Overlay(this.replayed, device.blockCount + MIN_JOURNAL_BLOCKS);
  }

  /** The blocks that the journal holds copies of. */
  get journaledBlocks(): number[] {
    return [...(this.journaled.replay?.copies.keys() ?? [])];
  }

  get replayedBlocks(): number {
    return this.journaled.replay?.copies.size ?? 0;
  }

  /** What the tidying and the repairs change, once the journal has been replayed and emptied. */
  get changes(): Map<number, Buffer> {
    const changes = new Map([...this.replayed.changed, ...this.workspace.changed]);
    if (this.journaled.replay) changes.delete(this.journaled.replay.position.area.superblockAt);
    return changes;
  }

  /** Before the replay, blocks that a crash tore look damaged. So what it takes to find the journal is not reported. */
  async replay(): Promise<void> {
    const survey = await this.startSurvey(new Overlay(this.device), new Findings());
    await checkDescriptors(survey);
    const found = await locateJournal(survey);
    if (found && holdsFastCommits(found.superblock))
      this.unsupported = { reason: 'its journal holds fast commits', tuning: '-O ^fast_commit' };
    if (!found) return;
    const mayInfer = !found.hasSuperblock && this.options.wasInUse;
    const inferred = mayInfer ? await inferJournalSuperblock(survey, found.area) : undefined;
    if (!found.hasSuperblock && !inferred) return;
    if (inferred) this.findings.add('unsafe', 'the journal superblock is damaged', 'work it out from the transactions');

    const salvage = (what: string): void => this.findings.add('lossy', what, 'replay what is sound');
    const before = await readSuperblock(this.device);
    const replay = await planReplay(new JournalArea(this.device, found.area.runs), salvage, inferred);
    this.journaled.replay = replay;
    const area = new JournalArea(this.replayed, found.area.runs, replay.position.area.blockCount);
    // Writing it anew drops Linux's choice of features, and its note of an error, which asks for just this check.
    const isRewritten = replay.start !== 0 || found.superblock.errno !== 0 || this.options.isFromLinux;
    if (isRewritten) await writeJournalSuperblock({ ...replay.position, area }, { isActive: false });

    const superblock = await readSuperblock(this.replayed);
    this.wasLeftByLinux = hasFeature(before, 'needs_recovery') || found.superblock.errno !== 0;
    if (!isSuperblockSealed(superblock) || !hasFeature(superblock, 'needs_recovery')) return;
    clearFeature(superblock, 'needs_recovery');
    sealSuperblock(superblock);
    await this.replayed.write(0, superblock.data);
  }

  /** Throws `Damage` if the filesystem is beyond repair. */
  async check(progress: Progress = ignore): Promise<void> {
    const { findings, workspace } = this;
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const before = { findings: findings.all.length, writes: workspace.writes };
      await this.round({ isFirst: round === 0 }, progress);
      if (findings.all.length === 0 && before.writes === 0) return this.keepTidying();
      if (findings.all.length === before.findings && workspace.writes === before.writes) return;
    }
    throw new Damage('the repairs do not settle');
  }

  /**
   * Writes the replay and the repairs. New blocks go first, while nothing points to them, and the DCD log makes each
   * later block atomic. So a crash leaves old structures or new ones, and the next run goes on from there.
   */
  async apply(device: BlockDevice): Promise<void> {
    const { referenced } = this;
    const { replay } = this.journaled;
    const journalSuperblockAt = replay?.position.area.superblockAt;
    const isReferenced = (block: number): boolean => referenced?.overlaps(block, 1) ?? false;
    const stages: [Overlay, (block: number) => boolean][] = [
      [this.replayed, (block) => block !== journalSuperblockAt],
      [this.replayed, (block) => block === journalSuperblockAt],
      [this.workspace, (block) => block < this.device.blockCount && !isReferenced(block)],
      [this.workspace, (block) => block > 0 && block < this.device.blockCount && isReferenced(block)],
      [this.workspace, (block) => block === 0],
    ];
    if (replay) await copyHome(replay, device);
    for (const [{ changed }, isInStage] of stages) {
      for (const block of [...changed.keys()].filter(isInStage).sort((a, b) => a - b))
        await device.write(block, changed.get(block) as Buffer);
      await device.order();
    }
    await device.sync();
  }

  /** What a round changed without a finding is what a mount by Linux would have done too. */
  private async keepTidying(): Promise<void> {
    this.isTidied = this.workspace.changed.size > 0;
    for (const [block, data] of this.workspace.changed) await this.replayed.write(block, data);
    this.workspace.changed.clear();
  }

  private async startSurvey(workspace: Overlay, findings: Findings): Promise<Survey> {
    return new Survey(
      workspace,
      await checkSuperblock(workspace, this.device.blockCount, findings),
      findings,
      this.environment,
    );
  }

  private async round({ isFirst }: { isFirst: boolean }, progress: Progress): Promise<void> {
    const survey = await this.startSurvey(this.workspace, this.findings);
    this.survey = survey;
    const { lostData = new LostData(), hiddenRuns = [], isFromLinux = false } = this.options;
    const doubtedGroups = await checkDescriptors(survey);
    for (const { start, count } of hiddenRuns) survey.claimMetadata(start, count);
    const journal = await checkJournal(survey);
    this.journalRuns = journal?.runs ?? [];
    if (!(await checkReservedInodes(survey))) return;
    await checkOrphanList(survey);
    await new InodeScan(survey, doubtedGroups, isFirst ? lostData : new LostData()).run((done, total) =>
      progress(done * 60, total * 100),
    );
    if (!journal) await makeJournal(survey);
    const isQuiet = this.referenced !== undefined || !isFirst;
    this.referenced ??= survey.claimed;
    this.hasIndirectBlocks ||= survey.hasIndirectBlocks;

    if (survey.mends.length === 0)
      await checkNames(survey, (done, total) => progress(60 * total + 40 * done, 100 * total));
    this.unsupported ??= survey.unsupported;
    if (survey.mends.length === 0) await checkLinkCounts(survey, { isQuiet });
    await checkAllocation(survey, { isQuiet, totalsMayLag: isFromLinux || this.wasLeftByLinux });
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
