/**
 * The members of an open volume, and the labels that they carry.
 *
 * Labels of members that are in service are never more than one generation apart, whatever fails. So once too many
 * have failed, no label is written any more, and the volume opens again as soon as they are back.
 */
import { Mutex } from 'async-mutex';
import { all } from '../base/async.js';
import { range } from '../base/blocks.js';
import { randomU32 } from '../base/environment.js';
import { invariant, messageOf } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { type BlockDevice, mustEvict } from '../device/block-device.js';
import { DriveSet } from '../tiers/drive-set.js';
import type { Host } from './host.js';
import {
  encodeLabel,
  hasSpareLabel,
  logMembersOf,
  memberName,
  NO_MEMBER,
  type OwnFields,
  type SharedFields,
  SPARE_LABEL_BLOCK,
  toleranceOf,
} from './label.js';
import { nextStint } from './lineage.js';
import { type Member, type MemberOptions, stackMember, statsOf } from './member.js';
import type { Roster } from './roster.js';

type Changes = Partial<SharedFields> | (() => Partial<SharedFields>);

export class Members {
  shared: SharedFields;
  /** By member number. A member that is missing or has failed is undefined. */
  readonly list: (Member | undefined)[];
  /** For a volume of several drives. */
  readonly set: DriveSet | undefined;
  /** For a volume of two log devices, if one of them is there. */
  readonly logSet: DriveSet | undefined;
  private readonly everUsed: Member[] = [];
  private readonly labelling = new Mutex();
  private labelFailure: unknown;

  constructor(
    private readonly roster: Roster,
    private readonly options: MemberOptions,
  ) {
    const { shared } = roster;
    this.shared = shared;
    this.list = roster.members.map((found) => found && this.stack(found, found.label));
    const devices = this.list.map((member) => member?.device);
    const logDevices = devices.splice(shared.driveCount);
    const heals = !options.readOnly;
    if (shared.raid > 0) {
      this.set = new DriveSet(devices, {
        tolerance: options.dropsNone ? 0 : toleranceOf(shared),
        heals,
        trailing: roster.trailing,
        rebuilding: devices[shared.rebuilding] && shared.rebuilding,
        log: shared.hasLogDevice ? undefined : shared.log,
        recordDrop: (drive, cause) => this.recordDrop(drive, cause),
      });
    }
    if (shared.hasSecondLogDevice && logDevices.some(Boolean)) {
      const recordDrop = (index: number, cause: unknown) => this.recordDrop(shared.driveCount + index, cause);
      const trailing = roster.trailing?.map((member) => member - shared.driveCount);
      this.logSet = new DriveSet(logDevices, { tolerance: options.dropsNone ? 0 : 1, heals, trailing, recordDrop });
    }
  }

  get present(): Member[] {
    return this.list.filter((member) => member !== undefined);
  }

  get missing(): number[] {
    return range(this.list.length).filter((member) => !this.list[member]);
  }

  get lacksLog(): boolean {
    return this.shared.hasLogDevice && logMembersOf(this.shared).every((member) => !this.list[member]);
  }

  get stats() {
    return statsOf(this.everUsed);
  }

  /** Starts a session. From here on the missing members are out of date, and what the ODSC saved is not trusted. */
  async claim(host: Host, { marksDamaged = false } = {}): Promise<void> {
    await this.level();
    await this.beginStint(() => ({
      ...host,
      isInUse: true,
      isLogEmpty: false,
      // What the log had lost is forgotten with it.
      hasLostBlocks: this.shared.hasLostBlocks && !this.lacksLog,
      needsCheck: this.shared.needsCheck || marksDamaged,
      session: this.shared.session + 1,
      ...this.without(this.missing),
    }));
  }

  /** Finishes an update that a crash cut short. Two of those in a row would make a sound member look out of date. */
  async level(): Promise<void> {
    const { generation, token } = this.shared;
    const labels = this.roster.members.flatMap((found) => found?.label ?? []);
    const isLevel = labels.every((label) => label.generation === generation && label.token === token);
    if (!isLevel || this.roster.forced?.length) await this.writeLabels(this.present);
  }

  async release({ isLogEmpty = false } = {}): Promise<void> {
    // The extra generation makes a copy of one member, taken while the volume was open, show as out of date.
    if (this.list.length > 1) await this.update({});
    await this.update({ isInUse: false, isLogEmpty });
  }

  /** Returns once the change is durable on every member. */
  update(changes: Changes): Promise<void> {
    return this.labelling.runExclusive(() => this.advance(changes));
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
    const member = this.stack({ name, device }, own);
    this.list[own.member] = member;
    this.roster.members[own.member] = { name, device, isMarked: true, label: { ...this.shared, ...own } };
    return member;
  }

  /** Lets the successor in a member's bay take over. It is labelled first, so that a crash leaves one of the two in service. */
  switchOver(member: Member, name: string): Promise<void> {
    const { bay, own } = member;
    invariant(bay && this.list[own.member] === member, 'only a member in service is swapped');
    return this.labelling.runExclusive(async () => {
      bay.switchOver();
      member.name = name;
      own.memberBlocks = bay.blockCount;
      this.change(this.withNewId(own.member));
      this.roster.members[own.member] = { name, device: bay.drive, isMarked: true, label: { ...this.shared, ...own } };
      if (protections.isOn('label-successor-first')) await this.writeLabels([member]);
      await this.writeLabels(this.present);
    });
  }

  withNewId(member: number): Pick<SharedFields, 'memberIds'> {
    return { memberIds: this.shared.memberIds.with(member, this.randomMark()) };
  }

  /** Takes the log devices out of the volume. `changes` must give the log its new place. */
  dismissLogDevices(changes: Pick<SharedFields, 'log' | 'odsc'>): Promise<void> {
    return this.update(() => {
      const { memberIds } = this.without(logMembersOf(this.shared));
      this.list.length = this.shared.driveCount;
      const logDeviceFlushzone = { start: 0, count: 0 };
      return { ...changes, memberIds, hasLogDevice: false, hasSecondLogDevice: false, logDeviceFlushzone };
    });
  }

  /** Waits until no request is under way, so that the drives can be closed. */
  async drained(): Promise<void> {
    await this.labelling.waitForUnlock();
    for (const { queue } of this.everUsed) await queue?.drained();
  }

  private stack(drive: { name: string; device: BlockDevice }, own: OwnFields): Member {
    const member = stackMember(drive, own, this.shared, this.options);
    this.everUsed.push(member);
    return member;
  }

  /** Never 0, which stands for none. */
  private randomMark(): number {
    return randomU32(this.options.environment) || 1;
  }

  private without(members: number[]): Pick<SharedFields, 'outOfDate' | 'rebuilding' | 'memberIds'> {
    const { outOfDate, rebuilding, memberIds, driveCount } = this.shared;
    const drives = members.filter((member) => member < driveCount);
    return {
      outOfDate: drives.reduce((bits, drive) => bits | (1 << drive), outOfDate),
      rebuilding: drives.includes(rebuilding) ? NO_MEMBER : rebuilding,
      memberIds: memberIds.map((id, member) => (member >= driveCount && members.includes(member) ? 0 : id)),
    };
  }

  /**
   * The first update only announces the token. It shows whether enough members still take writes before any is called
   * out of date, and it puts every earlier copy of a member two generations behind before any data is written.
   */
  private beginStint(changes: Changes): Promise<void> {
    return this.labelling.runExclusive(async () => {
      if (this.list.length > 1 && protections.isOn('announce-stint'))
        await this.advance(nextStint(this.shared, this.randomMark()));
      await this.advance(changes);
    });
  }

  private change(changes: Partial<SharedFields>): void {
    this.shared = { ...this.shared, ...changes, generation: this.shared.generation + 1 };
  }

  private async advance(changes: Changes): Promise<void> {
    const failure = this.labelFailure ?? this.set?.failure ?? this.logSet?.failure;
    if (failure && protections.isOn('no-labels-after-failure')) throw failure;
    this.change(typeof changes === 'function' ? changes() : changes);
    await this.writeLabels(this.present);
  }

  private async writeLabels(members: Member[]): Promise<void> {
    try {
      await all(members.map((member) => this.writeLabel(member).catch((error) => this.dropOrThrow(member, error))));
    } catch (error) {
      this.labelFailure = error;
      throw error;
    }
  }

  private async writeLabel({ device, own }: Member): Promise<void> {
    const block = encodeLabel({ ...this.shared, ...own });
    await device.write(0, block);
    if (hasSpareLabel(this.shared, own.member)) await device.write(SPARE_LABEL_BLOCK, block);
    await device.write(own.memberBlocks - 1, block);
    await device.sync(mustEvict('label-evicts'));
  }

  private dropOrThrow(member: Member, error: unknown): void {
    const number = member.own.member;
    const { driveCount } = this.shared;
    const [set, index] = number < driveCount ? [this.set, number] : [this.logSet, number - driveCount];
    if (!set) throw error;
    if (this.list[number] === member) set.drop(index, error);
  }

  private async recordDrop(member: number, cause: unknown): Promise<void> {
    const failed = `${memberName(this.shared, member)} (${this.list[member]?.name}) has failed`;
    this.list[member] = undefined;
    this.roster.members[member] = undefined;
    if (protections.isOn('record-drop')) await this.beginStint(() => this.without([member]));
    this.options.report?.(`${failed} and is dropped: ${messageOf(cause)}; run dcdfs replace`);
  }
}
