import { expect } from 'chai';
import { formatVolume } from '../../mkfs/format.js';
import { blockAt } from '../../src/base/blocks.js';
import { Refusal } from '../../src/base/errors.js';
import { readBlocks } from '../../src/device/block-device.js';
import { FileDevice } from '../../src/device/file-device.js';
import { Random } from '../../src/sim/random.js';
import { exportImage } from '../../src/upkeep/export.js';
import { expectHarm } from '../support/controls.js';
import { Rig } from '../support/rig.js';
import { useSandbox } from '../support/sandbox.js';
import { failureOf, seeded } from '../support/seed.js';
import { cutEverywhere, enlarged, expectFiles, expectSound, growing, withFiles } from './grow-scenarios.js';

const SHAPES = {
  'a single drive': { dataBlocks: 1800 },
  'a mirror': { driveCount: 2, dataBlocks: 2300 },
  'a tiered volume': { driveCount: 3, dataBlocks: 1400 },
};

describe('grow', () => {
  for (const [name, shape] of Object.entries(SHAPES)) {
    for (const lying of [false, true]) {
      it(
        `leaves ${name} whole at every power cut on ${lying ? 'lying' : 'honest'} drives, and a second run finishes`,
        seeded(async () => {
          const { fault, fromBlocks, toBlocks, sizesLeft } = await cutEverywhere(shape, { lying });
          expect(fault).to.equal(undefined);
          expect(toBlocks).to.be.above(fromBlocks + 1000);
          expect(sizesLeft).to.have.members([fromBlocks, toBlocks]);
        }),
      );
    }

    it(`gives all the new space of ${name} to files`, async () => {
      const rig = enlarged(await withFiles(shape), 1300);
      const freeBlocks = () => rig.with(async ({ fs }) => (await fs.usage()).freeBlocks);
      const freeBefore = await freeBlocks();
      await growing(rig);
      const data = new Random(3).bytes(4096 * (await freeBlocks()));
      const { sizeBytes } = await rig.with((paths) => paths.put('/new', data).then(() => paths.stat('/new')));
      expect(sizeBytes / 4096).to.be.above(Math.max(freeBefore + 1000, data.length / 4096 - 100));
      const found = await rig.with((paths) => expectFiles(paths).then(() => paths.read('/new')));
      expect(found.equals(data.subarray(0, sizeBytes))).to.equal(true);
      await expectSound(rig);
    });
  }

  it('contrast: is not whole on a lying drive whose flush workload is too small', async () => {
    const shape = { ...SHAPES['a single drive'], workload: { count: 1, blocksEach: 1 } };
    expect((await cutEverywhere(shape, { lying: true }, 4)).fault).to.match(/^cut \d+ of \d+: a check fails/);
  });

  it('control: a label is lost when it names a backup that is not yet in place', () =>
    expectHarm(
      { without: 'backup-label-first', harm: /a check fails: the last label of drive0 is damaged$/ },
      async () => {
        const { fault } = await cutEverywhere(SHAPES['a single drive'], {}, 12);
        return fault;
      },
    ));

  it('keeps the size of a volume whose drives have not grown', async () => {
    const rig = await withFiles(SHAPES['a tiered volume']);
    const { fromBlocks, toBlocks } = await growing(rig);
    expect(toBlocks).to.equal(fromBlocks);
    await rig.with(expectFiles);
  });

  it('refuses, with nothing written, drives whose new map would lie on the old one', async () => {
    const rig = enlarged(await withFiles(SHAPES['a mirror']), 200);
    const error = await failureOf(growing(rig));
    expect(error).to.be.instanceOf(Refusal);
    expect(error.message).to.contain('enlarge them further');
    expect(rig.drives.map(({ counters }) => counters.writes)).to.deep.equal([0, 0]);
  });

  it('grows a volume that has a log device', async () => {
    const rig = enlarged(await withFiles({ ...SHAPES['a mirror'], hasLogDevice: true }), 1300);
    const { fromBlocks, toBlocks } = await growing(rig);
    expect(toBlocks).to.be.above(fromBlocks + 1000);
    await rig.with(expectFiles);
    await expectSound(rig);
  });

  it('grows a volume that is known to lack a drive, and refuses one that is not', async () => {
    const rig = enlarged(await withFiles(SHAPES['a tiered volume']), 1300);
    const rest = rig.named.slice(1);
    expect((await failureOf(growing(rig, rest))).message).to.contain('list every member');
    await rig.with(expectFiles, { degraded: true }, rest);
    const { fromBlocks, toBlocks } = await growing(rig, rest);
    expect(toBlocks).to.be.above(fromBlocks + 1000);
    await rig.with(expectFiles, { degraded: true }, rest);
  });

  it('keeps the blocks of a raw volume, in every tier', async () => {
    const small = await Rig.format({ ...SHAPES['a tiered volume'], isRaw: true });
    const data = Buffer.alloc(4096 * 128, 'compressible ');
    await small.run(async () => {
      const volume = await small.openVolume({ noDcd: true });
      await volume.device.write(0, data);
      await volume.tiers.controls.migrate([1], 'raid1');
      await volume.tiers.controls.compress([2, 3]);
      await volume.close();
    });
    const rig = enlarged(small, 1300);
    const { fromBlocks, toBlocks } = await growing(rig);
    expect(toBlocks).to.be.above(fromBlocks + 1000);
    await rig.run(async () => {
      const { device, tiers } = await rig.openVolume();
      expect(tiers.controls.summaryNow().stripes).to.deep.equal({ raid1: 1, raid5: 1, compressed: 2 });
      await device.write(toBlocks - 1, blockAt(data, 0));
      expect((await readBlocks(device, 0, 128)).equals(data)).to.equal(true);
    });
  });

  describe('as e2fsck sees it after export', () => {
    const box = useSandbox('e2fsck', 'dumpe2fs', 'mke2fs');

    async function expectE2fsckPasses(rig, blockCount) {
      await expectSound(rig);
      await exportImage(rig.named, box.path('export.img'), rig.machine);
      expect(box.sh('e2fsck -fn export.img')).not.to.contain('? no');
      const header = box.sh('dumpe2fs -h export.img; rm export.img');
      expect(header).to.match(new RegExp(`Block count: +${blockCount}\n`));
      return header;
    }

    /** A volume around what mke2fs makes, as an import gives. */
    async function imported(options) {
      const rig = await Rig.format({ dataBlocks: 8192 });
      box.sh(`mke2fs -q -t ext4 -b 4096 -I 256 -J size=4 -O metadata_csum,64bit ${options} made.img 8192`);
      const source = FileDevice.open(box.path('made.img'), { readOnly: true });
      const contents = await readBlocks(source, 0, 8192).finally(() => source.close());
      await rig.run(formatVolume(rig.named, rig.label, rig.environment, (home) => home.write(0, contents)));
      return rig;
    }

    it('crosses the end of a descriptor block, and then that of another', async () => {
      let rig = await withFiles({ dataBlocks: 60 * 512, blocksPerGroup: 512 });
      for (const moreGroups of [4, 1, 70]) {
        rig = enlarged(rig, moreGroups * 512);
        const header = await expectE2fsckPasses(rig, (await growing(rig)).toBlocks);
        expect(header.includes('meta_bg')).to.equal(moreGroups !== 4);
        await rig.with(expectFiles);
      }
    });

    it('grows what mke2fs made, with a resize inode', async () => {
      const rig = enlarged(await imported('-g 2048 -O resize_inode'), 64 * 2048);
      await expectE2fsckPasses(rig, (await growing(rig)).toBlocks);
    });
  });
});
