/** Indexed directories against a set of names. Each scenario returns the harm that it found, if any. */
import { expect } from 'chai';
import fc from 'fast-check';
import { range } from '../../src/base/blocks.js';
import { hashName } from '../../src/ext4/hash.js';
import { Random } from '../../src/sim/random.js';
import { checkExport, debugfs } from '../ext4/e2fsprogs.js';
import { Rig } from '../support/rig.js';
import { SEED } from '../support/seed.js';

/** Fifteen names of the greatest length fill a leaf, so a few thousand need a second level. */
const nameOf = (number, length = 255) => `${number}-`.padEnd(length, '\xe9');
const bytesOf = (name) => Buffer.from(name, 'latin1');

/** A wrong answer from the directory, as opposed to a failure of the test or of dcdfs. */
class Harm extends Error {}

/** Makes a scenario of a check that throws `Harm`. fast-check gives that as the cause of its own error. */
const scenario = (check) => (box) =>
  check(box).catch((error) => {
    const harm = [error, error.cause].find((each) => each instanceof Harm);
    if (!harm) throw error;
    return harm.message;
  });

/** A directory of links to one file, the names that it should hold, and a listing that is under way. */
class Folder {
  constructor(ino, fileIno, names = [], offsets = []) {
    Object.assign(this, { ino, fileIno, names: new Set(names), offsets: new Map(offsets) });
    this.rewind();
  }

  static async make(paths) {
    return new Folder(await paths.mkdir('/folder'), await paths.create('/file'));
  }

  rewind() {
    this.offset = 2;
    /** A listing must show every name that is there from its start to its end. */
    this.owed = new Set(this.names);
  }

  async add({ fs }, name) {
    fs.release((await fs.link(this.fileIno, this.ino, bytesOf(name))).ino);
    this.names.add(name);
  }

  async remove({ fs }, name) {
    await fs.remove(this.ino, bytesOf(name), false);
    this.names.delete(name);
    this.owed.delete(name);
    expect(await fs.lookUp(this.ino, bytesOf(name))).to.equal(undefined);
  }

  /** Takes at most `count` entries, as a reader with a small buffer does. Returns whether there were any. */
  async listSome({ fs }, count) {
    const entries = (await fs.list(this.ino, this.offset, count)).slice(0, count);
    for (const { name: bytes, nextOffset } of entries) {
      const name = bytes.toString('latin1');
      if (!this.names.has(name)) throw new Harm(`${name} is listed, and is not there`);
      if (nextOffset <= this.offset) throw new Harm(`the listing goes back at ${name}`);
      if ((this.offsets.get(name) ?? nextOffset) !== nextOffset) throw new Harm(`the offset of ${name} has changed`);
      this.offsets.set(name, nextOffset);
      this.owed.delete(name);
      this.offset = nextOffset;
    }
    return entries.length > 0;
  }

  async finishListing(paths, count = 500) {
    while (await this.listSome(paths, count));
    if (this.owed.size > 0) throw new Harm(`the listing missed ${this.owed.size} names`);
    this.rewind();
  }

  async findAll({ fs }, names = this.names) {
    for (const name of names) {
      if ((await fs.lookUp(this.ino, bytesOf(name)))?.ino !== this.fileIno) throw new Harm(`${name} is not found`);
      fs.release(this.fileIno);
    }
  }
}

function indexDump(box) {
  return debugfs(box, ['htree_dump /folder'], 'export.img');
}

const STEP = fc.record({
  action: fc.constantFrom('add', 'remove', 'removeNext', 'list'),
  count: fc.integer({ min: 1, max: 150 }),
  length: fc.constantFrom(8, 40, 254, 255),
});

export const followsModel = scenario(async (box) => {
  const base = await Rig.format();
  // This listing starts in a directory of one block, and ends in an index of two levels.
  const start = await base.with(async (paths) => {
    const folder = await Folder.make(paths);
    for (const number of range(6000)) {
      await folder.add(paths, nameOf(number));
      if (number === 12) await folder.finishListing(paths);
      if (number % 1000 === 12) await folder.listSome(paths, 3);
    }
    await folder.finishListing(paths);
    await folder.finishListing(paths);
    return folder;
  });
  await checkExport(box, base);
  expect(indexDump(box)).to.contain('Indirect levels: 1');

  const property = fc.asyncProperty(fc.array(STEP, { minLength: 20, maxLength: 30 }), fc.nat(), async (steps, seed) => {
    const rig = base.reboot();
    const random = new Random(seed);
    const folder = new Folder(start.ino, start.fileIno, start.names, start.offsets);
    const inOrder = [...start.names].sort((a, b) => start.offsets.get(a) - start.offsets.get(b));
    let next = start.names.size;
    await rig.with(async (paths) => {
      for (const { action, count, length } of steps) {
        if (action === 'list') await folder.listSome(paths, 5 * count);
        else if (action === 'add') for (const _ of range(count)) await folder.add(paths, nameOf(next++, length));
        else {
          // Removing from the listing's place on empties whole leaves just ahead of it.
          const from = inOrder.findIndex((name) => start.offsets.get(name) >= folder.offset);
          const names = [...folder.names];
          const chosen =
            action === 'remove' ? range(count).map(() => random.pick(names)) : inOrder.slice(from, from + 3 * count);
          for (const name of chosen) if (folder.names.has(name)) await folder.remove(paths, name);
        }
      }
    });
    await rig.with(async (paths) => {
      await folder.finishListing(paths);
      await folder.finishListing(paths, 97);
      await folder.findAll(paths, [...folder.names].slice(-1500));
    });
    await checkExport(box, rig);
  });
  await fc.assert(property, { seed: SEED, numRuns: 2, endOnFailure: true });
});

/** Two names with one hash, among enough others to make a leaf split between the two. */
function namesAroundCollision(hashKey) {
  const numbers = new Map();
  const name = bytesOf(nameOf(''));
  for (let number = 1e7; ; number++) {
    name.write(`${number}-`);
    const { major } = hashName(hashKey, name);
    const isWellInside = major > 2 ** 24 && major < 2 ** 32 - 2 ** 24;
    if (numbers.has(major) && isWellInside) {
      const others = (isWanted) => [...numbers.keys()].filter(isWanted).slice(0, 7);
      const hashes = [...others((hash) => hash < major), major, ...others((hash) => hash > major)];
      return [number, ...hashes.map((hash) => numbers.get(hash))].map((each) => nameOf(each));
    }
    numbers.set(major, number);
  }
}

export const splitsCollision = scenario(async (box) => {
  const rig = await Rig.format();
  await rig.with(async (paths) => {
    const folder = await Folder.make(paths);
    for (const name of namesAroundCollision(paths.fs.core.geometry.hashKey)) await folder.add(paths, name);
    await folder.findAll(paths);
    folder.rewind();
    await folder.finishListing(paths, 1);
  });
  await checkExport(box, rig);
  expect(indexDump(box), 'the mark of a hash that goes on in the next leaf').to.contain('(**)');
});
