import { expect } from 'chai';
import { useSandbox } from '../support/sandbox.js';

describe('dcdfs setup', () => {
  const box = useSandbox();
  const filesIn = (folder) => box.sh(`cd ${folder}; find . ! -type d | sort`).split('\n');

  it('stays inside a root whose /sbin is an absolute link, can be repeated, and is undone', () => {
    box.sh(`mkdir -p "a root${box.path('real')}" real; ln -s ${box.path('real')} "a root/sbin"`);
    const sbin = `"a root${box.path('real')}"`;
    box.sh(`ln -s /usr/local/bin/mount.dcdfs ${sbin}; touch ${sbin}/mount.other`);
    box.sh('dcdfs setup --root "a root"; dcdfs setup --root "a root"');
    expect(box.sh('ls real')).to.equal('');
    expect(filesIn('"a root"')).to.include('./etc/udev/rules.d/69-dcdfs.rules');
    expect(box.sh(`PATH=/nowhere ${sbin}/mount.dcdfs -fv v.img m`)).to.contain('would be mounted');
    box.sh('dcdfs setup --root "a root" --undo');
    expect(filesIn('"a root"')).to.have.members(['./sbin', `.${box.path('real')}/mount.other`]);
  });

  it('neither replaces nor removes a file of someone else', () => {
    box.sh('mkdir -p root/sbin; echo mine > root/sbin/fsck.dcdfs');
    box.expectRefusal(
      'dcdfs setup --root root',
      /fsck.dcdfs exists, and is not from dcdfs setup/,
      'root/sbin/fsck.dcdfs',
    );
    expect(box.sh('dcdfs setup --root root --undo')).to.equal('nothing was installed');
    expect(filesIn('root')).to.deep.equal(['./sbin/fsck.dcdfs']);
    box.expectRefusal('dcdfs setup --root missing', /is not a folder/);
  });
});
