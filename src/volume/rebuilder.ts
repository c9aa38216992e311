/** Takes a new drive into a volume, and keeps the rebuild's progress in the labels so that it survives a crash. */
import { type Environment, randomU32 } from '../base/environment.js';
import { ignore, messageOf, Refusal } from '../base/errors.js';
import { formatBlocks, type Progress, plural } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { rebuild } from '../tiers/rebuild.js';
import type { Tiers } from '../tiers/tiers.js';
import { memberName, NO_MEMBER, regionsOf } from './label.js';
import type { Members } from './members.js';

export class Rebuilder {
  private running: Promise<void> | undefined;
  private isCancelled = false;
  private progress: Progress = ignore;

  constructor(
    private readonly members: Members,
    private readonly tiers: Tiers,
    private readonly environment: Environment,
    private readonly report: (message: string) => void,
  ) {}

  get isUnderWay(): boolean {
    return this.tiers.set.rebuilding !== undefined;
  }

  /** The member that a new drive of this size would become. */
  placeFor(name: string, blockCount: number): number {
    const { shared } = this.members;
    if (this.isUnderWay)
      throw new Refusal(`${memberName(shared, shared.rebuilding)} is still being rebuilt; wait for that to finish`);
    const [member] = this.tiers.set.outOfService;
    if (member === undefined) throw new Refusal('no drive is missing; to swap a working one, leave it out of VOLUME');
    if (blockCount < this.neededBlocks) {
      throw new Refusal(
        `${name} has ${formatBlocks(blockCount)}, and this volume's drives need ${formatBlocks(this.neededBlocks)}`,
      );
    }
    return member;
  }

  get neededBlocks(): number {
    return 1 + Math.max(...regionsOf(this.members.shared, 0).map(({ start, count }) => start + count));
  }

  async enrol(name: string, device: BlockDevice): Promise<void> {
    const { members, tiers } = this;
    const member = this.placeFor(name, device.blockCount);
    // A new drive's cache is unknown, so it starts with the heaviest workload that the others have.
    const [workload] = members.present
      .map(({ own }) => own.workload)
      .sort((a, b) => b.count * b.blocksEach - a.count * a.blocksEach);
    await tiers.frozen(() =>
      members.update(() => {
        tiers.set.startRebuilding(
          member,
          members.enrol(name, device, { member, memberBlocks: device.blockCount, workload }).device,
        );
        const { outOfDate, memberIds } = members.shared;
        return {
          outOfDate: outOfDate & ~(1 << member),
          memberIds: memberIds.with(member, randomU32(this.environment)),
          rebuilding: member,
          rebuiltStripes: 0,
        };
      }),
    );
  }

  /** Goes on with the rebuild, or joins it if it is running. */
  finish(progress: Progress = ignore): Promise<void> {
    this.progress = progress;
    this.running ??= this.run().finally(() => {
      this.running = undefined;
    });
    return this.running;
  }

  resumeInBackground(): void {
    if (this.isUnderWay)
      this.finish().catch((error) => this.isCancelled || this.report(`the rebuild has failed: ${messageOf(error)}`));
  }

  async stop(): Promise<void> {
    this.isCancelled = true;
    await this.running?.catch(ignore);
  }

  private async run(): Promise<void> {
    const { members, tiers } = this;
    const drive = tiers.set.rebuilding;
    if (drive === undefined) return;
    let lostStripes = 0;
    const isDone = await rebuild(tiers, drive, {
      fromStripe: members.shared.rebuiltStripes,
      isCancelled: () => this.isCancelled,
      lost: () => {
        lostStripes++;
      },
      reached: async (rebuiltStripes) => {
        await members.update({ rebuiltStripes });
        this.progress(rebuiltStripes, tiers.geometry.logicalStripes);
      },
    });
    if (!isDone) throw new Refusal('the volume was closed; the rebuild goes on when it is next mounted');
    await members.update({ rebuilding: NO_MEMBER, rebuiltStripes: 0 });
    tiers.set.rebuilding = undefined;
    this.report(`${memberName(members.shared, drive)} is rebuilt`);
    if (lostStripes > 0)
      this.report(
        `${plural(lostStripes, 'stripe')} had bad blocks on the other drives; dcdfs device-check names any files that are hit`,
      );
  }
}
