/** A small volume with every kind of structure in it, and a map of where each one lies. */
import { range } from '../../src/base/blocks.js';
import { rawCrc } from '../../src/base/crc.js';
import { encodeAcl } from '../../src/ext4/acl.js';
import { sealLeaf, usedDirents } from '../../src/ext4/dirent.js';
import { ExtentNode } from '../../src/ext4/extent.js';
import { Geometry } from '../../src/ext4/geometry.js';
import { bitmapCrc, descriptorCrc, descriptorIn } from '../../src/ext4/group.js';
import { IndexNode } from '../../src/ext4/htree.js';
import { FileType, hasBlocks, InodeStruct, inodeSeed, sealInode } from '../../src/ext4/inode.js';
import { SuperblockStruct, sealSuperblock } from '../../src/ext4/superblock.js';
import { XattrBlockHeader, xattrBlockCrc } from '../../src/ext4/xattr.js';
import { Random } from '../../src/sim/random.js';
import { FILE, Paths, Rig } from '../support/rig.js';

export const KINDS = [
  'superblock',
  'descriptor',
  'bitmap',
  'inode',
  'extent',
  'directory',
  'index',
  'attribute',
  'orphan',
  'journal',
];

export async function fillWithEverything(paths, random) {
  const { fs } = paths;
  const setXattr = async (path, name, value) => fs.setXattr(await paths.ino(path), Buffer.from(name), value);
  for (const folder of ['/a', '/a/b', '/a/b/c', '/big', '/empty']) await paths.mkdir(folder);
  for (const index of range(12))
    await paths.put(`${random.pick(['', '/a', '/a/b', '/a/b/c'])}/f${index}`, random.bytes(random.below(20_000)));
  for (const index of range(60)) await paths.create(`/big/${'n'.repeat(150)}${index}`);
  for (const [name, count] of [
    ['/sparse', 3],
    ['/a/fragments', 30],
  ]) {
    await paths.create(name);
    for (const index of range(count)) await paths.write(name, index * 8192, random.bytes(4000));
  }
  const ino = await paths.put('/preallocated', random.bytes(5000));
  await fs.changeSpace(ino, { action: 'allocate', offsetBytes: 0, lengthBytes: 40_000, keepSize: true });
  await paths.link('/sparse', '/a/b/hard');
  await paths.create('/short', { ...FILE, mode: FileType.Symlink | 0o777, target: Buffer.from('a/b/c') });
  await paths.create('/long', { ...FILE, mode: FileType.Symlink | 0o777, target: Buffer.alloc(300, 'x/') });
  await paths.create('/a/null', { ...FILE, mode: FileType.CharDevice | 0o666, device: 0x103 });
  await paths.create('/a/fifo', { ...FILE, mode: FileType.Fifo | 0o644 });
  await setXattr('/sparse', 'user.small', Buffer.from('in the inode'));
  for (const path of ['/preallocated', '/a/b'])
    for (const index of range(3)) await setXattr(path, `user.k${index}`, random.bytes(150));
  const acl = [
    [1, 6],
    [2, 4, 1000],
    [4, 4],
    [16, 4],
    [32, 0],
  ].map(([tag, permissions, id = 0]) => ({ tag, permissions, id }));
  await setXattr('/a/fragments', 'system.posix_acl_access', encodeAcl(acl, 'public'));
}

/** Finds every structure. A site is some bytes of one block, the inodes that they belong to, and how to seal them again. */
function findSites(read, inodes, orphans) {
  const sites = Object.fromEntries(KINDS.map((kind) => [kind, []]));
  const add = (kind, block, from, to, owners, reseal = () => {}) =>
    sites[kind].push({ block, from, to, owners, reseal });
  const geometry = new Geometry(SuperblockStruct.at(read(0), 1024));
  const resealSuperblock = (data) => sealSuperblock(SuperblockStruct.at(data, 1024));
  for (const { offset } of Object.values(SuperblockStruct.fields))
    add('superblock', 0, 1024 + offset, 1028 + offset, [], resealSuperblock);
  add('superblock', 0, 1024, 1024 + 0x290, [], resealSuperblock);
  add('orphan', 0, 1024 + 0xe8, 1024 + 0xec, orphans, resealSuperblock);

  const resealDescriptor = (data, group) => {
    descriptorIn(data, group, geometry).checksum = descriptorCrc(descriptorIn(data, group, geometry), group, geometry);
  };
  for (const group of range(geometry.groupCount)) {
    add('descriptor', 1, 64 * group, 64 * group + 64, [], (data) => resealDescriptor(data, group));
    for (const [name, bits, uninit] of [
      ['block', geometry.blocksPerGroup, 2],
      ['inode', geometry.inodesPerGroup, 1],
    ]) {
      if (descriptorIn(read(1), group, geometry).flags & uninit) continue;
      const reseal = (data, edit) =>
        edit(1, (descriptors) => {
          descriptorIn(descriptors, group, geometry)[`${name}BitmapChecksum`] = bitmapCrc(data, bits, geometry);
          resealDescriptor(descriptors, group);
        });
      for (const to of [16, bits / 8, 4096])
        add('bitmap', descriptorIn(read(1), group, geometry)[`${name}Bitmap`], 0, to, [], reseal);
    }
  }

  for (const ino of new Set([
    ...range(12).map((index) => index + 1),
    ...inodes,
    ...orphans,
    Math.max(...inodes, ...orphans) + 1,
  ])) {
    const index = (ino - 1) % geometry.inodesPerGroup;
    const block = descriptorIn(read(1), geometry.groupOfInode(ino), geometry).inodeTable + (index >> 4);
    const base = (index % 16) * 256;
    const inode = InodeStruct.at(read(block), base);
    const seed = inodeSeed(geometry.checksumSeed, ino, inode);
    const reseal = (data) =>
      sealInode(InodeStruct.at(data, base), inodeSeed(geometry.checksumSeed, ino, InodeStruct.at(data, base)));
    if (inode.sizeBytes > 0 || inode.mode === 0 || ino % 8 === 0 || !hasBlocks(inode)) {
      for (const [from, to] of [
        [0, 8],
        [0x14, 0x24],
        [0x64, 0x84],
        [0, 256],
      ])
        add(ino === 8 ? 'journal' : 'inode', block, base + from, base + to, [ino], reseal);
    }
    if (orphans.includes(ino))
      for (const [from, to] of [
        [0x14, 0x18],
        [0x1a, 0x1c],
        [0, 0x40],
      ])
        add('orphan', block, base + from, base + to, orphans, reseal);
    if (read(block).readUInt32LE(base + 160) !== 0) add('attribute', block, base + 160, base + 256, [ino], reseal);
    if (inode.xattrBlock) {
      const resealBlock = (data) => {
        XattrBlockHeader.at(data).checksum = xattrBlockCrc(data, inode.xattrBlock, geometry.checksumSeed);
      };
      for (const [from, to] of [
        [0, 32],
        [32, 100],
        [3600, 4096],
      ])
        add('attribute', inode.xattrBlock, from, to, [ino], resealBlock);
    }
    if (!hasBlocks(inode) || !(inode.flags & 0x80000)) continue;

    const root = ExtentNode.rootOf(inode);
    if (root.count > 0)
      add(ino === 8 ? 'journal' : 'extent', block, base + 0x28, base + 0x34 + 12 * root.count, [ino], reseal);
    const leaves =
      root.header.depth === 0 ? [root] : range(root.count).map((at) => ExtentNode.inBlock(read(root.childAt(at))));
    for (const at of root.header.depth === 0 ? [] : range(root.count)) {
      const resealNode = (data) => data.writeUInt32LE(rawCrc(seed, data.subarray(0, 4092)), 4092);
      for (const to of [12, 36, ...range(8).map(() => 12 + 12 * leaves[at].count)])
        add('extent', root.childAt(at), 0, to, [ino], resealNode);
    }
    const extents = leaves.flatMap((leaf) => range(leaf.count).map((at) => leaf.extentAt(at)));
    if (ino === 8) {
      const resealJournal = (data) =>
        data.writeUInt32BE(rawCrc(0xffffffff, data.fill(0, 0xfc, 0x100).subarray(0, 1024)), 0xfc);
      for (const to of [0x30, 0x30, 0x60, 0x60, 0x100]) add('journal', extents[0].physical, 0, to, [], resealJournal);
    }
    if ((inode.mode & 0o170000) !== FileType.Directory) continue;
    for (const { logical, physical } of extents.flatMap((extent) =>
      range(extent.count).map((at) => ({ logical: extent.logical + at, physical: extent.physical + at })),
    )) {
      if (logical === 0 && inode.flags & 0x1000) {
        add('index', physical, 0, 32 + 8 * new IndexNode(read(physical), { isRoot: true }).count, [ino], (data) =>
          new IndexNode(data, { isRoot: true }).seal(seed),
        );
        add('index', physical, 32, 32 + 8 * new IndexNode(read(physical), { isRoot: true }).count, [ino], (data) =>
          new IndexNode(data, { isRoot: true }).seal(seed),
        );
        continue;
      }
      for (const { base: at } of usedDirents(read(physical)).slice(0, 8))
        add('directory', physical, at, at + 12, [ino], (data) => sealLeaf(data, seed));
      add('directory', physical, 4084, 4096, [ino]);
    }
  }
  return sites;
}

async function describeTree(paths) {
  const tree = await paths.tree('', new Map(), 2 ** 20);
  for (const entry of tree.values()) {
    const names = await paths.fs.listXattrs(entry.ino);
    entry.xattrs = (
      await Promise.all(
        names.map(async (name) => `${name}=${(await paths.fs.getXattr(entry.ino, name))?.toString('hex')}`),
      )
    )
      .sort()
      .join();
  }
  return tree;
}

export class Subject {
  /** `rig` must have nothing pending in its log or its journal. */
  static async of(rig, orphans = []) {
    const tree = await rig.reboot().with(describeTree, { readOnly: true });
    const read = (block) =>
      Buffer.from(rig.drives[0].medium.blocks.get(rig.label.data.start + block) ?? Buffer.alloc(4096));
    return Object.assign(new Subject(), {
      rig,
      tree,
      sites: findSites(read, [2, ...[...tree.values()].map(({ ino }) => ino)], orphans),
    });
  }

  /** e2fsck -n flags any orphan list, so only the trials of that list have one. */
  static async make(hasOrphans = false) {
    const rig = await Rig.format({ dataBlocks: 6500 });
    const random = new Random('subject');
    const orphans = [];
    await rig.run(async () => {
      const session = await rig.mount({ noDcd: true, checkpointBlocks: 1 });
      const paths = new Paths(session.fs);
      await fillWithEverything(paths, random);
      for (const name of hasOrphans ? ['gone1', 'gone2', 'gone3'] : []) {
        orphans.push((await session.fs.holdInode(await paths.put(`/${name}`, random.bytes(9000)))).ino);
        await paths.remove(`/${name}`);
      }
      await session.fs.sync();
      await rig.sleep(10);
      await session.abandon();
    });
    return Subject.of(rig.reboot(), orphans);
  }

  /** A copy with one structure damaged. Half the time its checksum is made right again. */
  corrupt(kind, random) {
    const rig = this.rig.reboot();
    const { medium } = rig.drives[0];
    const edit = (block, change) => {
      const data = Buffer.from(medium.blocks.get(rig.label.data.start + block) ?? Buffer.alloc(4096));
      change(data);
      medium.write(rig.label.data.start + block, data);
    };
    const { block, from, to, owners, reseal } = random.pick(this.sites[kind]);
    const at = from + random.below(to - from);
    const word = at - (at % 4);
    const isSealed = random.chance(0.5);
    const changes = {
      flip: (data) => data.writeUInt8(data[at] ^ (1 << random.below(8)), at),
      byte: (data) => data.writeUInt8(random.below(256), at),
      nudge: (data) => data.writeUInt32LE((data.readUInt32LE(word) + random.pick([-3, -2, -1, 1, 2, 8])) >>> 0, word),
      zero: (data) => data.writeUInt32LE(0, word),
      ones: (data) => data.writeUInt32LE(0xffffffff, word),
      small: (data) => data.writeUInt32LE(random.below(random.pick([120, 2400])), word),
      noise: (data) => random.bytes(to - from).copy(data, from),
    };
    const how = random.pick(['flip', 'flip', 'flip', ...Object.keys(changes)]);
    let change = '';
    edit(block, (data) => {
      const before = data.readUInt32LE(word);
      changes[how](data);
      change = `${before.toString(16)} to ${data.readUInt32LE(word).toString(16)}`;
      if (isSealed) reseal(data, edit);
    });
    return {
      rig,
      owners,
      what: `${how} at ${block}:0x${word.toString(16)}, ${change}, of inode ${owners}${isSealed ? ', sealed' : ''}`,
    };
  }

  /** The first file that the damage did not touch, and that is not as it was. Below a damaged directory it may have moved. */
  async firstHarmed(rig, owners) {
    const after = await rig.with(describeTree, { readOnly: true });
    const byInode = new Map([...after.values()].map((entry) => [entry.ino, entry]));
    const touchedPaths = [['', { ino: 2 }], ...this.tree]
      .filter(([, { ino }]) => owners.includes(ino))
      .map(([path]) => `${path}/`);
    for (const [path, before] of this.tree) {
      if (owners.includes(before.ino)) continue;
      const found = touchedPaths.some((touched) => path.startsWith(touched))
        ? byInode.get(before.ino)
        : after.get(path);
      const isSame = found && ['ino', 'mode', 'uid', 'device', 'xattrs'].every((key) => found[key] === before[key]);
      if (!isSame || (before.data && !(found.sizeBytes === before.sizeBytes && before.data.equals(found.data))))
        return path;
    }
    return undefined;
  }
}
