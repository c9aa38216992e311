/** Programs as the filesystem meets them behind the kernel, on a timed drive and a virtual clock. */
import { range } from '../../src/base/blocks.js';
import { FileType } from '../../src/ext4/inode.js';
import { Random } from '../../src/sim/random.js';
import { Rig } from '../support/rig.js';

/** What a program and the kernel spend between two requests. */
const THINK_MS = 0.1;
/** The kernel's requests for a file grow from the first of these to the second. */
const [FIRST_READ_BYTES, MAX_READ_BYTES] = [16 * 1024, 128 * 1024];

/** Bytes that say where they belong. */
export const contentsOf = (path, sizeBytes) => Buffer.alloc(sizeBytes, `${path} `);

/** An uneven tree, as a list of `{ path, sizeBytes }` in which a folder has no size and comes before its entries. */
export function randomTree(fileCount, { seed = 1, meanFiles = 12, maxBytes = 40_000 } = {}) {
  const random = new Random(seed);
  const tree = [{ path: 'tree' }];
  const open = ['tree'];
  for (const index of range(fileCount)) {
    if (random.chance(1 / meanFiles)) {
      open.splice(Math.max(1, Math.min(5, open.length - random.below(3))));
      open.push(`${open.at(-1)}/d${index}`);
      tree.push({ path: open.at(-1) });
    }
    tree.push({ path: `${open.at(-1)}/f${index}`, sizeBytes: 1 + Math.floor(maxBytes * random.fraction() ** 2) });
  }
  return tree;
}

/** The same tree, written as years of use would: each file far from the others of its folder. */
export function scattered(tree) {
  const files = tree.filter(({ sizeBytes }) => sizeBytes !== undefined);
  return [...tree.filter(({ sizeBytes }) => sizeBytes === undefined), ...new Random(1).shuffled(files)];
}

export async function volumeWith(tree, shape = {}) {
  const rig = await Rig.format({ dataBlocks: 65_536, blocksPerGroup: 32_768, logBlocks: 1024, ...shape });
  await rig.with(async (paths, { fs }) => {
    for (const [index, { path, sizeBytes }] of tree.entries()) {
      if (sizeBytes === undefined) await paths.mkdir(path);
      else await paths.put(path, contentsOf(path, sizeBytes));
      if (index % 200 === 0) await fs.sync();
    }
  });
  await rig.with((_, { volume }) => volume.dcd.drain());
  return rig;
}

class Programs {
  constructor(rig, paths) {
    this.rig = rig;
    this.paths = paths;
    this.fs = paths.fs;
  }

  async read(ino, maxBytes = Infinity) {
    const sizeBytes = Math.min(maxBytes, (await this.fs.attributes(ino)).sizeBytes);
    const data = Buffer.alloc(sizeBytes);
    for (let at = 0, length = FIRST_READ_BYTES; at < sizeBytes; at += length, length = MAX_READ_BYTES) {
      await this.rig.sleep(THINK_MS);
      await this.fs.read(ino, at, data.subarray(at, at + length));
    }
    return data;
  }

  /** Goes depth first. `arrange` orders or prunes a folder's entries, and `visit` gets each file. */
  async walk(path, visit, arrange = (entries) => entries, ino = undefined) {
    const entries = [];
    const folder = ino ?? (await this.paths.ino(path));
    for (let batch = await this.fs.list(folder, 0, 128); batch.length > 0; ) {
      entries.push(...batch.map((entry) => ({ ...entry, path: `${path}/${entry.name}` })));
      await this.rig.sleep(THINK_MS);
      batch = await this.fs.list(folder, batch.at(-1).nextOffset, 128);
    }
    for (const entry of arrange(entries.slice(2), path)) {
      if (entry.type === FileType.Directory) await this.walk(entry.path, visit, arrange, entry.ino);
      else await visit(entry);
    }
  }

  tar(arrange) {
    return this.walk('tree', ({ ino }) => this.read(ino), arrange);
  }

  find(arrange) {
    return this.walk('tree', ({ ino }) => this.rig.sleep(THINK_MS).then(() => this.fs.attributes(ino)), arrange);
  }
}

/** Runs a program on a cold copy of the volume. Returns its time, what the drive did, and the read-ahead's counts. */
export async function run(volume, program, options = {}, driveOptions = {}) {
  const rig = volume.reboot({ timed: true, cacheBytes: 2 ** 21, ...driveOptions }, 1);
  const { clock } = rig.environment;
  const { counters } = rig.drives[0];
  const work = async (paths, session) => {
    const before = { ...counters, tookMs: clock.nowMs() };
    const result = await program(new Programs(rig, paths), session);
    const after = { ...counters, tookMs: clock.nowMs() };
    const counts = Object.entries(after).map(([name, value]) => [name, value - before[name]]);
    return { ...Object.fromEntries(counts), ahead: session.volume.readAhead?.stats, result };
  };
  return rig.with(work, { atime: 'noatime', ...options });
}
