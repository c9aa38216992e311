import { expect } from 'chai';
import { checkMounted, checkUnmounted } from '../../fsck/device-check.js';
import { fsck } from '../../fsck/fsck.js';
import { range } from '../../src/base/blocks.js';
import { ignore } from '../../src/base/errors.js';
import { readBlocks } from '../../src/device/block-device.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { NO_MEMBER, versionOf } from '../../src/volume/label.js';
import { readRoster } from '../../src/volume/roster.js';
import { itHolds } from '../support/controls.js';
import { Paths, Rig } from '../support/rig.js';
import { structuresOf } from './structures.js';
import { FILES, Subject } from './subject.js';
import { caught, readFiles, Trial } from './trial.js';

const DEGRADED = 'a degraded array';

async function spoiled(shapeName, placesOf, state = 'clean') {
  const subject = await Subject.of(shapeName, state);
  const rig = subject.rig.reboot();
  for (const { drive, block } of placesOf(subject)) rig.drives[drive].spoil(block);
  return { subject, rig };
}

const inFile = (path, block) => (subject) => subject.home(subject.blockOf(path, block));

/** What a block of a file reads as: `right`, `wrong`, or an error's code. */
async function readBlock(paths, path, block) {
  const data = Buffer.alloc(4096);
  const error = await caught(paths.fs.read(await paths.ino(path), block * 4096, data).then(ignore));
  return error?.code ?? (data.equals(FILES.get(path).subarray(block * 4096, (block + 1) * 4096)) ? 'right' : 'wrong');
}

const writeBlock = (paths, path, block) =>
  paths
    .write(path, block * 4096, FILES.get(path).subarray(block * 4096, (block + 1) * 4096))
    .then(() => paths.fs.sync());

const staysLost = (found) => (found === 'lost-block' ? undefined : `the lost block reads ${found}`);

function trialOf(shapeName, name, fault = 'unreadable') {
  const structure = Object.fromEntries(structuresOf(shapeName))[name];
  return async () => {
    const subject = await Subject.of(shapeName, structure.state ?? 'clean');
    const expected = { ...structure, costs: structure.costs?.(subject) };
    return new Trial(subject, structure.at(subject), fault, expected).run();
  };
}

describe('a lost block', () => {
  const lostInLog = async () => {
    const { rig } = await spoiled('one drive', inFile('/late1', 1));
    await rig.with((_, { volume }) => volume.dcd.drain());
    return rig.afterCrash();
  };

  itHolds(
    'of the log stays lost through destaging, a crash and a mount without the log',
    async () => staysLost(await (await lostInLog()).with((paths) => readBlock(paths, '/late1', 1), { noDcd: true })),
    [{ without: 'lost-blocks-stay-lost', harm: /^the lost block reads wrong$/ }],
  );

  for (const [how, heal] of Object.entries({
    written: (paths) => writeBlock(paths, '/late1', 1),
    deleted: (paths) => paths.remove('/late1'),
  })) {
    it(`of the log makes the volume format 2 only until it is ${how}`, async () => {
      const rig = await lostInLog();
      const version = async () => versionOf((await rig.run(readRoster(rig.named, {}))).shared);
      expect(await version()).to.equal(2);
      await rig.with(heal);
      expect(await version()).to.equal(1);
      expect(await rig.with(readFiles)).to.deep.equal({ failing: how === 'deleted' ? ['/late1'] : [], wrong: [] });
    });
  }

  it('of the log is taken from home if it was destaged before the crash', async () => {
    const rig = await Rig.format({ logBlocks: 2000, isRaw: true });
    const data = Buffer.alloc(4096, 'destaged');
    const volume = await rig.run(rig.openVolume());
    await rig.run(volume.device.write(7, data).then(() => volume.device.sync()));
    await rig.run(rig.sleep(5000).then(() => volume.abandon()));
    const after = rig.afterCrash();
    const [logged, home] = [...after.drives[0].medium.blocks]
      .filter(([, stored]) => stored.equals(data))
      .map(([at]) => at);
    expect(home).to.equal(rig.label.data.start + 7);
    after.drives[0].spoil(logged);
    const reopened = await after.run(after.openVolume({ readOnly: true }));
    expect(reopened.dcd.pendingHomeBlocks()).to.deep.equal([7]);
    expect((await after.run(readBlocks(reopened.device, 7))).equals(data)).to.equal(true);
  });

  itHolds('of a stripe stays lost when its neighbours are written and the power fails, and is healed by a write', async () => {
    const { subject, rig } = await spoiled(DEGRADED, inFile('/large', 60));
    await rig.run(async () => {
      const session = await rig.mount({ degraded: true, noDcd: true }, subject.drivesOf(rig));
      for (const block of [59, 61]) await writeBlock(new Paths(session.fs), '/large', block);
      await session.abandon();
    });
    return subject.with(rig.afterCrash(), async (paths) => {
      const found = await readBlock(paths, '/large', 60);
      await writeBlock(paths, '/large', 60);
      expect(await readFiles(paths)).to.deep.equal({ failing: [], wrong: [] });
      return staysLost(found);
    });
  }, [{ without: 'loss-survives-migration', harm: /^the lost block reads wrong$/ }]);

  itHolds('is not given up while its drive has only dropped out', async () => {
    const { rig } = await spoiled('one drive', () => []);
    await rig.run(async () => {
      const session = await rig.mount();
      rig.drives[0].fails = (operation) => operation === 'read';
      await caught(session.volume.dcd.drain());
      await session.abandon();
    });
    const after = rig.reboot();
    const lost = await after.run(async () => (await after.openVolume({ readOnly: true })).dcd.lostHomeBlocks());
    return lost.length > 0 ? 'sound blocks are lost' : undefined;
  }, [{ without: 'silent-drive-loses-nothing', harm: /^sound blocks are lost$/ }]);

  const PARTIAL_CHANGES = {
    'a write to part of it': (paths) => paths.write('/mirrored', 2 * 4096 + 10, Buffer.from('new')),
    'an append to it': (paths) => paths.write('/mirrored', FILES.get('/mirrored').length, Buffer.from('new')),
    'a truncation into it': (paths) => paths.truncate('/mirrored', 2 * 4096 + 10),
  };
  for (const [name, change] of Object.entries(PARTIAL_CHANGES)) {
    it(`stays lost after ${name}, and the volume stays writable`, async () => {
      const { subject, rig } = await spoiled(DEGRADED, inFile('/mirrored', 2));
      await subject.with(rig, async (paths, { failure }) => {
        await caught(change(paths));
        await paths.put('/new', Buffer.alloc(9000)).then(() => paths.fs.sync());
        expect(await readBlock(paths, '/mirrored', 2)).to.equal('lost-block');
        await paths.truncate('/mirrored', 0);
        await paths.write('/mirrored', 0, FILES.get('/mirrored')).then(() => paths.fs.sync());
        expect(failure()).to.equal(undefined);
      });
      expect(await subject.with(rig, readFiles)).to.deep.equal({ failing: [], wrong: [] });
    });
  }

  it('is named on a mounted volume with its bytes, while writers go on', async () => {
    const { rig } = await spoiled('one drive', inFile('/large', 60));
    await rig.with(async (paths, { volume }) => {
      const write = async () => {
        for (const index of range(20)) await paths.put(`/busy${index}`, Buffer.alloc(9000)).then(() => paths.fs.sync());
      };
      const [{ code, damagedFiles }] = await Promise.all([checkMounted(volume, true, ignore), write()]);
      expect(code).to.equal(4);
      expect(damagedFiles.map(({ path, lostBytes }) => [path, lostBytes])).to.deep.equal([
        ['/large', [{ offset: 60 * 4096, length: 4096 }]],
      ]);
    });
  });
});

describe('a rebuild', () => {
  const CASES = {
    'a file on a survivor': [inFile('/large', 60), ['/large']],
    'an unused part of the log': [(subject) => subject.inLog(subject.label.log.count - 20), []],
    'a usage page of the map': [(subject) => subject.inMap(subject.geometry.firstUsagePage), []],
  };
  for (const [name, [placesOf, damaged]] of Object.entries(CASES)) {
    it(`finishes past a bad sector in ${name}, and leaves the volume writable`, async () => {
      const { subject, rig } = await spoiled(DEGRADED, placesOf);
      const fresh = rig.newDrive(new MemoryMedium(rig.drives[0].blockCount));
      await subject.with(rig, async (_, { volume }) => {
        await volume.rebuilder.enrol('new', fresh);
        await volume.rebuilder.finish();
        expect(volume.label.rebuilding).to.equal(NO_MEMBER);
      });
      rig.drives[subject.gone] = fresh;
      await rig.with(async (paths, { failure }) => {
        await rig.sleep(48 * 3600_000);
        expect(await readFiles(paths)).to.deep.equal({ failing: damaged, wrong: [] });
        await paths.put('/new', Buffer.alloc(9000));
        expect(failure()).to.equal(undefined);
      });
      const check = (repairs) => rig.run(checkUnmounted(rig.named, rig.machine, repairs));
      expect((await check(false)).damagedFiles.map(({ path }) => path)).to.deep.equal(damaged);
      for (const path of damaged) await rig.with((paths) => paths.remove(path));
      await check(true);
      expect((await check(false)).findings).to.deep.equal([]);
    });
  }
});

describe('a bad sector', () => {
  it('in the superblock of an array that has just lost a drive leads from each refusal to the repair', async () => {
    const subject = await Subject.of('a whole array', 'clean');
    const rig = subject.rig.reboot();
    const [place] = subject.home(0);
    rig.drives[place.drive].spoil(place.block);
    const drives = rig.named.filter((_, drive) => drive !== 1 - place.drive);
    const mount = () => caught(rig.with(readFiles, { degraded: true }, drives));
    const repair = (options) =>
      caught(rig.run(fsck(drives, { ...rig.machine, approve: async () => true, ...options })));
    expect((await mount()).message).to.contain('run fsck.dcdfs -fy');
    expect((await repair({})).message).to.contain('fsck.dcdfs -y --force-assemble');
    expect((await repair({ forceAssemble: true })).code).to.equal(1);
    expect(await mount()).to.deep.equal({ failing: [], wrong: [] });
  });

  itHolds('in a file does not stop an export', trialOf('one drive', 'a large file'), [
    { without: 'read-past-bad-sectors', harm: /^export stops: simulated bad sector/ },
  ]);

  itHolds('in a record header costs nothing', trialOf('one drive', 'a record header'), [
    { without: 'header-echo', harm: /^export: (\/late1 is (damaged too|not named)|e2fsck: )/ },
  ]);

  itHolds("in the map's first entry page costs nothing after a crash", async () => {
    const at = (subject) => subject.inMap(subject.geometry.firstEntryPage);
    const { subject, rig } = await spoiled(DEGRADED, () => []);
    await rig.run(async () => (await rig.openVolume({ degraded: true }, subject.drivesOf(rig))).abandon());
    const after = rig.reboot();
    for (const { drive, block } of at(subject)) after.drives[drive].spoil(block);
    const { failing, wrong } = await subject.with(after, readFiles);
    return [...failing.map((path) => `${path} is lost`), ...wrong.map((path) => `${path} reads wrong`)];
  }, [{ without: 'spare-map-pages', harm: /^\S+ is lost$/ }]);

  itHolds("in the journal's superblock never has a transaction replayed that went home long ago", async () => {
    const rig = await Rig.format();
    const data = Buffer.alloc(40 * 4096, 'n');
    const folders = range(20).map((index) => `/folder${index}`);
    for (const change of [(paths, folder) => paths.mkdir(folder), (paths, folder) => paths.remove(folder, true)])
      await rig.with((paths) => Promise.all(folders.map((folder) => change(paths, folder))), { noDcd: true });
    await rig.run(async () => {
      const session = await rig.mount({ noDcd: true });
      const paths = new Paths(session.fs);
      paths.wrapAllocator();
      await paths.put('/new', data).then(() => session.fs.sync());
      await session.abandon();
    });
    const after = rig.reboot();
    const isJournalSuperblock = ([, stored]) => stored.toString('hex', 0, 8) === 'c03b399800000004';
    after.drives[0].spoil([...after.drives[0].medium.blocks].find(isJournalSuperblock)[0]);
    await after.fsck({ repair: true });
    return (await after.with((paths) => paths.read('/new'))).equals(data) ? undefined : 'the file is overwritten';
  }, [{ without: 'replay-only-pending', harm: /^the file is overwritten$/ }]);
});
