/** A raw volume of several simulated drives, beside a flat copy of what it must hold. */
import { checkUnmounted } from '../../fsck/device-check.js';
import { blockAt, blocksIn, newBlocks, range } from '../../src/base/blocks.js';
import { readBlocks } from '../../src/device/block-device.js';
import { Random } from '../../src/sim/random.js';
import { Rig } from '../support/rig.js';

export class TestArray {
  reports = [];

  /** About 40 physical stripes, so that space runs short. */
  static async format(driveCount = 4, driveOptions = {}, seed = 1) {
    const array = new TestArray();
    array.rig = await Rig.format({ driveCount, dataBlocks: 640, isRaw: true }, driveOptions, seed);
    array.random = new Random(`array ${seed}`);
    return array.mount();
  }

  get tiers() {
    return this.volume.tiers;
  }

  get geometry() {
    return this.tiers.geometry;
  }

  /** Without the layers above, every request reaches the tiers as it is made. */
  async mount(options = {}, drives = this.rig.named) {
    const report = (message) => this.reports.push(message);
    this.volume = await this.rig.run(this.rig.openVolume({ noDcd: true, noOdsc: true, report, ...options }, drives));
    this.model ??= newBlocks(this.tiers.blockCount);
    return this;
  }

  unmount() {
    return this.rig.run(this.volume.close());
  }

  without(gone) {
    return this.rig.named.filter((_, drive) => drive !== gone);
  }

  /** `noiseShare` of each block is random, and the rest zeros. */
  contents(count, noiseShare = 1) {
    const data = newBlocks(count);
    for (const index of range(count)) blockAt(data, index).set(this.random.bytes(4096 * noiseShare));
    return data;
  }

  write(block, data) {
    blockAt(this.model, block, blocksIn(data)).set(data);
    return this.volume.device.write(block, data);
  }

  /** The tiers promise more than a `BlockDevice` does: what was discarded reads as zeros. */
  discard(block, count) {
    blockAt(this.model, block, count).fill(0);
    return this.volume.device.discard(block, count);
  }

  /** Leaves stripe 0 as RAID5, 1 as a mirror, and 2 and 3 compressed into one physical stripe. */
  async fillEveryTier() {
    const { controls } = this.tiers;
    await this.rig.run(async () => {
      await this.write(0, this.contents(4 * this.geometry.stripeBlocks, 1 / 4));
      if (this.geometry.kind === 'tiered') await controls.migrate([1], 'raid1').then(() => controls.compress([2, 3]));
      await this.volume.device.sync();
    });
    return this;
  }

  /** Says which block reads wrong, if one does. */
  async mismatch(start = 0, count = this.tiers.blockCount) {
    const found = await readBlocks(this.volume.device, start, count);
    const wrong = range(count).find((index) => !blockAt(found, index).equals(blockAt(this.model, start + index)));
    return wrong === undefined ? undefined : `block ${start + wrong} reads wrong`;
  }

  async compare(start, count) {
    const mismatch = await this.mismatch(start, count);
    if (mismatch) throw new Error(mismatch);
  }

  /** Mounts, compares everything, and unmounts. */
  async expectWhole(options = {}, drives = this.rig.named) {
    await this.mount(options, drives);
    await this.rig.run(this.compare());
    await this.unmount();
  }

  async expectWholeWithoutAnyOneDrive() {
    for (const gone of this.rig.drives.keys())
      await this.expectWhole({ readOnly: true, degraded: true }, this.without(gone));
  }

  deviceCheck({ repairs = false } = {}) {
    return this.rig.run(checkUnmounted(this.rig.named, this.rig.machine, repairs));
  }
}
