/**
 * A shelf of drives, and an administrator who looks after one volume on them with the commands of docs/recovery.md.
 * It knows every file that was synced, and so which lists of drives give the volume as it should be.
 */
import { checkUnmounted } from '../../fsck/device-check.js';
import { fsck } from '../../fsck/fsck.js';
import { range } from '../../src/base/blocks.js';
import { codeOf, Damage, DeviceError, Errno, isExpected, Refusal } from '../../src/base/errors.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { dropLogDevices } from '../../src/upkeep/log-device.js';
import { readLabel } from '../../src/volume/find-label.js';
import { NO_MEMBER } from '../../src/volume/label.js';
import { readRoster } from '../../src/volume/roster.js';
import { Paths } from '../support/rig.js';
import { Kit } from './kit.js';

export class Harm extends Error {}

const NAMES = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789';

/** What a fault of a drive may end in. */
export function isFailure(error) {
  return error instanceof DeviceError || (error instanceof Errno && ['EIO', 'EROFS'].includes(error.code));
}

/** Every block of every version of every file is different. */
export function contentsOf(path, version, blockCount) {
  return Buffer.concat(range(blockCount).map((block) => Buffer.alloc(4096, `${path} ${version} ${block}\n`)));
}

/** A rewrite that was cut short may leave each sector from another version. */
export function isOneOf(data, versions) {
  const sectorOf = (whole, index) => whole.subarray(512 * index, 512 * (index + 1));
  const isKnown = (index) => versions.some((version) => sectorOf(version, index).equals(sectorOf(data, index)));
  return data.length === versions[0].length && range(data.length / 512).every(isKnown);
}

export class Site {
  /** The path of each synced file, and what it may hold: two things, if a fault has cut a rewrite short. */
  files = new Map();
  /** The histories that were begun on clones, each with its own files. */
  branches = [];

  static async open(shape, seed) {
    const site = new Site();
    site.kit = await Kit.format({ dataBlocks: 2400, isRaw: false, ...shape }, seed);
    site.names = Object.keys(site.kit.drives).join('');
    site.usedNames = site.names.length;
    site.sizes = { drive: site.kit.drives.a.blockCount, log: site.kit.drives[site.names.at(-1)].blockCount };
    return site;
  }

  get shelf() {
    return Object.keys(this.kit.drives);
  }

  shelve(medium) {
    const name = NAMES[this.usedNames++];
    this.kit.put(name, medium);
    return name;
  }

  buy(kind) {
    return this.shelve(new MemoryMedium(this.sizes[kind]));
  }

  roster(names = this.names) {
    return this.kit.run(readRoster(this.kit.named(names), { trustsBackup: true }));
  }

  mount(names, options = {}) {
    return this.kit.run(this.kit.rig.mount({ ...this.kit.options, ...options }, this.kit.named(names)));
  }

  /** Every drive loses its power, and gets it back. */
  restart() {
    for (const [name, drive] of Object.entries(this.kit.drives)) {
      drive.cutPower();
      this.kit.put(name, drive.medium);
    }
  }

  /** Runs `work`, with a power cut after so many writes if it makes that many. Returns whether it was cut. */
  async cutting(writes, work) {
    let left = writes;
    const drives = Object.values(this.kit.drives);
    const count = () => {
      if (--left === 0) for (const drive of drives) drive.cutPower();
    };
    for (const drive of drives) drive.onChange = count;
    await work().catch((error) => {
      if (left > 0 || !(isFailure(error) || isExpected(error))) throw error;
    });
    for (const drive of drives) drive.onChange = undefined;
    if (left <= 0) this.restart();
    return left <= 0;
  }

  /** The files that these drives do not give as they were synced, each with what is wrong. It throws if refused. */
  async faultsOn(names, files = this.files) {
    const session = await this.mount(names, { readOnly: true, degraded: true });
    const paths = new Paths(session.fs);
    const faults = new Map();
    for (const [path, versions] of files) {
      const read = async () => ((await paths.stat(path)) ? paths.read(path) : undefined);
      const data = await this.kit
        .run(read)
        .catch((error) => (isExpected(error) || isFailure(error) ? 'EIO' : Promise.reject(error)));
      if (data === 'EIO') faults.set(path, 'unreadable');
      else if (!data) faults.set(path, 'missing');
      else if (!isOneOf(data, versions)) faults.set(path, 'wrong');
    }
    await this.kit.run(session.close());
    return faults;
  }

  /** Whether these drives give every file. */
  gives(names, files = this.files) {
    return this.faultsOn(names, files).then(
      (faults) => faults.size === 0,
      (error) => (isExpected(error) ? false : Promise.reject(error)),
    );
  }

  /** Looks through the shelf, as one would with `-o ro,degraded`, for the fullest list that gives every file. */
  async search(files) {
    const places = [];
    for (const { name, device } of this.kit.named(this.shelf)) {
      const found = await this.kit
        .run(readLabel(device, name))
        .catch((error) => (isExpected(error) ? undefined : Promise.reject(error)));
      if (found) places[found.label.member] = [...(places[found.label.member] ?? []), name];
    }
    const lists = places.reduce(
      (heads, names) => heads.flatMap((head) => [...names, ''].map((name) => head + name)),
      [''],
    );
    for (const names of lists.filter(Boolean).sort((one, other) => other.length - one.length)) {
      const roster = await this.roster(names).catch((error) =>
        error instanceof Refusal ? undefined : Promise.reject(error),
      );
      const isAllSeated = roster?.members.filter(Boolean).length === names.length;
      if (isAllSeated && (await this.gives(names, files))) return names;
    }
  }

  /** After a command that may have changed which drives are current. */
  async relist(after) {
    this.names = await this.search(this.files);
    if (!this.names) throw new Harm(`destroyed: no list of drives gives every synced file after ${after}`);
  }

  /** The usual list must open without force, and give everything. */
  async verify(after) {
    const faults = await this.faultsOn(this.names).catch((error) => {
      if (error instanceof Refusal) throw new Harm(`locked in after ${after}: ${error.message}`);
      throw error instanceof Damage ? new Harm(`damage after ${after}: ${error.message}`) : error;
    });
    for (const [path, fault] of faults) throw new Harm(`lost after ${after}: ${path} is ${fault}`);
    const { members } = await this.roster();
    this.names = members.map((member) => member?.name ?? '').join('');
  }

  /** Does what a refusal to mount says to do, short of force. */
  async mountAsTold(options) {
    const told = { ...options };
    for (const _ of range(4)) {
      try {
        return await this.mount(this.names, told);
      } catch (error) {
        if (codeOf(error) === 'degraded') told.degraded = true;
        else if (codeOf(error) === 'needs-check' || error instanceof Damage) await this.repair();
        else throw error;
      }
    }
    throw new Harm('locked in: the cures that the refusals name lead in a circle');
  }

  /** A repair is refused while a member is missing that no label has given up yet, and names the flag to add. */
  repairAsTold(command) {
    const run = (options) => this.kit.run(command(this.kit.named(this.names), { ...this.kit.rig.machine, ...options }));
    return run({}).catch((error) =>
      codeOf(error) === 'degraded' ? run({ forceAssemble: true }) : Promise.reject(error),
    );
  }

  deviceCheck({ repairs }) {
    return this.repairAsTold((drives, machine) => checkUnmounted(drives, machine, repairs));
  }

  repair() {
    return this.repairAsTold((drives, machine) => fsck(drives, { ...machine, force: true, approve: async () => true }));
  }

  /** The first member that is out of service, and the drive that is being rebuilt in its place, if there is one. */
  async vacancy() {
    const { shared, members } = await this.roster();
    if (shared.rebuilding !== NO_MEMBER && members[shared.rebuilding])
      return { kind: 'drive', half: members[shared.rebuilding].name };
    const member = members.findIndex((found) => !found);
    return member < 0 ? undefined : { kind: member < shared.driveCount ? 'drive' : 'log' };
  }

  async replaceMissing() {
    for (let vacancy = await this.vacancy(); vacancy; vacancy = await this.vacancy()) {
      const name = vacancy.half ?? this.buy(vacancy.kind);
      const others = this.names.replace(name, '');
      await this.kit.replace(name, others);
      this.names = others + name;
    }
  }

  dropLog(names) {
    return this.kit.run(dropLogDevices(this.kit.named(names), this.kit.options));
  }
}
