import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { Damage, DeviceError, Errno, isExpected } from '../../src/base/errors.js';
import { Random } from '../../src/sim/random.js';
import { Paths, Rig } from '../support/rig.js';
import { failureOf, seeded } from '../support/seed.js';
import { firstViolation, Model } from './model.js';

const data = new Random(1).bytes(40_000);
const OPERATIONS = [
  { kind: 'create', path: '/a' },
  { kind: 'append', path: '/a', data },
  { kind: 'mkdir', path: '/d' },
  { kind: 'rename', path: '/a', to: '/d/b' },
  { kind: 'write', path: '/d/b', offset: 100, data: data.subarray(9, 7000) },
  { kind: 'truncate', path: '/d/b', size: 5000 },
];

/** Returns the error that ended the run, if one did. A hang is thrown by the clock. */
function attempt(rig, model, options) {
  return rig.run(async () => {
    let session;
    try {
      session = await rig.mount({ ...options, bypassBlocks: 6, checkpointBlocks: 20 });
      for (const [index, operation] of OPERATIONS.entries()) {
        await model.perform(new Paths(session.fs), operation);
        await session.fs.sync();
        model.noteDurable();
        if (index === 3) await rig.sleep(3000);
      }
      await session.close();
      return {};
    } catch (error) {
      const isWritable = session?.fs.isWritable;
      await session?.abandon();
      return { error, isWritable };
    }
  });
}

describe('a drive that fails', () => {
  for (const options of [{}, { noDcd: true }, { discreet: 'on', journalsData: true }]) {
    for (const failing of ['read', 'write', 'flush']) {
      it(`gives an error and loses nothing, whichever ${failing} fails, with ${JSON.stringify(options)}`, async () => {
        const base = await Rig.format();
        await base.with((paths) => paths.mkdir('/w'));
        let failures = 0;
        for (let nth = 1; failures === nth - 1; nth++) {
          const rig = base.reboot();
          const model = new Model('/w');
          let seen = 0;
          // A discard is advice, and a real drive's refusal of one is ignored.
          rig.drives[0].discard = async () => {};
          rig.drives[0].fails = (operation) => operation === failing && ++seen === nth;
          const { error, isWritable } = await attempt(rig, model, options);
          if (seen < nth) break;
          failures++;
          if (failing !== 'read')
            expect(error, `${failing} ${nth} must not pass for a success`).not.to.equal(undefined);
          if (failing !== 'read') expect(isWritable).not.to.equal(true);
          if (error) expect(error instanceof DeviceError || error.code === 'EROFS', String(error.stack)).to.equal(true);
          const after = rig.afterCrash();
          expect(await after.with((paths) => firstViolation(paths, [model])), `after ${failing} ${nth}`).to.equal(
            undefined,
          );
          expect((await after.fsck()).code).to.equal(0);
        }
        expect(failures).to.be.above(5);
      });
    }
  }
});

describe('flipped bits', () => {
  async function crashedVolume(options) {
    const rig = await Rig.format({ logBlocks: 400 });
    const model = new Model('/w');
    await rig.run(async () => {
      const session = await rig.mount(options);
      const paths = new Paths(session.fs);
      await paths.mkdir('/w');
      for (const operation of OPERATIONS) await model.perform(paths, operation).then(() => session.fs.sync());
      model.noteDurable();
      // Damage to the very last commit cannot be told from a crash in the middle of it.
      for (const name of ['/x', '/y']) await paths.create(name).then(() => session.fs.sync());
      await session.abandon();
    });
    return { rig: rig.reboot(), model };
  }

  const REGIONS = {
    label: [{}, ({ drives }) => [0, drives[0].blockCount - 1]],
    log: [{}, ({ label }) => range(label.log.count).map((index) => label.log.start + index)],
    'journal and metadata': [
      { noDcd: true, journalsData: true },
      ({ label }) => range(label.data.count).map((index) => label.data.start + index),
    ],
  };
  for (const [region, [options, blocksOf]] of Object.entries(REGIONS)) {
    it(
      `in the ${region} are harmless or are reported with their place, and fsck then repairs the volume`,
      seeded(async (seed) => {
        const random = new Random(`${region} ${seed}`);
        const { rig: base, model } = await crashedVolume(options);
        const written = blocksOf(base).filter((block) => base.drives[0].medium.blocks.has(block));
        let reported = 0;
        for (const index of range(60)) {
          const rig = base.reboot();
          rig.drives[0].flipBit(
            written[(index * 7 + seed) % written.length],
            random.below(random.pick([64, 4096, 32_768])),
          );
          const outcome = await rig
            .reboot()
            .with((paths) => firstViolation(paths, [model]))
            .catch((error) => error);
          if (outcome === undefined) continue;
          expect(isExpected(outcome), `${outcome.stack ?? outcome}`).to.equal(true);
          expect(outcome.message).to.match(/label|DCD log|journal|superblock|inode|group|directory/);
          reported++;
          expect((await rig.fsck({ repair: true })).code).to.equal(1);
          expect((await rig.fsck()).code).to.equal(0);
        }
        expect(reported).to.be.above(0);
      }),
    );
  }

  it('met by a mounted volume turn it read-only, and mark it so that only a full check clears it', async () => {
    const rig = await Rig.format();
    await rig.with(
      (paths) =>
        paths
          .mkdir('/d')
          .then(() => paths.put('/d/needle', data))
          .then(() => paths.put('/other', data)),
      { noDcd: true },
    );
    const [block] = [...rig.drives[0].medium.blocks].findLast(([, contents]) => contents.includes('needle'));
    rig.drives[0].flipBit(block, 9999);
    const reports = [];
    await rig.with(
      async (paths) => {
        expect(await failureOf(paths.stat('/d/needle'))).to.be.instanceOf(Damage);
        expect(await failureOf(paths.create('/new'))).to.deep.equal(new Errno('EROFS'));
        expect((await paths.read('/other')).equals(data)).to.equal(true);
      },
      { report: (message) => reports.push(message) },
    );
    expect(reports[0]).to.contain(`(block ${block - rig.label.data.start})`);
    expect((await failureOf(rig.with(() => {}))).message).to.contain('marked as damaged');
    expect((await rig.fsck({ repair: true, force: false })).code).to.equal(1);
    expect((await rig.with((paths) => paths.read('/d/needle'))).equals(data)).to.equal(true);
  });
});
