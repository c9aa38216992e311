/** Small volumes that hold one of every structure, and know where each lies. */
import { openForExamination } from '../../fsck/fsck.js';
import { range } from '../../src/base/blocks.js';
import { logGeometry, parseRecordHeader } from '../../src/dcd/format.js';
import { readBlocks } from '../../src/device/block-device.js';
import { ExtentNode } from '../../src/ext4/extent.js';
import { JournalSuperblockStruct } from '../../src/ext4/jbd2.js';
import { Random } from '../../src/sim/random.js';
import { StripeState } from '../../src/tiers/format.js';
import { seedOf, tierGeometryOf } from '../../src/volume/label.js';
import { Paths, Rig } from '../support/rig.js';

/** Drive 1 of three holds a copy of both the log and the map, so without it neither has a second. */
export const SHAPES = {
  'one drive': { shape: { logBlocks: 400 } },
  'a whole array': { shape: { driveCount: 3, dataBlocks: 2600, logBlocks: 400 } },
  'a degraded array': { shape: { driveCount: 3, dataBlocks: 2600, logBlocks: 400 }, gone: 1 },
};

const random = new Random('sectors');
const noise = (blocks) => random.bytes(blocks * 4096 - 100);
const AT_HOME = new Map([
  ...range(30).map((index) => [`/many/file${index}`, noise(1)]),
  ['/folder/inside', noise(1)],
  ['/mirrored', noise(3)],
  ['/scattered', Buffer.concat(range(11).map((block) => (block % 2 ? Buffer.alloc(4096) : random.bytes(4096))))],
  ['/large', noise(120)],
  ['/text', Buffer.alloc(120 * 4096, 'compress me ')],
]);
const LATE = new Map(range(3).map((index) => [`/late${index}`, noise(3)]));
export const FILES = new Map([...AT_HOME, ...LATE]);

async function writeAtHome(paths) {
  for (const folder of ['/many', '/folder']) await paths.mkdir(folder);
  for (const [path, data] of AT_HOME) {
    if (path !== '/scattered') await paths.put(path, data);
    await paths.fs.sync();
  }
  // With holes, it has more extents than fit in an inode.
  const scattered = AT_HOME.get('/scattered');
  await paths.create('/scattered');
  for (const block of [0, 2, 4, 6, 8, 10]) {
    await paths.write('/scattered', block * 4096, scattered.subarray(block * 4096, (block + 1) * 4096));
    await paths.fs.sync();
  }
}

export class Subject {
  static built = new Map();

  /** The last files are in the log after a clean unmount, in its records after a crash, or in the journal after one. */
  static of(shapeName, state) {
    const key = `${shapeName} ${state}`;
    if (!Subject.built.has(key)) Subject.built.set(key, new Subject().build(SHAPES[shapeName], state));
    return Subject.built.get(key);
  }

  async build({ shape, gone }, state) {
    Object.assign(this, { gone, rig: await Rig.format(shape) });
    await this.with(this.rig, writeAtHome, { noDcd: true });
    await this.survey();
    if (this.geometry) await this.with(this.rig, (_, { volume }) => this.fillTiers(volume.tiers), { noDcd: true });
    await this.rig.run(async () => {
      const session = await this.rig.mount({ degraded: true, noDcd: state === 'journal' }, this.drivesOf(this.rig));
      for (const [path, data] of LATE) {
        await new Paths(session.fs).put(path, data);
        await session.fs.sync();
      }
      await (state === 'clean' ? session.close() : session.abandon());
    });
    this.rig = this.rig.reboot();
    await this.survey();
    return this;
  }

  get label() {
    return this.rig.label;
  }

  get geometry() {
    return tierGeometryOf(this.label);
  }

  drivesOf(rig) {
    return rig.named.filter((_, drive) => drive !== this.gone);
  }

  with(rig, work, options = {}) {
    return rig.with(work, { degraded: true, ...options }, this.drivesOf(rig));
  }

  async fillTiers({ controls, geometry }) {
    const stripeOf = (path, block) => Math.floor(this.blockOf(path, block) / geometry.stripeBlocks);
    await controls.migrate([stripeOf('/mirrored', 1)], 'raid1');
    await controls.migrate([stripeOf('/large', 60)], 'raid5');
    await controls.compress([stripeOf('/text', 60)]);
  }

  /** Notes where everything lies, from a copy of the drives. */
  async survey() {
    const rig = this.rig.reboot();
    await rig.run(async () => {
      const { volume, examination } = await openForExamination(this.drivesOf(rig), rig.machine);
      await examination.replay();
      await examination.check();
      this.fs = examination.survey;
      this.journalRuns = examination.journalRuns;
      const journalSuperblock = await readBlocks(volume.device, this.journalRuns[0].start);
      this.journalStart = JournalSuperblockStruct.at(journalSuperblock).start;
      this.journalHead = examination.journaled.replay.position.head;
      this.slotOf = volume.dcd.log.map.slotOf;
      this.entries = new Map();
      for await (const [stripe, entry] of volume.tiers?.stripes.map.entries() ?? []) this.entries.set(stripe, entry);
      await volume.close();
    });
    const tree = await this.with(rig, (paths) => paths.tree('', new Map(), 0), { readOnly: true });
    this.inodes = new Map();
    for (const [path, { ino }] of [...tree, ['/', { ino: 2 }]]) {
      const inode = await rig.run(this.fs.readInode(ino));
      const root = ExtentNode.rootOf(inode);
      const node = root.header.depth > 0 ? root.childAt(0) : undefined;
      const leaf = node ? ExtentNode.inBlock(await rig.run(readBlocks(this.fs.workspace, node))) : root;
      this.inodes.set(path, { ino, node, extents: range(leaf.count).map((index) => leaf.extentAt(index)) });
    }
  }

  blockOf(path, logical) {
    const extent = this.inodes.get(path).extents.findLast((each) => each.logical <= logical);
    return extent.physical + logical - extent.logical;
  }

  tableBlockOf(path) {
    const index = this.inodes.get(path).ino - 1;
    const { inodesPerGroup } = this.fs.geometry;
    const { inodeTable } = this.fs.descriptor(Math.floor(index / inodesPerGroup));
    return inodeTable + Math.floor((index % inodesPerGroup) / 16);
  }

  /** The paths whose inodes or blocks lie in some home blocks. */
  pathsIn(isHit) {
    const blocksOf = ({ node, extents }) => [
      ...(node ? [node] : []),
      ...extents.flatMap(({ physical, count }) => range(count).map((index) => physical + index)),
    ];
    const isOwner = ([path, inode]) => [this.tableBlockOf(path), ...blocksOf(inode)].some(isHit);
    return [...this.inodes].filter(isOwner).map(([path]) => path);
  }

  /** One copy on a whole array, and otherwise all that are left. */
  copies(places) {
    return this.gone === undefined ? places.slice(0, 1) : places.filter(({ drive }) => drive !== this.gone);
  }

  inLog(block) {
    return this.copies(
      (this.geometry?.logDrives ?? [0]).map((drive) => ({ drive, block: this.label.log.start + block })),
    );
  }

  inMap(block) {
    return this.copies(this.geometry.mapDrives.map((drive) => ({ drive, block: this.label.map.start + block })));
  }

  get log() {
    return logGeometry(this.label.log.count, seedOf(this.label));
  }

  /** The slot of the header of the record that holds a home block. */
  headerSlotOf(homeBlock) {
    const { log } = this;
    const isHeader = (slot) => {
      const stored = this.rig.drives[0].medium.blocks.get(this.label.log.start + log.firstSlotBlock + slot);
      return parseRecordHeader(stored, slot, log) !== undefined;
    };
    return range(this.slotOf.get(homeBlock)).findLast((slot) => slot < this.slotOf.get(homeBlock) && isHeader(slot));
  }

  /** Where the newest copy of a home block lies. If that is on the missing drive, the parity that stands for it. */
  home(block) {
    const { geometry } = this;
    if (this.slotOf.has(block)) return this.inLog(this.log.firstSlotBlock + this.slotOf.get(block));
    if (!geometry) return [{ drive: 0, block: this.label.data.start + block }];
    const entry = this.entries.get(Math.floor(block / geometry.stripeBlocks));
    const index = entry.state === StripeState.Compressed ? entry.offsetBlocks : block % geometry.stripeBlocks;
    if (entry.state === StripeState.Raid1) return this.copies(geometry.copiesOf(entry, index));
    const data = geometry.addressOf(entry.physical, index);
    return [data.drive === this.gone ? { ...data, drive: geometry.parityDrive(entry.physical) } : data];
  }
}
