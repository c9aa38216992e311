import { expect } from 'chai';
import { newBlocks } from '../../src/base/blocks.js';
import { isExpected } from '../../src/base/errors.js';
import { readBlocks } from '../../src/device/block-device.js';
import { Geometry } from '../../src/ext4/geometry.js';
import { descriptorIn } from '../../src/ext4/group.js';
import { isSuperblockSealed } from '../../src/ext4/superblock.js';
import { readSuperblock } from '../../src/fs/open.js';
import { openAdopted } from '../../src/volume/adopted.js';
import { encodeDeed, encodeMark, encodeSignpost, encodeTable, Stage } from '../../src/volume/adoption-format.js';
import { BOOT_CODE, CORPUS_NEEDS, CRASHED_FILES, crash, FEATURES } from '../ext4/corpus.js';
import { itHolds } from '../support/controls.js';
import { useSandbox } from '../support/sandbox.js';
import { failureOf } from '../support/seed.js';
import { adopting, firstLost, releasing, rigOf } from '../upkeep/adopt-scenarios.js';

describe('the bytes of an adopted drive', () => {
  /** Long stretches of zeros are shown by their length. */
  const shown = (data) =>
    data
      .toString('hex')
      .replace(/(.{8})/g, '$1 ')
      .replace(/(00000000 ){4,}/g, (zeros) => `+${(zeros.length / 9) * 4} `)
      .trim();

  it('stay as they are', () => {
    const deedBlocks = [5, 2 ** 33];
    const runs = [
      { start: 4, count: 1 },
      { start: 2 ** 32 + 7, count: 32768 },
    ];
    const deed = {
      stage: Stage.Adopted,
      blocksPerGroup: 32768,
      runs,
      deedBlocks,
      tableBlocks: [[8], [9]],
      bootSector: Buffer.alloc(512),
    };
    const encoded = [encodeMark(deedBlocks), encodeSignpost(deedBlocks), encodeDeed(deed), encodeTable(deed)];
    expect(encoded.map(shown)).to.deep.equal([
      '+96 00000040 +284 05000000 00000000 00000000 02000000 8d2c907c',
      '64636466 73766f6c 02000000 01000000 +408 61646f70 74656400 05000000 00000000 00000000 02000000 +60 14f84787',
      '64636466 73646565 02000000 00800000 02000000 e8142a03 05000000 00000000 00000000 02000000 08000000 +124 09000000 +336 702d3307 +3584',
      '04000000 00000100 07000000 01000080 +4080',
    ]);
  });
});

describe('the structures of an adopted drive', () => {
  const box = useSandbox(...CORPUS_NEEDS);

  async function adoptedRig(features) {
    crash(box, { features });
    const fresh = rigOf(box.path('crashed.img'));
    await adopting(fresh);
    const rig = fresh.reboot();
    return { rig, adopted: await rig.run(openAdopted(rig.drives[0], 'drive0')) };
  }

  /** On a filesystem without checksums, the first hidden blocks are marked as free. */
  async function withBitmapCleared() {
    const { rig, adopted } = await adoptedRig(FEATURES.raspberry);
    const [drive] = rig.drives;
    const geometry = new Geometry(await rig.run(readSuperblock(drive)));
    const [{ start }] = adopted.deed.runs;
    const { blockBitmap } = descriptorIn(await rig.run(readBlocks(drive, 1)), geometry.groupOfBlock(start), geometry);
    const bitmap = await rig.run(readBlocks(drive, blockBitmap));
    const from = Math.ceil((start % geometry.blocksPerGroup) / 8);
    drive.medium.write(blockBitmap, bitmap.fill(0, from, from + 16));
    return rig.reboot();
  }

  it('leave the checksum of the superblock right, and survive the loss of any one of their blocks', async () => {
    const { rig: sound, adopted } = await adoptedRig();
    expect(isSuperblockSealed(await sound.run(readSuperblock(sound.drives[0])))).to.equal(true);
    const { deedBlocks, tableBlocks, runs } = adopted.deed;
    for (const block of [0, ...deedBlocks, ...tableBlocks.flat(), runs[0].start, runs.at(-1).start]) {
      const rig = sound.reboot();
      rig.drives[0].medium.write(block, newBlocks());
      expect((await rig.fsck({ repair: true })).code, `block ${block}`).to.equal(1);
      expect((await rig.fsck()).code, `block ${block}`).to.equal(0);
      expect(await rig.with((paths) => firstLost(paths, CRASHED_FILES)), `block ${block}`).to.equal(undefined);
      await releasing(rig);
      const first = await rig.run(readBlocks(rig.drives[0], 0));
      expect(first.subarray(0, 512).equals(BOOT_CODE.subarray(0, 512)), `block ${block}`).to.equal(true);
    }
  });

  it('are made and removed although a backup superblock cannot be read', async () => {
    crash(box);
    const rig = rigOf(box.path('crashed.img'));
    rig.drives[0].spoil(8192);
    await adopting(rig);
    expect((await rig.fsck({ repair: true })).code).to.equal(1);
    await releasing(rig);
    expect(await rig.run(openAdopted(rig.drives[0], 'drive0'))).to.equal(undefined);
  });

  it('are not believed when a volume has been made over them', async () => {
    const { rig } = await adoptedRig();
    const [drive] = rig.drives;
    drive.medium.write(0, newBlocks());
    drive.medium.write(drive.blockCount - 1, Buffer.alloc(4096, 'dcdfsvol'));
    expect(await rig.run(openAdopted(drive, 'drive0', { asksBackups: true }))).to.equal(undefined);
  });

  it('keep a damaged volume from being released, until fsck has repaired it', async () => {
    const rig = await withBitmapCleared();
    expect((await failureOf(releasing(rig))).message).to.contain('fsck.dcdfs -fy');
    expect(rig.drives[0].counters.writes).to.equal(0);
    expect((await rig.fsck({ repair: true })).code).to.equal(1);
    await releasing(rig);
  });

  itHolds('are not handed to files when damage to a bitmap says that they are free', async () => {
    const rig = await withBitmapCleared();
    const error = await rig.with(async () => {}).catch((thrown) => thrown);
    if (!error) return 'the volume mounts with its log marked as free';
    expect(error.message).to.contain("has lost the volume's own blocks");
    return undefined;
  }, [{ without: 'hidden-blocks-verified', harm: /^the volume mounts with its log marked as free$/ }]);

  itHolds('cannot be overwritten through the home area', async () => {
    const { rig, adopted } = await adoptedRig();
    const [block] = adopted.deed.deedBlocks;
    const before = await rig.run(readBlocks(adopted.drive, block));
    await rig.run(adopted.write(adopted.homeStart + block, newBlocks())).catch((error) => {
      if (!isExpected(error)) throw error;
    });
    const after = await rig.run(readBlocks(adopted.drive, block));
    return after.equals(before) ? undefined : 'a deed is overwritten';
  }, [{ without: 'hidden-blocks-stay-hidden', harm: /^a deed is overwritten$/ }]);
});
