import fs from 'node:fs';
import { expect } from 'chai';
import { FINGERPRINT_RETRIES, needs, useSandbox } from '../support/sandbox.js';
import { seeded } from '../support/seed.js';
import { runAlone } from '../support/turns.js';
import { STACKS, survivesCut } from './real-cuts.js';

describe('real mounts on a lying drive', () => {
  for (const [name, stack] of Object.entries(STACKS)) {
    const isProtected = name.includes('-o discreet');
    it(
      isProtected ? `come back whole with ${name}` : `contrast: do not with ${name}`,
      seeded(async function (seed) {
        needs(this, 'fuse', ...(name.includes('ext4') ? ['loop', 'e2fsck'] : []));
        if (isProtected) for (const cut of [0, 1]) expect(await survivesCut(stack, 100 * seed + cut)).to.equal(true);
        else {
          // At some cuts the whole cache happens to land.
          let cut = 0;
          while (await survivesCut(stack, 100 * seed + cut)) expect(++cut).to.be.below(8);
        }
      }),
    );
  }
});

describe('dcdfs sim', () => {
  const box = useSandbox('fuse');

  it('takes unaligned requests, counts them, and fails on request', () => {
    box.sh(
      'truncate -s 8M d.img; mkdir sim; dcdfs sim --instant --lying d.img sim; printf hello | dd of=sim/disk bs=1 seek=4094 conv=notrunc,fsync',
    );
    expect(box.sh('dd if=sim/disk bs=1 skip=4094 count=5')).to.equal('hello');
    expect(box.stats('sim').drive).to.include({ writes: 5, flushes: 1, cachedBytes: 8192 });
    expect(box.try('dcdfs sim --fail read sim; cat sim/disk').stderr).to.contain('Input/output error');
    expect(box.sh('dcdfs unmount sim; dd if=d.img bs=1 skip=4094 count=5')).to.equal('hello');
  });

  it('can be fingerprinted with data on it, after which discreet mode mounts', () => {
    runAlone();
    box.sh('mkfs.dcdfs --size 64M v.img; mkdir m sim; dcdfs mount v.img m; seq 99999 > m/f; dcdfs unmount m');
    const outsideZone = () => {
      const image = fs.readFileSync(box.path('v.img'));
      const { odscBytes, flushzoneBytes } = box.json('dcdfs info --json v.img');
      return image.fill(0, 2 ** 20 + odscBytes, 2 ** 20 + odscBytes + flushzoneBytes);
    };
    const before = outsideZone();
    box.sh('dcdfs sim --lying --cache 200K v.img sim');
    const [drive] = box.json('dcdfs fingerprint --quick --json --svg maps.svg sim/disk').drives;
    box.sh('dcdfs unmount sim');
    expect(outsideZone().equals(before)).to.equal(true);
    expect(drive.verdict).to.equal('found');
    expect(fs.readFileSync(box.path('maps.svg'), 'utf8')).to.contain('<svg');

    expect(box.sh('dcdfs sim --lying --cache 200K v.img sim; dcdfs fingerprint --quick --apply sim/disk')).to.contain(
      'stored in the label',
    );
    expect(box.sh('dcdfs mount -o discreet sim/disk m; tail -1 m/f')).to.equal('99999');
  }).retries(FINGERPRINT_RETRIES);

  it('makes fingerprint say so, and store nothing, when timing tells it nothing', () => {
    box.sh('mkfs.dcdfs --size 64M v.img; mkdir sim; dcdfs sim --instant v.img sim');
    box.expectRefusal('dcdfs fingerprint --quick --apply sim/disk', /timing cannot tell the cache from the medium/);
    expect(box.json('dcdfs info --json sim/disk').members[0]).not.to.have.property('flushWorkload');
  });
});
