/** Journals that dcdfs wrote, replayed by e2fsck. */
import fs from 'node:fs';
import { expect } from 'chai';
import { blockAt, range } from '../../src/base/blocks.js';
import { FileType } from '../../src/ext4/inode.js';
import { checkImage, debugfs, withImage } from '../ext4/e2fsprogs.js';
import { FILE, Paths, Rig, saveMedium } from '../support/rig.js';

/** Contents that the journal must escape. */
export function afterMagic(text, lengthBytes = 4096) {
  return Buffer.concat([Buffer.from('c03b3998', 'hex'), Buffer.alloc(lengthBytes - 4, text)]);
}

const TARGET = afterMagic('t', 100);
const REUSER = afterMagic('r');

/** Leaves a journal that wraps round the end of its ring, and revokes a block that now holds a file's data. */
async function crashedRig({ journalsData }) {
  const rig = await Rig.format({ dataBlocks: 1800 });
  await rig.with(
    async (paths) => {
      for (const folder of ['/gone', '/spare', '/kept']) await paths.mkdir(folder);
      await paths.put('/ballast', Buffer.alloc(2 ** 22, 1));
      const ino = await paths.ino('/kept');
      while (paths.fs.stats.journaledBlocks < 1000) {
        await paths.fs.setAttributes(ino, { mtime: 'now' });
        await paths.fs.sync();
      }
    },
    { noDcd: true },
  );
  await rig.run(async () => {
    const session = await rig.mount({ noDcd: true, journalsData });
    const paths = new Paths(session.fs);
    await paths.create('/gone/file');
    await paths.fs.sync();
    await paths.remove('/gone/file');
    await paths.remove('/gone', true);
    paths.wrapAllocator();
    await paths.put('/reuser', REUSER);
    await paths.fs.sync();
    await paths.remove('/spare', true);
    await paths.create('/link', { ...FILE, mode: FileType.Symlink | 0o777, target: TARGET });
    for (const index of range(6)) await paths.create(`/kept/${index}`).then(() => paths.fs.sync());
    await session.abandon();
  });
  return rig.afterCrash();
}

const treeOf = (paths) => paths.tree('', new Map(), 4096);

/** Returns the files that e2fsck's replay leaves with the wrong contents. */
export async function replayedByBoth(box, { journalsData }) {
  const rig = await crashedRig({ journalsData });
  const saveHome = (file) =>
    saveMedium(rig.drives[0].medium, box.path(file), rig.label.data.start, rig.label.data.count);
  saveHome('theirs.img');
  saveHome('crashed.img');
  const journalSuperblock = Number(debugfs(box, ['bmap <8> 0'], 'theirs.img').split('\n').at(-1));
  box.sh('e2fsck -y -E journal_only theirs.img || [ $? = 1 ]');
  box.sh('cp theirs.img replayed.img');
  const theirTree = await withImage(box.path('replayed.img'), treeOf);
  const changed = Object.entries({ '/reuser': REUSER, '/link': TARGET }).filter(
    ([path, data]) => !theirTree.get(path)?.data.equals(data),
  );
  if (changed.length > 0) return changed.map(([path]) => `after e2fsck's replay, ${path} has changed`);
  checkImage(box, 'theirs.img');

  const tree = await rig.with(treeOf, { noDcd: true, atime: 'noatime' });
  saveHome('ours.img');
  const [ours, theirs] = ['ours.img', 'theirs.img'].map((file) => fs.readFileSync(box.path(file)));
  const differing = range(rig.label.data.count).filter((block) => !blockAt(ours, block).equals(blockAt(theirs, block)));
  expect(differing.filter((block) => block !== 0 && block !== journalSuperblock)).to.deep.equal([]);
  expect(theirTree).to.deep.equal(tree);

  const kept = range(6).map((index) => `/kept/${index}`);
  expect([...tree.keys()]).to.have.members(['/lost+found', '/ballast', '/reuser', '/link', '/kept', ...kept]);

  const dump = debugfs(box, ['logdump -a'], 'crashed.img');
  const reused = debugfs(box, ['bmap /reuser 0'], 'theirs.img').split('\n').at(-1);
  expect(dump, 'a revoke').to.match(new RegExp(`Revoke FS block ${reused}$`, 'm'));
  expect(dump, 'an escaped block').to.match(/\(flags 0x[139b]\)/);
  const places = [...dump.matchAll(/\(commit block\) at block (\d+)/g)].map(([, place]) => Number(place));
  expect(places.at(-1), 'a wrap').to.be.below(places[0]);
}
