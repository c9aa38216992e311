/** Volumes that pass back and forth between this checkout and the release that wrote format 1. */
import { expect } from 'chai';
import { format1Programs } from '../support/released.js';
import { useSandbox } from '../support/sandbox.js';

describe('the release that knows only format 1', () => {
  const box = useSandbox('fuse');
  let old;
  beforeEach(function () {
    old = `${format1Programs(this)}/`;
    box.sh('mkdir m');
  });

  /** `by` is the folder of the programs, or empty for this checkout's. */
  const write = (by, volume, name) =>
    box.sh(`${by}dcdfs mount ${volume} m; echo ${name} > m/${name}; sync m/${name} m`);
  const use = (by, volume, name) => write(by, volume, name) + box.sh(`${by}dcdfs unmount m`);
  const list = (by, volume) =>
    box.sh(`${by}dcdfs mount ${volume} m; cat m/?; ${by}dcdfs unmount m`).replaceAll('\n', '');
  const crash = () => box.killDaemon().then(() => box.sh('fusermount3 -uz m'));

  it('takes turns with this one on an array, through crashes and a swapped drive', async () => {
    box.sh('mkfs.dcdfs --size 64M a:b:c');
    write('', 'a:b:c', 1);
    await crash();
    write(old, 'a:b:c', 2);
    await crash();
    box.sh('dcdfs replace --old b d a:b:c');
    use('', 'a:d:c', 3);
    box.sh(`${old}dcdfs replace e a:d; ${old}fsck.dcdfs -fn a:d:e`);
    expect(list('', 'a:d:e')).to.equal('123');

    const [before, now] = [old, ''].map((by) => box.json(`${by}dcdfs info --json a:d:e`));
    expect(now.formatVersion).to.equal(1);
    const { contents, ...rest } = before;
    expect(now).to.deep.include(rest);
    expect(now.contents).to.include.keys(Object.keys(contents));
  });

  it('refuses mirrored log devices by name, and opens the volume once they are dropped', () => {
    box.sh('mkfs.dcdfs --size 64M --log-device l:k v');
    use('', 'v:l:k', 1);
    box.expectRefusal(`${old}dcdfs mount v:l:k m`, /has format version 2.*upgrade dcdfs/, 'v', 'l', 'k');
    box.sh('dcdfs drop-log v:l:k');
    expect(list(old, 'v')).to.equal('1');
  });

  it('leaves writes on a log device at a clean unmount, and these are not given up', () => {
    box.sh('mkfs.dcdfs --size 64M --log-device l v');
    use(old, 'v:l', 1);
    box.expectRefusal('dcdfs drop-log v', /--accept-loss/, 'v');
    box.sh('dcdfs drop-log v:l');
    expect(list('', 'v')).to.equal('1');
  });

  it('leaves enough behind to tell a drive that was put back after it crashed', async () => {
    box.sh(`${old}mkfs.dcdfs --size 64M a:b:c; cp a a.copy; cp c c.copy`);
    write(old, 'a:b:c', 1);
    await crash();
    // The first holds the log, and the last the map.
    box.expectRefusal('dcdfs mount a.copy:b:c m', /a\.copy is out of date/);
    box.expectRefusal('dcdfs mount a:b:c.copy m', /c\.copy is out of date/);
    expect(list('', 'a:b:c')).to.equal('1');
  });

  it('does not hide a split by writing to one side of it', () => {
    box.sh('mkfs.dcdfs --size 64M a:b');
    use('', '-o degraded a', 1);
    box.sh(`${old}dcdfs replace c a`);
    use('', '-o degraded b', 2);
    for (const name of [3, 4]) use(old, '-o degraded b', name);
    box.expectRefusal('dcdfs mount -o degraded a:b m', /each used without the other/, 'a', 'b');
    box.expectRefusal('dcdfs replace c b', /writes that this volume lacks/, 'b', 'c');
  });
});
