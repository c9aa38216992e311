/** Deep extent trees against a file kept in one buffer. */
import { createHash } from 'node:crypto';
import { expect } from 'chai';
import fc from 'fast-check';
import { BLOCK_BYTES, range, splitRun } from '../../src/base/blocks.js';
import { FileData } from '../../src/fs/file-data.js';
import { Random } from '../../src/sim/random.js';
import { checkExport, debugfs } from '../ext4/e2fsprogs.js';
import { Rig } from '../support/rig.js';
import { SEED } from '../support/seed.js';

const NODE_ENTRIES = 340;
/** Four full leaves fill the inode, so five need a level of index blocks between. */
const EXTENTS = 5 * NODE_ENTRIES;
const FILE_BLOCKS = 2 * EXTENTS;
/** No change reaches past this. */
const LIMIT_BYTES = (FILE_BLOCKS + 3 * NODE_ENTRIES + 4) * BLOCK_BYTES;

class Model {
  bytes = Buffer.alloc(LIMIT_BYTES);
  sizeBytes = 0;

  get contents() {
    return this.bytes.subarray(0, this.sizeBytes);
  }

  /** Does the same to the model and to the file. */
  async apply(filesystem, ino, { action, offsetBytes, lengthBytes, keepSize }, stamp) {
    const endBytes = offsetBytes + lengthBytes;
    if (action === 'truncate') {
      this.bytes.fill(0, offsetBytes);
      this.sizeBytes = offsetBytes;
      return filesystem.setAttributes(ino, { sizeBytes: offsetBytes });
    }
    if (action === 'write' || (action !== 'punch' && !keepSize)) this.sizeBytes = Math.max(this.sizeBytes, endBytes);
    if (action === 'write') {
      const data = Buffer.alloc(lengthBytes, `<${stamp}>`);
      this.bytes.set(data, offsetBytes);
      return filesystem.write(ino, offsetBytes, data);
    }
    if (action !== 'allocate') this.bytes.fill(0, offsetBytes, endBytes);
    return filesystem.changeSpace(ino, { action, offsetBytes, lengthBytes, keepSize });
  }
}

/** A number of bytes that is often whole blocks, or just off. */
function bytesOf(blocks) {
  const within = fc.oneof(fc.constantFrom(0, 0, 0, 1, BLOCK_BYTES - 1), fc.nat(BLOCK_BYTES - 1));
  return fc.tuple(blocks, within).map(([count, rest]) => count * BLOCK_BYTES + rest);
}

const nearLeafEdge = fc
  .tuple(fc.nat(5), fc.nat(6))
  .map(([leaf, off]) => Math.max(0, 2 * NODE_ENTRIES * leaf + off - 3));
const change = (action, block, blocks) =>
  fc.record({
    action,
    offsetBytes: bytesOf(block),
    lengthBytes: bytesOf(blocks).filter((bytes) => bytes > 0),
    keepSize: fc.boolean(),
  });
const anywhere = fc.oneof(fc.nat(FILE_BLOCKS), nearLeafEdge);
const inPlace = fc.constantFrom('write', 'punch', 'zero', 'allocate');
const CHANGE = fc.oneof(
  { weight: 24, arbitrary: change(inPlace, anywhere, fc.nat(6)) },
  { weight: 3, arbitrary: change(inPlace, anywhere, fc.nat(3 * NODE_ENTRIES)) },
  { weight: 2, arbitrary: change(fc.constant('truncate'), fc.integer({ min: 2700, max: 3600 }), fc.constant(1)) },
);
const LAST_CHANGE = change(fc.constantFrom('truncate', 'punch'), anywhere, fc.nat(3 * NODE_ENTRIES));
/**
 * e2fsck 1.47 faults a tree of two levels that has whole leaves preallocated past the size, also one that Linux wrote.
 * So the size covers everything before e2fsck looks.
 */
const COVER_ALL = { action: 'truncate', offsetBytes: LIMIT_BYTES, lengthBytes: 0 };

/** The number of nodes at each level below the inode, as debugfs sees them. */
function nodesByLevel(box) {
  const levels = [...debugfs(box, ['dump_extents -n /file'], 'export.img').matchAll(/^ *(\d+)\/ *\d+ /gm)];
  const counts = [];
  for (const [, level] of levels) counts[level] = (counts[level] ?? 0) + 1;
  return counts;
}

export async function followsModel(box) {
  const base = await Rig.format({ dataBlocks: 10_000, logBlocks: 1024 });
  const start = new Model();
  const ino = await base.with(async (paths) => {
    const made = await paths.create('/file');
    for (const index of range(EXTENTS)) {
      const write = { action: 'write', offsetBytes: 2 * index * BLOCK_BYTES, lengthBytes: BLOCK_BYTES };
      await start.apply(paths.fs, made, write, `first ${index}`);
    }
    return made;
  });
  await checkExport(box, base);
  expect(nodesByLevel(box)).to.deep.equal([1, 5]);

  const model = new Model();
  const whole = Buffer.alloc(LIMIT_BYTES);
  const changes = fc.array(CHANGE, { minLength: 40, maxLength: 60 });
  const property = fc.asyncProperty(changes, LAST_CHANGE, fc.boolean(), async (some, last, journalsData) => {
    const rig = base.reboot();
    model.sizeBytes = start.sizeBytes;
    model.bytes.set(start.bytes);
    const work = async ({ fs: filesystem }) => {
      for (const [index, each] of [...some, last, COVER_ALL].entries()) {
        await model.apply(filesystem, ino, each, index);
        const fromBytes = Math.max(0, each.offsetBytes - 3 * BLOCK_BYTES);
        const around = whole.subarray(0, each.lengthBytes + 6 * BLOCK_BYTES);
        const found = around.subarray(0, await filesystem.read(ino, fromBytes, around));
        const expected = model.contents.subarray(fromBytes, fromBytes + around.length);
        expect(found.equals(expected), `around change ${index}`).to.equal(true);
        expect((await filesystem.attributes(ino)).sizeBytes).to.equal(model.sizeBytes);
      }
    };
    await rig.with(work, { journalsData });
    await rig.with((paths) => paths.fs.read(ino, 0, whole));
    expect(whole.equals(model.contents), 'after a remount').to.equal(true);
    await checkExport(box, rig);
    const digest = createHash('sha1').update(model.contents).digest('hex');
    expect(box.sh("debugfs -R 'cat /file' export.img | sha1sum"), 'as debugfs reads it').to.contain(digest);
  });
  await fc.assert(property, { seed: SEED, numRuns: 3, endOnFailure: true });
}

/** The extents are unwritten, and mapped many to a step, because an index block fills only after 115,600 of them. */
export async function splitsIndexBlocks(box) {
  const rig = await Rig.format({ dataBlocks: 4 * 32768, blocksPerGroup: 32768, logBlocks: 2048 });
  const logicals = range(NODE_ENTRIES ** 2).map((index) => 4 * index);
  const between = new Random(SEED).shuffled(logicals.filter((_, index) => index % 400 === 0)).map((at) => at + 2);
  const freeBlocks = await rig.with(async (paths) => {
    const file = new FileData(paths.fs.core, await paths.create('/file'));
    const before = await paths.fs.usage();
    for (const { start, count } of splitRun({ start: 0, count: logicals.length }, 2 * NODE_ENTRIES)) {
      await file.run((_, tree) => logicals.slice(start, start + count).map((at) => tree.fill(at, 1, true)));
    }
    for (const at of between) await paths.fs.write(file.ino, at * BLOCK_BYTES, Buffer.from(`<${at}>`));
    await paths.truncate('/file', 4 * logicals.length * BLOCK_BYTES);
    return before.freeBlocks;
  });
  await checkExport(box, rig);
  expect(nodesByLevel(box)[0], 'index blocks').to.be.above(1);

  await rig.with(async (paths) => {
    const ino = await paths.ino('/file');
    for (const at of between) {
      const found = Buffer.alloc(`<${at}>`.length);
      await paths.fs.read(ino, at * BLOCK_BYTES, found);
      expect(found.toString()).to.equal(`<${at}>`);
    }
    await paths.truncate('/file', 5 * BLOCK_BYTES);
    expect(freeBlocks - (await paths.fs.usage()).freeBlocks, 'blocks still held').to.equal(3);
  });
  await checkExport(box, rig);
  expect(nodesByLevel(box)).to.deep.equal([]);
}
