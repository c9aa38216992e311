import { expect } from 'chai';
import { needs, until, useSandbox } from '../support/sandbox.js';
import { seeded } from '../support/seed.js';
import { cutUnderPrograms } from './program-cuts.js';

describe('SQLite and git on a lying drive', () => {
  beforeEach(function () {
    needs(this, 'fuse', 'sqlite3', 'git');
  });

  it(
    'come back whole in lazy mode',
    seeded(async (seed) => {
      expect((await cutUnderPrograms('discreet=lazy', seed)).harm).to.equal(undefined);
    }),
  );

  it(
    'contrast: do not with nodiscreet',
    seeded(async (seed) => {
      // At some cuts the whole cache happens to land.
      for (let cut = 0; !(await cutUnderPrograms('nodiscreet', 100 * seed + cut)).harm; cut++)
        expect(cut).to.be.below(8);
    }),
  );
});

describe('a volume with a flush workload', () => {
  const box = useSandbox('fuse');
  beforeEach(() => box.sh('mkdir m; mkfs.dcdfs --size 64M --flush 1x1M v.img'));

  it('is lazy unless it is told otherwise, and says so in one line', () => {
    const CASES = {
      'commit=30': ['lazy', /^dcdfs: discreet=lazy is in force with 1x1024K: .* last 30 s .*-o discreet would .*\n$/],
      nodcd: ['on', /^dcdfs: discreet is in force with 1x1024K: discreet=lazy needs the log.*\n$/],
      'discreet,nodiscreet': ['off', /^$/],
      'nodiscreet,discreet=lazy': ['lazy', /^$/],
    };
    for (const [options, [mode, line]] of Object.entries(CASES)) {
      expect(box.try(`dcdfs mount -o ${options} v.img m`).stderr, options).to.match(line);
      expect(box.stats().cce.mode, options).to.equal(mode);
      box.sh('dcdfs unmount m');
    }
  });

  it('is lazy through the library too, and evicts after an fsync without being asked', async () => {
    const { mount, unmount } = await import('dcdfs');
    await mount(box.path('v.img'), box.path('m'), ['commit=0.2']);
    const before = box.stats().cce;
    box.sh('echo kept > m/f; sync m/f');
    await until(() => box.stats().cce.count > before.count, 'the timer has evicted');
    expect(before.mode).to.equal('lazy');
    await unmount(box.path('m'));
  });

  it('is lazy as a raw disk, while a volume without one is refused lazy mode', () => {
    box.sh('mkfs.dcdfs --raw --size 64M --flush 1x1M raw.img; dcdfs disk raw.img m; mkfs.dcdfs --size 64M plain.img');
    expect(box.stats().cce.mode).to.equal('lazy');
    box.sh('dcdfs unmount m');
    box.expectRefusal('dcdfs mount -o discreet=lazy plain.img m', /needs a flush workload/, 'plain.img');
  });
});
