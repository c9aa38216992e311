/** The members of an open volume: each one's write queue and CCE, and the labels that they carry. */

import { Mutex } from 'async-mutex';
import { all } from '../base/async.js';
import { BLOCKS_PER_MIB, clamp, range, sum } from '../base/blocks.js';
import type { Environment } from '../base/environment.js';
import { messageOf, Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { Cce } from '../cce/cce.js';
import { type BlockDevice, mustEvict } from '../device/block-device.js';
import { Overlay } from '../device/overlay.js';
import { WriteQueue } from '../device/write-queue.js';
import { DriveSet } from '../tiers/drive-set.js';
import type { Host } from './host.js';
import { encodeLabel, flushzoneOf, NO_MEMBER, type OwnFields, type SharedFields } from './label.js';
import { memberName, type Roster, toleranceOf } from './roster.js';

export interface MemberOptions {
  environment: Environment;
  readOnly?: boolean;
  /** Take a CCE for every flush, on each member that has a flush workload. */
  usesCce: boolean;
  report?: (message: string) => void;
}

export interface Member {
  name: string;
  own: OwnFields;
  /** Its `sync()` is as real as the options make it. */
  device: BlockDevice;
  queue?: WriteQueue;
  cce?: Cce;
}

export class Members {
  shared: SharedFields;
  /** By member number. A member that is missing or has failed is undefined. */
  readonly list: (Member | undefined)[];
  /** For a volume of several drives. */
  readonly set: DriveSet | undefined;
  private readonly everUsed: Member[] = [];
  private readonly turn = new Mutex();

  constructor(
    private readonly roster: Roster,
    private readonly options: MemberOptions,
  ) {
    const { shared } = roster;
    this.shared = shared;
    this.list = roster.members.map((found) => found && this.stack(found.name, found.device, found.label));
    if (shared.raid === 0) return;
    const devices = this.list.slice(0, shared.driveCount).map((member) => member?.device);
    this.set = new DriveSet(devices, {
      tolerance: toleranceOf(shared),
      heals: !options.readOnly,
      rebuilding: devices[shared.rebuilding] && shared.rebuilding,
      log: shared.hasLogDevice ? undefined : shared.log,
      recordDrop: (drive, cause) => this.recordDrop(drive, cause),
    });
  }

  get present(): Member[] {
    return this.list.filter((member) => member !== undefined);
  }

  get stats() {
    const total = <T>(pick: (member: Member) => T | undefined, value: (stats: T) => number): number =>
      sum(this.everUsed.map(pick).map((stats) => (stats ? value(stats) : 0)));
    const ofQueues = (key: keyof WriteQueue['stats']): number =>
      total(
        ({ queue }) => queue?.stats,
        (stats) => stats[key],
      );
    const ofCces = (key: keyof Cce['stats']): number =>
      total(
        ({ cce }) => cce?.stats,
        (stats) => stats[key],
      );
    return {
      drives: {
        readBytes: ofQueues('readBytes'),
        writtenBytes: ofQueues('writtenBytes'),
        flushes: ofQueues('flushes'),
      },
      cce: {
        count: ofCces('count'),
        totalMs: ofCces('totalMs'),
        flushzoneBlocks: ofCces('flushzoneBlocks'),
        creditedBlocks: ofCces('creditedBlocks'),
      },
    };
  }

  /** Refuses a volume that another host may have open. */
  checkHost(host: Host): void {
    const { isInUse, hostName, machineId } = this.shared;
    if (!isInUse || (hostName === host.hostName && machineId === host.machineId)) return;
    const other = hostName === host.hostName ? `another host that is also named '${hostName}'` : `host '${hostName}'`;
    throw new Refusal(
      `${this.present[0].name} is in use by ${other}; unmount it there, or if that host is down, mount with -o takeover`,
    );
  }

  /** Starts a session. From here on the missing drives are out of date, and what the ODSC saved is not trusted. */
  async claim(host: Host, marksDamaged = false): Promise<void> {
    const { shared, list } = this;
    await this.level();
    const missing = range(shared.driveCount).filter((drive) => !list[drive]);
    const needsCheck = shared.needsCheck || marksDamaged;
    await this.update({
      ...host,
      isInUse: true,
      needsCheck,
      session: shared.session + 1,
      ...this.withoutDrives(missing),
    });
  }

  /** Finishes an update that a crash cut short. Two of those in a row would make a sound member look out of date. */
  async level(): Promise<void> {
    if (this.roster.members.some((found) => found && found.label.generation < this.shared.generation))
      await this.writeLabels();
  }

  async release(): Promise<void> {
    // The extra generation makes a copy of one member, taken while the volume was open, show as out of date.
    if (this.list.length > 1) await this.update({});
    await this.update({ isInUse: false });
  }

  /** Returns once the change is durable on every member. */
  update(changes: Partial<SharedFields> | (() => Partial<SharedFields>)): Promise<void> {
    return this.turn.runExclusive(() => {
      this.shared = {
        ...this.shared,
        ...(typeof changes === 'function' ? changes() : changes),
        generation: this.shared.generation + 1,
      };
      return this.writeLabels();
    });
  }

  /** Moves the backup labels to the ends of drives that have grown. Each is in place before its first label says so. */
  async extend(): Promise<void> {
    const grown = this.present.filter(({ device, own }) => device.blockCount > own.memberBlocks);
    for (const { device, own } of grown) {
      const memberBlocks = device.blockCount;
      const backup = encodeLabel({ ...this.shared, ...own, memberBlocks });
      if (protections.isOn('backup-label-first')) await device.write(memberBlocks - 1, backup);
      await device.sync();
      own.memberBlocks = memberBlocks;
    }
    await this.update({});
  }

  /** Puts a new drive in a missing one's place. It gets its label with the next update. */
  enrol(name: string, device: BlockDevice, own: OwnFields): Member {
    const member = this.stack(name, device, own);
    this.list[own.member] = member;
    return member;
  }

  /** Waits until no request is under way, so that the drives can be closed. */
  async drained(): Promise<void> {
    await this.turn.waitForUnlock();
    for (const { queue } of this.everUsed) await queue?.drained();
  }

  private stack(name: string, drive: BlockDevice, { member: number, memberBlocks, workload }: OwnFields): Member {
    const { readOnly, usesCce, environment } = this.options;
    const own = { member: number, memberBlocks, workload };
    if (readOnly) return { name, own, device: new Overlay(drive) };
    const ringBlocks = clamp(
      Math.min(drive.blockCount >>> 6, (16 * BLOCKS_PER_MIB) / this.shared.driveCount),
      64,
      8 * BLOCKS_PER_MIB,
    );
    const queue = new WriteQueue(drive, Math.floor(ringBlocks));
    const cce =
      usesCce && workload.count > 0
        ? new Cce(queue, flushzoneOf(this.shared, number), workload, environment)
        : undefined;
    const member = { name, own, device: cce ?? queue, queue, cce };
    this.everUsed.push(member);
    return member;
  }

  private withoutDrives(drives: number[]): Pick<SharedFields, 'outOfDate' | 'rebuilding'> {
    const { outOfDate, rebuilding } = this.shared;
    return {
      outOfDate: drives.reduce((bits, drive) => bits | (1 << drive), outOfDate),
      rebuilding: drives.includes(rebuilding) ? NO_MEMBER : rebuilding,
    };
  }

  private async writeLabels(): Promise<void> {
    const write = async (member: Member): Promise<void> => {
      const { device, own } = member;
      const block = encodeLabel({ ...this.shared, ...own });
      try {
        await device.write(0, block);
        await device.write(own.memberBlocks - 1, block);
        await device.sync(mustEvict('label-evicts'));
      } catch (error) {
        if (!this.set || own.member === this.shared.driveCount) throw error;
        if (this.list[own.member] === member) this.set.drop(own.member, error);
      }
    };
    await all(this.present.map(write));
  }

  private recordDrop(drive: number, cause: unknown): Promise<void> {
    const name = this.list[drive]?.name;
    this.list[drive] = undefined;
    this.options.report?.(
      `${memberName(this.shared, drive)} (${name}) has failed and is dropped: ${messageOf(cause)}; run dcdfs replace`,
    );
    return this.update(() => this.withoutDrives([drive]));
  }
}
