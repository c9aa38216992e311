/** The writes of adopt and release that go past the volume, straight to the drive. Each returns once it is durable. */

import { blockAt } from '../base/blocks.js';
import { protections } from '../base/protections.js';
import { Cce } from '../cce/cce.js';
import { readBlocks } from '../device/block-device.js';
import { Geometry } from '../ext4/geometry.js';
import { EXT4_MAGIC, SuperblockStruct } from '../ext4/superblock.js';
import { readSuperblock } from '../fs/open.js';
import { readOrZeros } from '../volume/adopted.js';
import type { AdoptedDrive } from '../volume/adopted-drive.js';
import { encodeDeed, encodeTable, SECTOR_BYTES, type Stage } from '../volume/adoption-format.js';
import type { Machine } from '../volume/host.js';
import type { Label } from '../volume/label.js';
import { readRoster } from '../volume/roster.js';
import { Volume } from '../volume/volume.js';

export class Handover {
  private constructor(
    readonly name: string,
    readonly adopted: AdoptedDrive,
    readonly label: Label,
    readonly machine: Machine,
  ) {}

  static async open(name: string, adopted: AdoptedDrive, machine: Machine): Promise<Handover> {
    const { members } = await readRoster([{ name, device: adopted }]);
    return new Handover(name, adopted, (members[0] as { label: Label }).label, machine);
  }

  /** Leaves the log empty, so that the drive's own blocks are current. */
  withVolume(work: (volume: Volume) => Promise<void>): Promise<void> {
    const options = { ...this.machine, discreet: 'ifSet', noOdsc: true } as const;
    return Volume.with([{ name: this.name, device: this.adopted }], options, async (volume) => {
      await work(volume);
      await volume.dcd?.drain();
    });
  }

  async writeTables(): Promise<void> {
    const { drive, deed } = this.adopted;
    const table = encodeTable(deed);
    for (const blocks of deed.tableBlocks)
      for (const [index, block] of blocks.entries()) await drive.write(block, blockAt(table, index));
  }

  /** Only one sector of each deed changes, so neither can tear. */
  async enter(stage: Stage): Promise<void> {
    const { drive, deed } = this.adopted;
    deed.stage = stage;
    for (const block of deed.deedBlocks) await drive.write(block, encodeDeed(deed));
    await this.sync();
  }

  /** The switch between ext4 and the volume, which changes one sector. */
  async setPrimary({ isMarked }: { isMarked: boolean }): Promise<void> {
    const { adopted } = this;
    const data = await readBlocks(adopted.drive, 0);
    if (isMarked) adopted.markBlock(0, data);
    else adopted.unmarkBlock(0, data);
    data.set(adopted.deed.bootSector);
    await adopted.drive.write(0, data);
    await this.sync();
  }

  /** Marks the backup superblocks and puts up the signpost, or undoes that. The primary stays marked. */
  async setTheRest({ isMarked }: { isMarked: boolean }): Promise<void> {
    const { adopted } = this;
    const { drive } = adopted;
    const geometry = new Geometry(await readSuperblock(drive));
    for (const group of geometry.backupGroups()) {
      const { start } = geometry.groupRun(group);
      // A backup that is lost misleads nobody, and must not keep the command from finishing.
      const data = await readOrZeros(drive, start);
      if (SuperblockStruct.at(data).magic !== EXT4_MAGIC) continue;
      if (isMarked) adopted.markBlock(start, data);
      else adopted.unmarkBlock(start, data);
      await drive.write(start, data);
    }
    const first = await readBlocks(drive, 0);
    adopted.markBlock(0, first);
    if (!isMarked) adopted.deed.bootSector.copy(first, 0, 0, SECTOR_BYTES);
    await drive.write(0, first);
    await this.sync();
  }

  private sync(): Promise<void> {
    const { flushzone, workload } = this.label;
    if (workload.count === 0 || !protections.isOn('handover-evicts')) return this.adopted.sync();
    return new Cce(this.adopted, flushzone, workload, this.machine.environment).sync();
  }
}
