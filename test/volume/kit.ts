/** A raw volume whose members can be copied, put back, swapped and left out by name. */
import { newBlocks, range } from '../../src/base/blocks.js';
import { codeOf, Refusal } from '../../src/base/errors.js';
import { readBlocks } from '../../src/device/block-device.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { replaceUnmounted } from '../../src/upkeep/replace.js';
import { readLabel } from '../../src/volume/find-label.js';
import { Rig } from '../support/rig.js';

/** Blocks in several stripes, and on every drive. */
const PLACES = range(12).map((index) => 17 * index);

export async function asNewDrive(name, device) {
  const found = await readLabel(device, name).catch((error) =>
    codeOf(error) === 'not-ours' ? {} : Promise.reject(error),
  );
  return { name, device, label: found.label, isBlank: false, prepare: async () => {} };
}

export class Kit {
  reports = [];

  /** The members are named a, b, c and so on, with the log devices last. */
  static async format(shape, seed = 1) {
    const kit = new Kit();
    kit.rig = await Rig.format({ dataBlocks: 640, isRaw: true, ...shape }, {}, seed);
    kit.drives = Object.fromEntries(kit.rig.drives.map((drive, index) => ['abcdefgh'[index], drive]));
    return kit;
  }

  get options() {
    return { ...this.rig.machine, noOdsc: true, report: (message) => this.reports.push(message) };
  }

  /** `names` is like 'abc'. */
  named(names) {
    return [...names].map((name) => ({ name, device: this.drives[name] }));
  }

  run(work) {
    return this.rig.run(work);
  }

  open(names, options = {}) {
    return this.run(this.rig.openVolume({ ...this.options, ...options }, this.named(names)));
  }

  /** Fills the places with the text, and syncs. */
  write({ device }, text) {
    return this.run(async () => {
      for (const block of PLACES) await device.write(block, newBlocks().fill(`${text};`));
      await device.sync();
    });
  }

  /** The texts that the places hold. */
  async read({ device }) {
    const textAt = async (block) => (await this.run(readBlocks(device, block))).toString('latin1').split(/[;\0]/)[0];
    const texts = new Set();
    for (const block of PLACES) texts.add(await textAt(block));
    return [...texts].join(' and ');
  }

  /** Mounts, writes, and unmounts or crashes. */
  async use(names, text, { crashes = false, ...options } = {}) {
    const volume = await this.open(names, options);
    await this.write(volume, text);
    await (crashes ? this.crash(volume) : this.run(volume.close()));
  }

  async crash(volume) {
    const images = Object.keys(this.drives).map((name) => [name, this.copy(name)]);
    for (const drive of Object.values(this.drives)) drive.cutPower();
    await this.run(volume.abandon());
    for (const [name, medium] of images) this.put(name, medium);
  }

  /** What the volume holds, or why it is refused. */
  async look(names, options = {}) {
    let volume;
    try {
      volume = await this.open(names, { readOnly: true, ...options });
    } catch (error) {
      if (error instanceof Refusal) return `refused: ${error.message}`;
      throw error;
    }
    const text = await this.read(volume);
    await this.run(volume.close());
    return text;
  }

  /** The member as a power cut would leave it now. */
  copy(name) {
    const medium = this.drives[name].medium.fork();
    this.drives[name].spillOnto(medium, this.rig.random);
    return medium;
  }

  put(name, medium) {
    this.drives[name] = this.rig.newDrive(medium);
  }

  /** An empty drive, of the size of `like` and `extraBlocks` more. */
  add(name, like = 'a', extraBlocks = 0) {
    this.put(name, new MemoryMedium(this.drives[like].blockCount + extraBlocks));
  }

  replace(name, names, { old, force, ...options } = {}) {
    return this.run(async () => {
      const drive = await asNewDrive(name, this.drives[name]);
      await replaceUnmounted(
        this.named(names),
        drive,
        { old, force, progress: () => {} },
        { ...this.options, ...options },
      );
    });
  }

  /** Runs work that may be refused. Gives the refusal, and the members that were written to. */
  async attempt(work) {
    const writesOf = () => Object.entries(this.drives).map(([name, { counters }]) => [name, counters.writes]);
    const before = Object.fromEntries(writesOf());
    const refusal = await work().then(
      () => undefined,
      (error) => (error instanceof Refusal ? error.message : Promise.reject(error)),
    );
    const written = writesOf().flatMap(([name, writes]) => (writes === before[name] ? [] : name));
    return { refusal, written: written.join('') };
  }
}
