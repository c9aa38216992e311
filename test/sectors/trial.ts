/** What a user does about a damaged volume, in order. Each step returns the harm that it finds. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { checkUnmounted } from '../../fsck/device-check.js';
import { newBlocks } from '../../src/base/blocks.js';
import { describeFailure, Errno, isExpected, messageOf } from '../../src/base/errors.js';
import { FileDevice } from '../../src/device/file-device.js';
import { Overlay } from '../../src/device/overlay.js';
import { openFilesystem } from '../../src/fs/open.js';
import { exportImage } from '../../src/upkeep/export.js';
import { e2fsck } from '../support/e2fsck.js';
import { Paths } from '../support/rig.js';
import { FILES } from './subject.js';

export const FAULTS = {
  unreadable: (drive, block) => drive.spoil(block),
  zeroed: (drive, block) => drive.medium.write(block, newBlocks()),
};

/** Resolves to an error that a user may meet. A bug of ours is still thrown. */
export function caught(promise) {
  return promise.catch((error) => (isExpected(error) || error instanceof Errno ? error : Promise.reject(error)));
}

const isError = (value) => value instanceof Error || value instanceof Errno;
const isWithin = (path, tops) => tops.some((top) => path === top || top === '/' || path.startsWith(`${top}/`));

/** Sorts the files that are not whole. */
export async function readFiles(paths) {
  const found = { failing: [], wrong: [] };
  for (const [path, data] of FILES) {
    const read = await caught(paths.ino(path).then(() => paths.read(path)));
    if (isError(read)) found.failing.push(path);
    else if (!read.equals(data)) found.wrong.push(path);
  }
  return found;
}

export class Trial {
  constructor(subject, places, fault, { costs = [], needsFsck = false, isIdle = false }) {
    Object.assign(this, { subject, fault, costs, needsFsck, isIdle, rig: subject.rig.reboot() });
    for (const { drive, block } of places) FAULTS[fault](this.rig.drives[drive], block);
  }

  get drives() {
    return this.subject.drivesOf(this.rig);
  }

  async run() {
    for (const step of ['export', 'check', 'mount', 'repair', 'heal']) {
      const harms = await caught(this[step]());
      if (isError(harms)) return `${step} stops: ${messageOf(harms)}`;
      if (harms.length > 0) return harms.map((harm) => `${step}: ${harm}`);
    }
    return undefined;
  }

  unexplained(paths) {
    return paths.filter((path) => !isWithin(path, this.costs)).map((path) => `${path} is damaged too`);
  }

  /** A file that has only lost its name is listed under its new one. */
  misnamed(damagedFiles, damaged) {
    const named = damagedFiles.map(({ path }) => path).filter((path) => !path.startsWith('/lost+found'));
    const unnamed = damaged.filter((path) => !isWithin(path, named) && !this.costs.includes('/'));
    return [...unnamed.map((path) => `${path} is not named`), ...this.unexplained(named)];
  }

  async export() {
    const { rig } = this;
    const folder = mkdtempSync(join(tmpdir(), 'dcdfs-sectors-'));
    try {
      const file = join(folder, 'export.img');
      const exported = await exportImage(this.drives, file, rig.machine);
      const isAsItWas = exported.isDamaged && !exported.isRepaired && this.fault === 'zeroed' && this.needsFsck;
      const { status, output } = await e2fsck(file);
      if (status !== 0 && !isAsItWas) return [`e2fsck: ${output}`];
      if (status !== 0) return this.misnamed(exported.damagedFiles, []);
      const image = FileDevice.open(file, { readOnly: true });
      const read = async () => readFiles(new Paths(await openFilesystem(new Overlay(image), rig.environment, {})));
      const { failing, wrong } = await read().finally(() => image.close());
      this.missing = [...failing, ...wrong];
      return [...this.unexplained(this.missing), ...this.misnamed(exported.damagedFiles, this.missing)];
    } finally {
      rmSync(folder, { recursive: true });
    }
  }

  deviceCheck({ repairs }) {
    return this.rig.run(checkUnmounted(this.drives, this.rig.machine, repairs));
  }

  async problems() {
    const { findings, damagedFiles } = await this.deviceCheck({ repairs: false });
    return {
      damagedFiles,
      problems: findings.map(({ what }) => what).filter((what) => !/^drive 2 is missing/.test(what)),
    };
  }

  /** On one drive, zeros in the filesystem are for fsck to find. */
  async check() {
    const { problems, damagedFiles } = await this.problems();
    const mayPass = this.fault === 'zeroed' && (this.isIdle || this.needsFsck || this.subject.geometry);
    if (problems.length === 0 && !mayPass) return ['nothing is found'];
    if (this.rig.drives.some(({ counters }) => counters.writes > 0)) return ['the volume was written to'];
    return this.misnamed(damagedFiles, this.missing ?? []);
  }

  /** On a copy, and for long enough that the log is destaged and the stripes migrate. */
  async mount() {
    const rig = this.rig.reboot();
    const use = async (paths, { volume, failure }) => {
      const before = await readFiles(paths);
      if (this.needsFsck) return before.wrong.map((path) => `${path} reads wrong`);
      await paths.put('/new', Buffer.alloc(50_000, 1));
      await paths.fs.sync();
      await volume.dcd.drain();
      await rig.sleep(48 * 3600_000);
      const { failing, wrong } = await readFiles(paths);
      const harms = [...before.wrong, ...wrong].map((path) => `${path} reads wrong`);
      return [...harms, ...this.unexplained(failing), ...(failure() ? [`it is read-only: ${failure()}`] : [])];
    };
    const harms = await caught(this.subject.with(rig, use));
    if (!isError(harms)) return harms;
    const cure = harms instanceof Errno ? harms.code : describeFailure(harms);
    return this.needsFsck && cure.includes('fsck.dcdfs') ? [] : [`it is refused: ${cure}`];
  }

  async repair() {
    if (this.needsFsck) {
      const { code, summary } = await this.rig.fsck({ repair: true, drives: this.drives });
      if (code > 1) return summary;
    }
    await this.deviceCheck({ repairs: true });
    const { failing, wrong } = await this.subject.with(this.rig, readFiles);
    // Where fsck has dropped a file's extents there are holes.
    const silent = this.needsFsck ? [] : wrong.map((path) => `${path} reads wrong`);
    return [...this.unexplained([...failing, ...wrong]), ...silent];
  }

  /** Deleting what is damaged must leave nothing to find. */
  async heal() {
    const { damagedFiles } = await this.problems();
    await this.subject.with(this.rig, async (paths) => {
      for (const { path } of damagedFiles) await paths.remove(path);
      await paths.put('/new', Buffer.alloc(50_000, 1));
    });
    await this.deviceCheck({ repairs: true });
    const { problems } = await this.problems();
    const { findings } = await this.rig.fsck({ drives: this.drives });
    return [...problems, ...findings.map(({ what }) => what)];
  }
}
