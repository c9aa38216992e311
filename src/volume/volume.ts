/** Assembles the block stack over a volume's members, and takes it down again in order. */
import createDebug from 'debug';

import { ReadAhead } from '../ahead/read-ahead.js';
import { Damage, ignore, publishIfBug, Refusal } from '../base/errors.js';
import { Activity } from '../base/idle.js';
import { protections } from '../base/protections.js';
import { Dcd } from '../dcd/dcd.js';
import type { DestagePolicy } from '../dcd/policies.js';
import type { Salvage } from '../dcd/recovery.js';
import { type BlockDevice, foreground, slice } from '../device/block-device.js';
import { Odsc } from '../odsc/odsc.js';
import { type TierLayout, Tiers } from '../tiers/tiers.js';
import { type DiscreetMode, type DiscreetOptions, discreetModeOf, lazyOptionsOf, needsWorkload } from './discreet.js';
import type { Machine } from './host.js';
import { type SharedFields, seedOf, tierGeometryOf } from './label.js';
import { type Member, Members } from './members.js';
import { Rebuilder } from './rebuilder.js';
import { type Drive, type Roster, readRoster } from './roster.js';

const debug = createDebug('dcdfs:volume');

export interface VolumeOptions extends Machine, DiscreetOptions {
  readOnly?: boolean;
  noOdsc?: boolean;
  /** A filesystem has it by default. */
  readsAhead?: boolean;
  destage?: DestagePolicy;
  bypassBlocks?: number;
  /** `ifKnown` accepts only the absence of a drive that is out of date already. */
  degraded?: boolean | 'ifKnown';
  takeover?: boolean;
  /** Refuse a volume of the other kind. */
  expects?: 'filesystem' | 'raw';
  /** For fsck and export: carry on past damage, and open a volume that is marked as damaged. */
  salvage?: Salvage;
  /** Mark the volume as damaged before anything else is written. */
  marksDamaged?: boolean;
  /** Is told what an administrator should know. */
  report?: (message: string) => void;
  /** Is told when background work fails. */
  onFailure?: (error: unknown) => void;
}

export function tierLayoutOf(label: SharedFields): TierLayout | undefined {
  const geometry = tierGeometryOf(label);
  return geometry && { geometry, seed: seedOf(label), log: label.log, map: label.map };
}

/** The log's region: on the log device, mirrored among the drives, or on the one drive. */
export function logDeviceOf(members: Members, tiers: Tiers | undefined): BlockDevice {
  const { shared, list } = members;
  if (tiers && !shared.hasLogDevice) return tiers.logMirror;
  return slice((list.at(-1) as Member).device, shared.log);
}

function checkUse({ shared, members, absence }: Roster, options: VolumeOptions): void {
  const present = members.filter((member) => member !== undefined);
  const { name } = present[0];
  if (options.expects === 'raw' && !shared.isRaw)
    throw new Refusal(`${name} holds a dcdfs filesystem; use dcdfs mount`);
  if (options.expects === 'filesystem' && shared.isRaw)
    throw new Refusal(`${name} is a raw volume, without a dcdfs filesystem; use dcdfs disk`);
  const isKnown = members.every((member, number) => member || shared.outOfDate & (1 << number));
  if (absence && !(options.degraded === 'ifKnown' ? isKnown : options.degraded)) {
    throw new Refusal(`${absence}; list every member, or go on without it by mounting with -o degraded`);
  }
  if (options.readOnly) return;
  if (shared.needsCheck && !options.salvage) {
    throw new Refusal(
      `${name} is marked as damaged; repair it with ${shared.isRaw ? 'dcdfs device-check --repair' : 'fsck.dcdfs -y'}, or mount it with -o ro`,
    );
  }
  const unset = present.find(({ label }) => label.workload.count === 0);
  if (unset && needsWorkload(options)) {
    throw new Refusal(
      `discreet mode needs a flush workload, and ${unset.name} has none; measure one with 'dcdfs fingerprint --apply VOLUME', or set one with 'dcdfs tune --flush COUNTxSIZE VOLUME'`,
    );
  }
}

export class Volume {
  /** The top of the stack. */
  device!: BlockDevice;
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
    const roster = await readRoster(drives, options.salvage !== undefined);
    checkUse(roster, options);
    const members = new Members(roster, { ...options, usesCce: options.discreet !== undefined });
    if (!options.takeover) members.checkHost(options.host);
    const volume = new Volume(roster, members, options);
    try {
      if (!options.readOnly) await members.claim(options.host, options.marksDamaged);
      await volume.assemble();
    } catch (error) {
      volume.noteFailure(error);
      await volume.abandon();
      throw error;
    }
    if (roster.absence && !options.salvage) options.report?.(`${roster.absence}; run dcdfs replace`);
    debug('opened session %d', members.shared.session);
    return volume;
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

  get label(): SharedFields {
    return this.members.shared;
  }

  get discreetMode(): DiscreetMode {
    return discreetModeOf(this.members.present, this.options);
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
      await (this.dcd ? this.dcd.close() : this.device.sync());
      await this.tiers?.close();
      await this.members.release();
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
    };
    this.dcd = await Dcd.open(logDeviceOf(members, this.tiers), home, dcdOptions);
    if (options.noDcd && !readOnly) {
      await this.dcd.drain();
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
    this.device = foreground(this.odsc ?? below, activity);
    if (this.tiers && !readOnly)
      this.rebuilder = new Rebuilder(members, this.tiers, options.environment, options.report ?? ignore);
  }
}
