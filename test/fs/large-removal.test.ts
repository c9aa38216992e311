import { expect } from 'chai';
import { BLOCK_BYTES, range } from '../../src/base/blocks.js';
import { BLOCK_UNINIT } from '../../src/ext4/group.js';
import { checkExport } from '../ext4/e2fsprogs.js';
import { format1Programs } from '../support/released.js';
import { Rig } from '../support/rig.js';
import { needs, useSandbox } from '../support/sandbox.js';

const GROUP_BLOCKS = 2048;
const FILE_GROUPS = 160;

/** A volume that is nearly filled by one preallocated file. */
async function filledRig() {
  const rig = await Rig.format({ dataBlocks: (FILE_GROUPS + 20) * GROUP_BLOCKS, blocksPerGroup: GROUP_BLOCKS });
  const empty = await rig.with(async (paths) => {
    const usage = await paths.fs.usage();
    await preallocate(paths, '/large');
    return usage;
  });
  return { rig, empty };
}

async function preallocate(paths, path) {
  const lengthBytes = FILE_GROUPS * GROUP_BLOCKS * BLOCK_BYTES;
  await paths.fs.changeSpace(await paths.create(path), { action: 'allocate', offsetBytes: 0, lengthBytes });
}

describe('the removal of a very large file', () => {
  const box = useSandbox('e2fsck');

  it('shows in the free space at once, while it still goes on', async () => {
    const { rig, empty } = await filledRig();
    await rig.with(async (paths) => {
      const ino = await paths.ino('/large');
      await paths.remove('/large');
      expect((await paths.fs.usage()).freeBlocks).to.equal(empty.freeBlocks);
      expect(paths.fs.core.orphans.has(ino), 'it still goes on').to.equal(true);
      await rig.sleep(1000);
      expect(await paths.fs.usage()).to.deep.equal(empty);
    });
  });

  it('shows too when the holder lets go just after the question', async () => {
    const { rig, empty } = await filledRig();
    await rig.with(async (paths) => {
      const { ino } = await paths.fs.holdInode(await paths.ino('/large'));
      await paths.remove('/large');
      const usage = paths.fs.usage();
      await rig.sleep(0.5);
      paths.fs.release(ino);
      expect((await usage).freeBlocks).to.equal(empty.freeBlocks);
    });
  });

  it('leaves most bitmaps alone, and the space can be used again, wherever the power is cut', async () => {
    const { rig, empty } = await filledRig();
    const crashes = [];
    await rig.with(async (paths) => {
      const { core } = paths.fs;
      await paths.remove('/large');
      await paths.fs.usage();
      await paths.fs.sync();
      crashes.push(rig.afterCrash());
      await rig.sleep(1000);
      const flags = await core.run((operation) => range(FILE_GROUPS).map((group) => operation.descriptor(group).flags));
      expect(flags.filter((each) => each & BLOCK_UNINIT).length).to.be.above(0.8 * FILE_GROUPS);
      await preallocate(paths, '/again');
      await paths.fs.sync();
      crashes.push(rig.afterCrash());
      await paths.remove('/again');
    });
    for (const each of [rig, ...crashes]) await checkExport(box, each);
    expect(await crashes[0].with((paths) => paths.fs.usage())).to.deep.equal(empty);
  });

  it('leaves groups that Linux and the release that wrote format 1 can fill again', function () {
    needs(this, 'fuse', 'loop', 'dumpe2fs');
    const old = format1Programs(this);
    const fill = 'fallocate -l 1500M m/large';
    box.sh('mkfs.dcdfs --size 2G v.img');
    box.mount();
    box.sh(`${fill}; sync m/large; rm m/large; dcdfs unmount m`);
    box.expectSound();
    expect(Number(box.sh('dumpe2fs export.img | grep -c BLOCK_UNINIT'))).to.be.above(8);
    box.sh(`mount -o loop export.img m; ${fill}; umount m; e2fsck -fn export.img`);
    box.sh(`${old}/dcdfs mount v.img m; ${fill}; ${old}/dcdfs unmount m`);
    expect(box.sh(`${old}/fsck.dcdfs -fn v.img`)).to.contain('no problems');
  });
});
