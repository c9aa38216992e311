/** Small volumes on simulated drives, in this process and on a virtual clock. */
import { closeSync, ftruncateSync, openSync, writeSync } from 'node:fs';
import { fsck } from '../../fsck/fsck.js';
import { formatExt4 } from '../../mkfs/ext4.js';
import { formatVolume } from '../../mkfs/format.js';
import { range } from '../../src/base/blocks.js';
import { Errno } from '../../src/base/errors.js';
import { FileType } from '../../src/ext4/inode.js';
import { Filesystem } from '../../src/fs/filesystem.js';
import { seededEnvironment } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { dataRegions } from '../../src/volume/layout.js';
import { openSession } from '../../src/volume/session.js';
import { Volume } from '../../src/volume/volume.js';

const HOST = { hostName: 'rig', machineId: '0' };
const CACHE_BYTES = 16 * 4096;
/** Half as much again as the cache. */
export const WORKLOAD = { count: 1, blocksEach: 24 };
export const FILE = { mode: FileType.Regular | 0o644, uid: 0, gid: 0 };
export const FOLDER = { mode: FileType.Directory | 0o755, uid: 0, gid: 0 };

export class Rig {
  constructor(media, driveOptions = {}, seed = 1) {
    this.driveOptions = { cacheBytes: CACHE_BYTES, timed: false, ...driveOptions };
    this.environment = seededEnvironment(seed);
    this.random = new Random(`rig ${seed}`);
    this.drives = media.map((medium) => this.newDrive(medium));
  }

  /** The shape's sizes are in blocks. */
  static async format(shape = {}, driveOptions = {}, seed = 1) {
    const {
      driveCount = 1,
      dataBlocks = 4200,
      logBlocks = 160,
      zoneBlocks = 128,
      odscBlocks = 160,
      logDeviceCount = Number(shape.hasLogDevice ?? false),
      hasLogDevice = logDeviceCount > 0,
      isRaw = false,
    } = shape;
    const { raid = Math.min(2, driveCount - 1), workload = WORKLOAD, blocksPerGroup = 2048 } = shape;
    const odsc = { start: 1, count: odscBlocks };
    const flushzone = { start: 1 + odscBlocks, count: zoneBlocks };
    const logDeviceFlushzone = { start: 1, count: hasLogDevice ? zoneBlocks : 0 };
    const log = { start: hasLogDevice ? 1 + zoneBlocks : flushzone.start + zoneBlocks, count: logBlocks };
    const start = flushzone.start + zoneBlocks + logBlocks;
    const driveBlocks = start + dataBlocks + (raid > 0 ? 540 : 1);
    const sizes = [
      ...range(driveCount).map(() => driveBlocks),
      ...range(logDeviceCount).map(() => 2 + zoneBlocks + logBlocks),
    ];
    const rig = new Rig(
      sizes.map((size) => new MemoryMedium(size)),
      { timed: false },
      seed,
    );
    const regions = { odsc, flushzone, log, logDeviceFlushzone, ...dataRegions(raid, driveCount, start, driveBlocks) };
    const populate = async (home, uuid) =>
      isRaw ||
      formatExt4(home, { uuid, name: '', uid: 0, gid: 0, blocksPerGroup, journalBlocks: 1024 }, rig.environment);
    rig.label = await rig.run(
      formatVolume(rig.named, { ...regions, raid, driveCount, isRaw, name: '', workload }, rig.environment, populate),
    );
    return rig.reboot(driveOptions, seed + 1);
  }

  newDrive(medium) {
    return new SimulatedDrive(medium, this.environment.clock, {
      seed: this.random.below(2 ** 31),
      ...this.driveOptions,
    });
  }

  get named() {
    return this.drives.map((device, index) => ({ name: `drive${index}`, device }));
  }

  get machine() {
    return { environment: this.environment, host: HOST };
  }

  run(work) {
    return this.environment.clock.run(typeof work === 'function' ? work() : work);
  }

  sleep(delayMs) {
    return new Promise((resolve) => this.environment.clock.after(delayMs, resolve));
  }

  mount(options = {}, drives = this.named) {
    return openSession(drives, { ...this.machine, ...options });
  }

  openVolume(options = {}, drives = this.named) {
    return Volume.open(drives, { ...this.machine, ...options });
  }

  /** Mounts, runs `work` and unmounts. */
  with(work, options = {}, drives = this.named) {
    return this.run(async () => {
      const session = await this.mount(options, drives);
      const result = await work(new Paths(session.fs), session);
      await session.close();
      return result;
    });
  }

  fsck({ repair = false, force = true, drives = this.named } = {}) {
    return this.run(fsck(drives, { ...this.machine, force, approve: repair ? async () => true : undefined }));
  }

  /** The platters as one possible power cut at this instant would leave them. This rig carries on. */
  crashImage(random = this.random) {
    return this.drives.map((drive) => {
      const medium = drive.medium.fork();
      drive.spillOnto(medium, random);
      return medium;
    });
  }

  /** A new rig on what a power cut leaves. */
  afterCrash(driveOptions = this.driveOptions) {
    return this.successor(this.crashImage(), driveOptions, this.random.below(2 ** 31));
  }

  /** A new rig on a copy of the drives, shut down in good order. */
  reboot(driveOptions = this.driveOptions, seed = this.random.below(2 ** 31)) {
    for (const drive of this.drives) drive.writeBack();
    return this.successor(
      this.drives.map(({ medium }) => medium.fork()),
      driveOptions,
      seed,
    );
  }

  successor(media, driveOptions, seed) {
    return Object.assign(new Rig(media, driveOptions, seed), { label: this.label });
  }
}

export function saveMedium(medium, file, firstBlock = 0, blockCount = medium.blockCount) {
  const fd = openSync(file, 'w');
  ftruncateSync(fd, blockCount * 4096);
  for (const [block, data] of medium.blocks) {
    if (block >= firstBlock && block < firstBlock + blockCount)
      writeSync(fd, data, 0, 4096, (block - firstBlock) * 4096);
  }
  closeSync(fd);
}

/** A `Filesystem`, by path. It holds no inode for longer than a call. */
export class Paths {
  constructor(fs) {
    this.fs = fs;
  }

  /** File data reuses the lowest free block only once the allocator has gone round the volume. This puts it there. */
  wrapAllocator() {
    this.fs.core.blocks.cursors.data.set(0, 0);
  }

  async stat(path) {
    let found = await this.fs.attributes(Filesystem.ROOT);
    for (const name of path.split('/').filter(Boolean)) {
      found = found && (await this.fs.lookUp(found.ino, Buffer.from(name, 'latin1')));
      if (found) this.fs.release(found.ino);
    }
    return found;
  }

  async ino(path) {
    const found = await this.stat(path);
    if (!found) throw new Errno('ENOENT');
    return found.ino;
  }

  async place(path) {
    const cut = path.lastIndexOf('/');
    return {
      parent: await this.ino(path.slice(0, Math.max(0, cut))),
      name: Buffer.from(path.slice(cut + 1), 'latin1'),
    };
  }

  async create(path, spec = FILE) {
    const { parent, name } = await this.place(path);
    const { ino } = await this.fs.create(parent, name, spec);
    this.fs.release(ino);
    return ino;
  }

  mkdir(path) {
    return this.create(path, FOLDER);
  }

  async put(path, data) {
    const ino = await this.create(path);
    await this.fs.write(ino, 0, data);
    return ino;
  }

  async write(path, offsetBytes, data) {
    return this.fs.write(await this.ino(path), offsetBytes, data);
  }

  async truncate(path, sizeBytes) {
    await this.fs.setAttributes(await this.ino(path), { sizeBytes });
  }

  async link(from, to) {
    const { parent, name } = await this.place(to);
    this.fs.release((await this.fs.link(await this.ino(from), parent, name)).ino);
  }

  async remove(path, asDirectory = false) {
    const { parent, name } = await this.place(path);
    await this.fs.remove(parent, name, asDirectory);
  }

  async rename(from, to, mode = 'replace') {
    await this.fs.rename({ from: await this.place(from), to: await this.place(to), mode });
  }

  async read(path) {
    const { ino, sizeBytes } = await this.stat(path);
    return this.contents(ino, sizeBytes);
  }

  async contents(ino, sizeBytes) {
    const data = Buffer.alloc(sizeBytes);
    await this.fs.read(ino, 0, data);
    return data;
  }

  async list(ino) {
    const entries = [];
    for (
      let batch = await this.fs.list(ino, 2, 500);
      batch.length > 0;
      batch = await this.fs.list(ino, batch.at(-1).nextOffset, 500)
    ) {
      entries.push(...batch);
    }
    return entries;
  }

  /** Every path below a directory, with its attributes and its contents. */
  async tree(path = '', into = new Map(), maxBytes = 2 ** 26) {
    for (const { name, ino } of await this.list(await this.ino(path))) {
      const child = `${path}/${name.toString('latin1')}`;
      const attributes = await this.fs.attributes(ino);
      const type = attributes.mode & 0o170000;
      const entry = { ...attributes, type };
      into.set(child, entry);
      if (type === FileType.Regular) entry.data = await this.contents(ino, Math.min(maxBytes, attributes.sizeBytes));
      if (type === FileType.Symlink) entry.data = await this.fs.readLink(ino);
      if (type === FileType.Directory && child.length < 2000) await this.tree(child, into, maxBytes);
    }
    return into;
  }
}
