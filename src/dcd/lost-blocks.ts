/**
 * What becomes of a logged block that cannot be read. If it has been home already, it is taken from there. Otherwise it
 * is lost, and its home holds something older, which must never be shown. So when its slot is wanted back, the map
 * keeps its number, and anchors list it, until it is written again or discarded.
 */
import { BLOCK_BYTES, blockAt, keysWithin, type Run, range, runsOf } from '../base/blocks.js';
import { blockHash } from '../base/crc.js';
import { Damage } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { plural } from '../base/text.js';
import type { BlockDevice } from '../device/block-device.js';
import { type ConfirmLoss, confirmLossOn, lostBlock, readOrConfirmLoss, tryRead } from '../device/salvage.js';
import { withScratch } from '../os/memory.js';
import { lostEntryRoom, mismatches, RECORD_MAGIC, startsWithMagic } from './format.js';
import { type LoggedBlock, type LogMap, SlotState } from './log-map.js';
import type { Salvage } from './recovery.js';

export interface LossOptions {
  confirmLoss?: ConfirmLoss;
  /** Must record durably whether anchors may list lost blocks, which format 1 would misread. */
  recordLosses?: (holds: { hasLostBlocks: boolean }) => Promise<void>;
  /** Is told what an administrator should know. */
  report?: (message: string) => void;
}

export class LostBlocks {
  private readonly confirmLoss: ConfirmLoss;
  private reportedCount = 0;

  constructor(
    private readonly device: BlockDevice,
    private readonly map: LogMap,
    private readonly home?: BlockDevice,
    private readonly options: LossOptions = {},
  ) {
    this.confirmLoss = options.confirmLoss ?? confirmLossOn(device, "the log's drive");
  }

  expectNoneIn(run: Run): void {
    const [block] = keysWithin(this.map.lost, run);
    if (block !== undefined) throw lostInLog(block);
  }

  /** Reads consecutive pending slots as they are stored, and checks them. */
  async read(slots: Run, into: Buffer): Promise<void> {
    const [lost] = await this.readWhatIsLeft(slots, into);
    if (lost) throw lostInLog(lost.homeBlock);
  }

  /** Frees the slot of a block that is lost, if it is still the current one. */
  async giveUp(slot: number): Promise<void> {
    const { map } = this;
    await this.confirmLoss();
    if (map.state[slot] !== SlotState.Pending) return;
    if (!this.hasRoom) throw new Damage('the DCD log has lost more blocks than it can list');
    map.forget(slot);
    if (protections.isOn('lost-blocks-stay-lost')) map.lost.add(map.homeBlock[slot]);
  }

  /** Reads every pending block, and tells `salvage` of those that are lost. */
  async survey(salvage: Salvage, { givesUp }: { givesUp: boolean }): Promise<void> {
    const { map } = this;
    const lost: Slot[] = [];
    for (const run of map.pendingSegments().flatMap((segment) => runsOf(map.slotsIn(segment, SlotState.Pending))))
      lost.push(...(await withScratch(run.count * BLOCK_BYTES, (into) => this.readWhatIsLeft(run, into))));
    if (lost.length === 0) return;
    const homeBlocks = lost.map(({ homeBlock }) => homeBlock);
    salvage(`the DCD log has lost its copies of ${plural(lost.length, 'block')}`, homeBlocks);
    for (const { slot } of givesUp ? lost : []) {
      if (this.hasRoom) await this.giveUp(slot);
      else map.forget(slot);
    }
  }

  /** Runs `write`, which makes durable an anchor that lists `count` lost blocks. */
  async whileAnchoring(count: number, write: () => Promise<void>): Promise<void> {
    const { recordLosses, report } = this.options;
    if (count > 0) await recordLosses?.({ hasLostBlocks: true });
    await write();
    if (count === 0) await recordLosses?.({ hasLostBlocks: false });
    if (count > this.reportedCount)
      report?.(`the DCD log has lost ${plural(count, 'block')}; dcdfs device-check names the files`);
    this.reportedCount = count;
  }

  private get hasRoom(): boolean {
    return this.map.lost.size < lostEntryRoom(this.map.geometry);
  }

  private async readWhatIsLeft({ start, count }: Run, into: Buffer): Promise<Slot[]> {
    const { map } = this;
    const wanted = range(count).map((index) => slotIn(map, start + index));
    const hashes = wanted.map(({ value }) => value);
    let isVerified = false;
    const accept = (data: Buffer): boolean => {
      const isGood = mismatches(data, hashes).length === 0;
      isVerified ||= isGood;
      return isGood;
    };
    const isRead = await tryRead(this.device, map.geometry.firstSlotBlock + start, into, accept);
    if (isRead && (isVerified || accept(into))) return [];
    const lost: Slot[] = [];
    for (const [index, slot] of wanted.entries())
      if (!(await this.readOne(slot, blockAt(into, index)))) lost.push(slot);
    return lost;
  }

  /** If it fails, `into` holds the damaged copy, or zeros. */
  private async readOne({ slot, homeBlock, value }: Slot, into: Buffer): Promise<boolean> {
    const { device, home, confirmLoss } = this;
    const accept = (data: Buffer): boolean => blockHash(data) === value;
    const isRead = await readOrConfirmLoss(device, this.map.geometry.firstSlotBlock + slot, into, {
      accept,
      confirmLoss,
    });
    if (isRead && accept(into)) return true;
    if (!isRead) into.fill(0);
    return withScratch(BLOCK_BYTES, async (atHome) => {
      if (!home || !(await tryRead(home, homeBlock, atHome))) return false;
      if (startsWithMagic(atHome, RECORD_MAGIC)) atHome.fill(0, 0, RECORD_MAGIC.length);
      if (accept(atHome)) into.set(atHome);
      return accept(atHome);
    });
  }
}

/** What the map said of a slot when a read began. */
type Slot = Omit<LoggedBlock, 'kind'> & { slot: number };

function slotIn(map: LogMap, slot: number): Slot {
  return { slot, homeBlock: map.homeBlock[slot], value: map.hash[slot] };
}

function lostInLog(homeBlock: number): Error {
  return lostBlock(`block ${homeBlock} is lost: its only copy was in a bad sector of the DCD log`);
}
