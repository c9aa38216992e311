/** Assembles the block stack over a volume's members, and takes it down again in order. */
import createDebug from 'debug';

import { ReadAhead } from '../ahead/read-ahead.js';
import { Damage, ignore, publishIfBug } from '../base/errors.js';
import { Activity } from '../base/idle.js';
import { protections } from '../base/protections.js';
import { Dcd } from '../dcd/dcd.js';
import type { DestagePolicy } from '../dcd/policies.js';
import { type BlockDevice, foreground, slice } from '../device/block-device.js';
import { Gate } from '../device/gate.js';
import { Odsc } from '../odsc/odsc.js';
import { Mirror } from '../tiers/mirror.js';
import { type TierLayout, Tiers } from '../tiers/tiers.js';
import { expectDrives } from './answering.js';
import { type DiscreetMode, discreetModeOf, lazyOptionsOf } from './discreet.js';
import { copyCurrentMirrors, verifyStripes, withCurrentMirrors } from './forced.js';
import type { Machine } from './host.js';
import { type SharedFields, seedOf, tierGeometryOf } from './label.js';
import { Members } from './members.js';
import { Rebuilder } from './rebuilder.js';
import { type Drive, newlyMissing, type Roster, readRoster } from './roster.js';
import { checkUse, hasLostLog, LOG_LOSS, type Use } from './use.js';

const debug = createDebug('dcdfs:volume');

export interface VolumeOptions extends Machine, Use {
  noOdsc?: boolean;
  /** A filesystem has it by default. */
  readsAhead?: boolean;
  destage?: DestagePolicy;
  bypassBlocks?: number;
  /** Mark the volume as damaged before anything else is written. */
  marksDamaged?: boolean;
  /** Is given the volume, open for reading only, before anything is written. It may still refuse. */
  rehearse?: (volume: Volume) => Promise<void>;
  /** Is told what an administrator should know. */
  report?: (message: string) => void;
  /** Is told when background work fails. */
  onFailure?: (error: unknown) => void;
}

export function tierLayoutOf(label: SharedFields): TierLayout | undefined {
  const geometry = tierGeometryOf(label);
  return geometry && { geometry, seed: seedOf(label), log: label.log, map: label.map };
}

/** The log's region: on log devices, mirrored among the drives, or on the one drive. Undefined if it is missing. */
export function logDeviceOf({ shared, list, logSet }: Members, tiers: Tiers | undefined): BlockDevice | undefined {
  if (logSet) return new Mirror(logSet, [0, 1], shared.log);
  if (tiers && !shared.hasLogDevice) return tiers.logMirror;
  const holder = list[shared.hasLogDevice ? shared.driveCount : 0];
  return holder && slice(holder.device, shared.log);
}

export class Volume {
  /** The top of the stack. */
  device!: BlockDevice;
  gate!: Gate;
  /** The stack below the caches, for checks that must reach the real blocks. It is not to be written to. */
  uncached!: BlockDevice;
  tiers: Tiers | undefined;
  dcd: Dcd | undefined;
  readAhead: ReadAhead | undefined;
  odsc: Odsc | undefined;
  rebuilder: Rebuilder | undefined;
  private marking: Promise<void> | undefined;

  private constructor(
    readonly roster: Roster,
    readonly members: Members,
    private readonly options: VolumeOptions,
  ) {}

  static async open(drives: readonly Drive[], options: VolumeOptions): Promise<Volume> {
    const { readOnly, forceAssemble, salvage, report } = options;
    const acceptsShort = readOnly && (options.acceptsShort || !salvage);
    const roster = await readRoster(drives, { trustsBackup: salvage !== undefined, acceptsShort, forceAssemble });
    checkUse(roster, options);
    for (const note of roster.notes ?? []) report?.(note);
    await Volume.rehearse(roster, options);
    const volume = await Volume.start(roster, options);
    if (hasLostLog(roster)) (salvage ?? report)?.(`the log device is missing: ${LOG_LOSS}`, []);
    else if (roster.absence && !salvage) report?.(`${roster.absence}; run dcdfs replace`);
    debug('opened session %d', volume.label.session);
    return volume;
  }

  /** Opening for writing puts missing members out of date. So it is tried in memory first, lest that be for nothing. */
  private static async rehearse(roster: Roster, options: VolumeOptions): Promise<void> {
    const isForced = Boolean(roster.forced?.length);
    const risksMembers = !options.readOnly && newlyMissing(roster).length > 0 && protections.isOn('rehearse');
    if (!isForced && !risksMembers && !options.rehearse) return;
    const salvage = options.salvage && ignore;
    const quietly = {
      readOnly: true,
      noOdsc: true,
      readsAhead: false,
      salvage,
      report: undefined,
      onFailure: undefined,
    };
    const rehearsal = await Volume.start(roster, { ...options, ...quietly });
    try {
      if (isForced) options.report?.(await verifyStripes(rehearsal.tiers));
      await options.rehearse?.(rehearsal);
    } finally {
      await rehearsal.close();
    }
  }

  private static async start(found: Roster, options: VolumeOptions): Promise<Volume> {
    // `Members` keeps this copy up to date.
    const roster = options.readOnly ? withCurrentMirrors(found) : { ...found, members: [...found.members] };
    const members = new Members(roster, { ...options, usesCce: options.discreet !== undefined });
    const volume = new Volume(roster, members, options);
    try {
      if (!options.readOnly) {
        await copyCurrentMirrors(roster, members);
        await members.claim(options.host, { marksDamaged: options.marksDamaged || hasLostLog(found) });
      }
      await volume.assemble();
      return volume;
    } catch (error) {
      volume.noteFailure(error);
      await volume.abandon();
      throw error;
    }
  }

  static async with<T>(
    drives: readonly Drive[],
    options: VolumeOptions,
    work: (volume: Volume) => Promise<T>,
  ): Promise<T> {
    const volume = await Volume.open(drives, options);
    try {
      return await work(volume);
    } catch (error) {
      volume.noteFailure(error);
      throw error;
    } finally {
      await volume.close();
    }
  }

  get environment(): Machine['environment'] {
    return this.options.environment;
  }

  get label(): SharedFields {
    return this.members.shared;
  }

  get discreetMode(): DiscreetMode {
    return discreetModeOf(this.members.present, {
      ...this.options,
      noDcd: this.options.noDcd || this.members.lacksLog,
    });
  }

  /** Marks the volume after damage, so that it is not written again before a full check. */
  noteFailure(error: unknown): void {
    publishIfBug(error);
    if (error instanceof Damage && !this.options.readOnly)
      this.marking ??= this.members.update({ needsCheck: true }).catch(ignore);
  }

  /** Returns once everything is durable. */
  async close(): Promise<void> {
    try {
      await this.rebuilder?.stop();
      await this.readAhead?.stop();
      await this.odsc?.close();
      if (this.options.readOnly) return;
      const { hasLogDevice } = this.label;
      if (hasLogDevice && protections.isOn('empty-log-device')) await this.dcd?.drain();
      await (this.dcd ? this.dcd.close() : this.device.sync());
      await this.tiers?.close();
      const holdsBlocks = this.label.hasLostBlocks || Boolean(this.dcd?.stats.pendingBlocks);
      await this.members.release({ isLogEmpty: hasLogDevice && !holdsBlocks });
    } finally {
      await this.abandon();
    }
  }

  /** Stops all work, and leaves the volume as a crash would. */
  async abandon(): Promise<void> {
    await this.rebuilder?.stop();
    await this.readAhead?.stop();
    await this.odsc?.abandon();
    await this.dcd?.abandon();
    await this.tiers?.abandon();
    await this.members.drained();
  }

  private async assemble(): Promise<void> {
    const { options, members, label } = this;
    const { readOnly, discreet } = options;
    const activity = new Activity(options.environment.clock);
    const onFailure = (error: unknown): void => {
      this.noteFailure(error);
      options.onFailure?.(error);
    };
    const common = { seed: seedOf(label), activity, readOnly, onFailure };

    const layout = tierLayoutOf(label);
    const tierOptions = { ...common, defersHashes: options.noDcd };
    this.tiers = layout && members.set && (await Tiers.open(members.set, layout, tierOptions));
    const home = this.tiers ?? slice(members.present[0].device, label.data);

    const syncIsCostly = members.present.some(({ cce }) => cce);
    const dcdOptions = {
      ...common,
      policy: options.destage,
      bypassBlocks: options.bypassBlocks,
      strict: discreet === 'strict',
      syncIsCostly,
      lazy: this.discreetMode === 'lazy' ? lazyOptionsOf(members, layout?.geometry.logDrives, options) : undefined,
      salvage: options.salvage,
      report: options.report,
      confirmLoss: expectDrives(members, readOnly ? 'some' : 'every'),
      recordLosses: async (holds: { hasLostBlocks: boolean }): Promise<void> => {
        if (holds.hasLostBlocks !== members.shared.hasLostBlocks) await members.update(holds);
      },
    };
    const logDevice = logDeviceOf(members, this.tiers);
    this.dcd = logDevice && (await Dcd.open(logDevice, home, dcdOptions));
    if (options.noDcd && !readOnly) await this.dcd?.drain();
    if (options.noDcd && members.shared.hasLostBlocks) {
      options.report?.('the DCD log stays in use until the files that it has lost are restored or deleted');
    } else if (this.dcd && options.noDcd && !readOnly) {
      await this.dcd.close();
      this.dcd = undefined;
    }

    if (options.readsAhead) this.readAhead = new ReadAhead(this.dcd ?? home, activity);
    const below = this.readAhead ?? this.dcd ?? home;
    const before = this.roster.shared;
    const endedCleanly = !before.isInUse || !protections.isOn('odsc-clean-unmount');
    const sessions = { session: label.session, trustedSession: endedCleanly ? before.session : undefined };
    if (!options.noOdsc)
      this.odsc = await Odsc.open(below, slice(members.present[0].device, label.odsc), { ...common, ...sessions });
    this.uncached = this.dcd ?? home;
    this.gate = new Gate(foreground(this.odsc ?? below, activity));
    this.device = this.gate;
    if (this.tiers && !readOnly)
      this.rebuilder = new Rebuilder(members, this.tiers, options.environment, options.report ?? ignore);
  }
}
