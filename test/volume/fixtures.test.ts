/** Every release must open these volumes. A failure here is mended in the product, and never by making them again. */
import fs from 'node:fs';
import { expect } from 'chai';
import { openForExamination } from '../../fsck/fsck.js';
import { range } from '../../src/base/blocks.js';
import { readAnchor } from '../../src/dcd/anchor.js';
import { logGeometry } from '../../src/dcd/format.js';
import { LogRecovery } from '../../src/dcd/recovery.js';
import { readBlocks } from '../../src/device/block-device.js';
import { Geometry } from '../../src/ext4/geometry.js';
import { encodeJournalSuperblock, JournalSuperblockStruct } from '../../src/ext4/jbd2.js';
import { findJournal, readSuperblock } from '../../src/fs/open.js';
import { NEWEST_FORMAT, seedOf } from '../../src/volume/label.js';
import { logDeviceOf } from '../../src/volume/volume.js';
import { checkExport } from '../ext4/e2fsprogs.js';
import { fixtureFile, loadMedium, summaryOf } from '../fixtures/fixture.js';
import { Rig } from '../support/rig.js';
import { useSandbox } from '../support/sandbox.js';

const MEMBER_COUNTS = { 'format-1-single': 1, 'format-1-tiered': 3, 'format-2-mirrored-log': 3 };

async function summarise(paths) {
  const summaries = {};
  for (const [path, entry] of await paths.tree()) {
    const xattrs = {};
    for (const name of await paths.fs.listXattrs(entry.ino)) xattrs[name] = await paths.fs.getXattr(entry.ino, name);
    summaries[path] = summaryOf({ ...entry, xattrs });
  }
  return summaries;
}

describe('the fixtures', () => {
  it('include the newest format', () => {
    expect(Object.keys(MEMBER_COUNTS).join()).to.contain(`format-${NEWEST_FORMAT}-`);
  });

  for (const [name, memberCount] of Object.entries(MEMBER_COUNTS)) {
    describe(name, () => {
      const expected = JSON.parse(fs.readFileSync(fixtureFile(`${name}.json`), 'utf8'));
      let media;
      let rig;
      before(async () => {
        media = await Promise.all(range(memberCount).map((drive) => loadMedium(`${name}.${drive}.img.gz`)));
      });
      beforeEach(() => {
        rig = new Rig(media.map((medium) => medium.fork()));
      });

      async function readLog() {
        const volume = await rig.openVolume({ readOnly: true });
        const log = logDeviceOf(volume.members, volume.tiers);
        const geometry = logGeometry(log.blockCount, seedOf(volume.label));
        const anchor = await readAnchor(log, geometry, 0, volume.device.blockCount);
        const { state } = await new LogRecovery(log, geometry, volume.device.blockCount).recover();
        await volume.close();
        return { anchor, recovered: state, start: volume.label.log.start + geometry.firstSlotBlock };
      }

      it('has blocks in its anchor, log records after that, journal records and an orphan', async () => {
        const { anchor, recovered } = await rig.run(readLog);
        expect(anchor.map.pendingBlocks).to.be.above(0);
        expect(recovered.head.sequence).to.be.above(anchor.head.sequence);
        await rig.run(async () => {
          const { volume, examination } = await openForExamination(rig.named, rig.machine);
          await examination.replay();
          expect(examination.replayedBlocks).to.be.above(0);
          expect((await readSuperblock(examination.replayed)).lastOrphan).to.be.above(0);
          await volume.close();
        });
      });

      it('mounts with everything in it, takes a new file, and checks clean before and after', async () => {
        expect(await rig.fsck()).to.deep.include({ code: 0, findings: [] });
        await rig.with(async (paths, { volume }) => {
          expect(volume.odsc.copies.sequences.map((sequence) => sequence.name)).to.deep.equal(['islands']);
          expect(await summarise(paths)).to.deep.equal(expected);
          await paths.put('/new', Buffer.from('new'));
        });
        const { '/new': added, ...old } = await rig.with(summarise, { noDcd: true });
        expect(added).to.match(/^100644 0:0 3 /);
        expect(old).to.deep.equal(expected);
        expect(await rig.fsck()).to.deep.include({ code: 0, findings: [] });
      });

      it('contrast: lacks its last file without the log records', async () => {
        const { anchor, recovered, start } = await rig.run(readLog);
        const count = recovered.head.slot - anchor.head.slot;
        const holders = name.endsWith('-log') ? rig.drives.slice(1) : rig.drives;
        for (const { medium } of holders) medium.erase(start + anchor.head.slot, count);
        expect(await rig.with(summarise))
          .to.include.keys('/in-the-anchor')
          .but.not.include.keys('/last');
      });

      it('contrast: lacks its last file without the journal records', async () => {
        await rig.run(async () => {
          const volume = await rig.openVolume();
          const { device } = volume;
          const { superblockAt } = await findJournal(device, new Geometry(await readSuperblock(device)));
          const superblock = JournalSuperblockStruct.decode(await readBlocks(device, superblockAt));
          await device.write(superblockAt, encodeJournalSuperblock({ ...superblock, start: 0 }));
          await volume.close();
        });
        expect(await rig.with(summarise))
          .to.include.keys('/in-the-anchor')
          .but.not.include.keys('/last');
      });

      if (name.endsWith('mirrored-log')) {
        it('is whole without either log device', async () => {
          for (const missing of [1, 2]) {
            const found = await rig.with(
              summarise,
              { readOnly: true, degraded: true },
              rig.named.toSpliced(missing, 1),
            );
            expect(found).to.deep.equal(expected);
          }
        });
      }

      if (name.endsWith('tiered')) {
        it('has stripes of every tier, and is whole without any one drive', async () => {
          for (const missing of range(memberCount)) {
            const check = async (paths, { volume }) => {
              for (const count of Object.values(volume.tiers.controls.summaryNow().stripes))
                expect(count).to.be.above(1);
              expect(await summarise(paths)).to.deep.equal(expected);
            };
            await rig.with(check, { readOnly: true, degraded: true }, rig.named.toSpliced(missing, 1));
          }
        });
      }

      describe('exported', () => {
        const box = useSandbox('e2fsck', 'debugfs');

        it('passes e2fsck, and holds the last file', async () => {
          await checkExport(box, rig);
          const [digest] = box.sh("debugfs -R 'cat /last' export.img | sha1sum").split(' ');
          expect(expected['/last']).to.contain(digest);
        });
      });
    });
  }
});
