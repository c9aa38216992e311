import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { format1Programs } from '../support/released.js';
import { describeBesideExt4 } from './beside-ext4.js';

const LARGE_ACL = range(30)
  .map((index) => `u:${2000 + index}:r`)
  .join(',');

describeBesideExt4('files that inherit a large ACL', ['setfacl'], (subject, box) => {
  const freeBlocks = () => Number(box.sh('sync -f m; stat -fc %f m'));
  const usersOf = (file) => box.sh(`getfacl -cn ${file} | grep -c '^user:[0-9]'`);

  it('share its block, and give it back with the last of them', () => {
    subject.start({ size: '256M' });
    box.sh(`mkdir m/d; setfacl -dm ${LARGE_ACL} m/d`);
    const before = freeBlocks();
    box.sh('cd m/d; seq 5000 | xargs touch');
    const folderBlocks = Number(box.sh('stat -c %s m/d')) / 4096;
    // A block has at most 1,024 users, and the folder's extents may need one.
    expect(before - freeBlocks() - (folderBlocks - 1)).to.be.within(5, 6);
    box.sh('cd m/d; setfacl -x u:2000 7; chmod 600 8');
    subject.remount();
    expect(['6', '7', '8', '5000'].map((name) => usersOf(`m/d/${name}`))).to.deep.equal(['30', '29', '30', '30']);
    expect(box.sh("getfacl -c m/d/{8,9} | grep '^mask'")).to.equal('mask::---\nmask::r--');
    subject.finish();
    subject.mount();
    box.sh('rm -r m/d');
    expect(freeBlocks()).to.equal(before + 2);
    subject.finish();
  });

  if (!subject.isOurs) return;

  it('can be read, changed, deleted and checked by the release that wrote format 1', function () {
    const old = format1Programs(this);
    subject.start();
    box.sh(`mkdir m/d; setfacl -dm ${LARGE_ACL} m/d; cd m/d; seq 50 | xargs touch; mkdir x y`);
    subject.unmount();
    expect(box.sh(`${old}/fsck.dcdfs -fn v.img`)).to.contain('no problems');
    box.sh(`${old}/dcdfs mount v.img m; cd m/d; setfacl -x u:2000 1; rm -r x $(seq 3 50)`);
    expect([usersOf('m/d/1'), usersOf('m/d/2'), usersOf('m/d/y')]).to.deep.equal(['29', '30', '30']);
    box.sh(`${old}/dcdfs unmount m`);
    box.expectSound();
  });
});
