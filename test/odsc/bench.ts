/** The block stack of one volume on timed drives, through any number of mounts and power cuts. */
import { range } from '../../src/base/blocks.js';
import { readBlocks } from '../../src/device/block-device.js';
import { Random } from '../../src/sim/random.js';
import { Rig } from '../support/rig.js';

/** Long enough for an episode to end, and for all of its copies to be made. */
const REST_MS = 10_000;

/** Blocks in a random order, no two of them adjacent, in a part of the home area that the filesystem leaves free. */
export function scattered(count, seed = 1) {
  return new Random(seed).shuffled(range(480).map((index) => 2200 + 4 * index)).slice(0, count);
}

export class Bench {
  static async format(shape = {}, driveOptions = {}) {
    return new Bench(await Rig.format(shape, { timed: true, ...driveOptions }));
  }

  constructor(rig) {
    this.rig = rig;
  }

  get odsc() {
    return this.volume.odsc;
  }

  async mount(options = {}) {
    this.volume = await this.rig.run(this.rig.openVolume(options));
    return this;
  }

  unmount() {
    return this.rig.run(this.volume.close());
  }

  async remount(options) {
    await this.unmount();
    await this.mount(options);
  }

  idle(delayMs = REST_MS) {
    return this.rig.run(this.rig.sleep(delayMs));
  }

  read(block, count = 1) {
    return this.rig.run(readBlocks(this.volume.device, block, count));
  }

  write(block, data) {
    return this.rig.run(this.volume.device.write(block, data));
  }

  /** Reads the blocks in turn and then rests. Returns the time that the reads took, and how many copies served. */
  async episode(blocks, blocksEach = 1) {
    const { clock } = this.rig.environment;
    const [startMs, hitsBefore] = [clock.nowMs(), this.odsc.stats.hits];
    for (const block of blocks) await this.read(block, blocksEach);
    const outcome = { tookMs: clock.nowMs() - startMs, hits: this.odsc.stats.hits - hitsBefore };
    await this.idle();
    return outcome;
  }

  async learn(blocks) {
    for (const _ of range(2)) await this.episode(blocks);
  }
}
