import fs from 'node:fs';
import { expect } from 'chai';
import { fsck } from '../../fsck/fsck.js';
import { exportImage } from '../../src/upkeep/export.js';
import { importImage } from '../../src/upkeep/import.js';
import { onThisMachine, VolumeFiles } from '../../src/volume/files.js';
import { versionOf } from '../../src/volume/label.js';
import {
  CHANGE,
  CORPUS_NEEDS,
  CRASHED_FILES,
  CRASHES,
  crash,
  differences,
  FEATURES,
  KINDS,
  makeKind,
  mke2fs,
  resize2fs,
  withKernel,
} from '../ext4/corpus.js';
import { checkImage, debugfs, withImage } from '../ext4/e2fsprogs.js';
import { itHolds } from '../support/controls.js';
import { format1Programs } from '../support/released.js';
import { useSandbox } from '../support/sandbox.js';

describe('an ext4 from Linux', () => {
  const box = useSandbox('fuse', 'debugfs', ...CORPUS_NEEDS);
  const imported = (image, request = {}) => importImage(box.path(image), box.path('v.img'), request);
  const onVolume = (work) =>
    VolumeFiles.with(box.path('v.img'), 'write', ({ drives }) => work(drives, onThisMachine()));
  const findings = async () => {
    const outcome = await onVolume((drives, machine) => fsck(drives, { ...machine, force: true }));
    return outcome.findings.map(({ what }) => what);
  };

  async function expectSound() {
    expect(await findings()).to.deep.equal([]);
    await onVolume((drives, machine) => exportImage(drives, box.path('export.img'), { ...machine, force: true }));
    checkImage(box, 'export.img');
  }

  async function expectCrashedFiles() {
    await expectSound();
    await withImage(box.path('export.img'), async (paths) => {
      for (const [path, text] of CRASHED_FILES) expect(`${await paths.read(path)}`, path).to.equal(text);
    });
  }

  // The tests of adopt go through every kind. These are the ones that grow in different ways.
  for (const [name, kind] of Object.entries(KINDS).filter(([, { make }]) => !make.includes('64bit'))) {
    it(`is imported, grown, changed and exported, ${name}`, async () => {
      makeKind(box, kind);
      const { label, notes } = await imported('k.img', { sizeBytes: 5 * 2 ** 30 });
      expect(notes).to.deep.equal([]);
      expect(versionOf(label)).to.equal(2);
      box.mount();
      expect(Number(box.sh('stat -f -c %b m')) * 4096).to.be.above(3.5 * 2 ** 30);
      box.sh(`cd m; ${CHANGE}; cd ..; dcdfs unmount m`);
      await expectSound();
      withKernel(box, 'k.img', CHANGE);
      box.sh('mount -o loop k.img k; mount -o loop export.img m');
      expect(differences(box, 'k', 'm')).to.equal('');
    });
  }

  for (const [name, how] of Object.entries(CRASHES)) {
    it(`keeps every synced file, and is not called damaged, when it crashed ${name}`, async () => {
      crash(box, how);
      expect(debugfs(box, ['logdump'], '-c crashed.img 2>&1')).to.contain('commit block');
      expect((await imported('crashed.img')).notes).to.deep.equal([]);
      await expectCrashedFiles();
      box.sh('e2fsck -fy crashed.img || [ $? = 1 ]');
      const inodesLeft = (image) => box.sh(`dumpe2fs -h ${image} | grep -E "^Free (inodes|blocks)"`);
      expect(inodesLeft('export.img')).to.equal(inodesLeft('crashed.img'));
    });

    if (how.features) continue;
    it(`does so too in a volume that the first release imported after it crashed ${name}`, async function () {
      crash(box, how);
      box.sh(`${format1Programs(this)}/dcdfs import crashed.img v.img`);
      await expectCrashedFiles();
      expect(box.sh('fsck.dcdfs -y v.img')).to.contain('no problems');
      await expectCrashedFiles();
    });
  }

  it('is format 1 unless the first release would misread it, which then refuses it by name', async function () {
    const released = format1Programs(this);
    crash(box, CRASHES['under journal_async_commit']);
    expect(versionOf((await imported('crashed.img')).label)).to.equal(1);
    expect(box.sh(`${released}/fsck.dcdfs -fn v.img`)).to.contain('no problems');
    withKernel(box, 'k.img', 'chattr -e d/1');
    await imported('k.img', { force: true });
    box.expectRefusal(`${released}/fsck.dcdfs -fy v.img`, /format version 2.*upgrade/, 'v.img');
  });

  itHolds('is believed over the backup superblocks that shrinking left past its end', async () => {
    box.sh(
      `${mke2fs(FEATURES.usual, '400M', '-J size=4')}; ${resize2fs('100M')}; dd if=k.img of=long.img conv=notrunc status=none`,
    );
    const { notes } = await imported('long.img');
    return notes.length > 0 ? (await findings())[0] : findings();
  }, [{ without: 'backups-past-the-end', harm: /^the superblock is damaged: its sizes differ/ }]);

  it('is taken as it is when it is damaged, and the user is told', async () => {
    box.sh(`${mke2fs(FEATURES.raspberry)}; debugfs -w -R "set_inode_field lost+found links_count 5" k.img`);
    const { stderr } = box.try('dcdfs import --size 1G k.img v.img');
    expect(stderr).to.match(/damaged.*fsck.dcdfs -fy.*dcdfs grow/);
    expect(box.try('fsck.dcdfs -fy v.img').status).to.equal(1);
    await expectSound();
  });

  it('is refused, with the cure, when the drive has become something else or is of another kind', () => {
    const causes = {
      [`${mke2fs()}; mkswap k.img &>/dev/null`]: /holds swap space/,
      [`${mke2fs()}; dd if=/dev/zero of=k.img count=8 conv=notrunc status=none; mkfs.minix -3 k.img >/dev/null`]:
        /holds minix/,
      [mke2fs(FEATURES.ext3)]: /lacks the feature extent; run 'tune2fs -O extent /,
      [mke2fs(`${FEATURES.usual},quota`)]: /has the feature quota; run 'tune2fs -O \^quota /,
    };
    for (const [make, cause] of Object.entries(causes)) {
      box.sh(`rm -f k.img; ${make}`);
      box.expectRefusal('dcdfs import k.img v.img', cause);
    }
    expect(fs.existsSync(box.path('v.img'))).to.equal(false);
  });

  it('is refused when a directory has the older hash tea, until the cure is applied', async () => {
    box.sh(`${mke2fs()}; tune2fs -E hash_alg=tea k.img`);
    withKernel(box, 'k.img', 'mkdir d; seq -f d/name-%g 500 | xargs touch');
    box.sh('tune2fs -E hash_alg=half_md4 k.img');
    box.expectRefusal('dcdfs import k.img v.img', /older hash.*e2fsck -fD/);
    box.sh('e2fsck -fyD k.img || [ $? = 1 ]');
    expect((await imported('k.img')).notes).to.deep.equal([]);
  });
});
