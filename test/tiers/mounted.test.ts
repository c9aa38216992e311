import fs from 'node:fs';
import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { Random } from '../../src/sim/random.js';
import { PROJECT, useSandbox } from '../support/sandbox.js';
import { seeded } from '../support/seed.js';

const DRIVES = ['a.img', 'b.img', 'c.img', 'd.img'];
const ALL = DRIVES.join(':');
const without = (gone) => DRIVES.filter((drive) => drive !== gone).join(':');

describe('a mounted volume of four drives', () => {
  const box = useSandbox('fuse', 'e2fsck');
  const expectWhole = (volume, options = 'ro') => {
    box.mount(volume, options);
    box.sh('diff -r tree m/tree; dcdfs unmount m');
  };
  beforeEach(() => {
    box.sh(
      `mkdir tree; cp -r ${PROJECT}src tree; head -c 9M /dev/urandom > tree/noise; seq 900000 > tree/text; mkfs.dcdfs --size 64M --flush 1x512K ${ALL}`,
    );
    box.mount(ALL, 'discreet');
    box.sh(
      'cp -r tree/text tree/noise m; dcdfs destage m; dcdfs tier compress all m; mkdir m/tree; mv m/text m/noise m/tree; cp -r tree/src m/tree',
    );
    box.sh('dcdfs destage m; echo pending > tree/late; cp tree/late m/tree');
    expect(
      Object.values(box.stats().tiers.stripes).every((count) => count > 0),
      'all three tiers are in use',
    ).to.equal(true);
    box.sh('dcdfs unmount m');
  });

  it('reads back whole in any order, and with each drive removed in turn', () => {
    expectWhole(DRIVES.toReversed().join(':'));
    for (const gone of DRIVES) expectWhole(without(gone), 'ro,degraded');
    box.expectRefusal(`dcdfs mount ${without('b.img')} m`, /drive 2 of 4 is missing.*-o degraded/, ...DRIVES);
    box.expectRefusal('dcdfs mount -o degraded a.img:d.img m', /drive 2 of 4 and drive 3 of 4 are missing/, ...DRIVES);
    box.expectSound(ALL);
  });

  it('takes a new drive, mounted or not, and never trusts the old one again', () => {
    box.mount(without('a.img'), 'degraded');
    box.sh('echo degraded > tree/late; cp tree/late m/tree; dcdfs unmount m');
    box.expectRefusal(`dcdfs mount ${ALL} m`, /a\.img is out of date/, ...DRIVES);
    box.sh(`dcdfs replace e.img ${without('a.img')}`);
    expect(box.sh('dcdfs device-check e.img:b.img:c.img:d.img')).to.contain('no problems');
    box.mount('e.img:b.img:c.img', 'degraded');
    box.expectRefusal('dcdfs replace b.img m', /is a working member/);
    box.sh('dcdfs replace f.img m; dcdfs device-check m; dcdfs unmount m');
    expectWhole('e.img:f.img:c.img', 'degraded');
  });

  it(
    'reads back whole after random blocks of one drive are overwritten, and device-check heals them',
    seeded((seed) => {
      const random = new Random(seed);
      for (const [victim, then] of [
        ['a.img', 'c.img'],
        ['d.img', 'b.img'],
      ]) {
        const fd = fs.openSync(box.path(victim), 'r+');
        for (const block of [0, ...range(3000).map(() => random.below(16_383))])
          fs.writeSync(fd, random.bytes(4096), 0, 4096, block * 4096);
        fs.closeSync(fd);
        expectWhole(ALL);
        expect(['', '--repair', ''].map((flag) => box.try(`dcdfs device-check ${flag} ${ALL}`).status)).to.deep.equal([
          4, 1, 0,
        ]);
        expectWhole(without(then), 'ro,degraded');
      }
    }),
  );

  it('drops a drive that fails, reports it, and goes on', () => {
    box.sh('mkdir sim; dcdfs sim --instant b.img sim');
    box.mount('a.img:sim/disk:c.img:d.img');
    box.sh(
      'dcdfs sim --cut sim; head -c 3M /dev/urandom > tree/after; cp tree/after m/tree; sync m/tree/after; diff -r tree m/tree',
    );
    expect(box.stats().tiers.drivesOutOfService).to.deep.equal([2]);
    box.sh('dcdfs unmount m; dcdfs unmount sim');
    box.expectRefusal(`dcdfs mount ${ALL} m`, /b\.img is out of date/);
    box.sh(`dcdfs replace b.img ${ALL}`);
    expectWhole(without('c.img'), 'degraded');
  });

  it("draws its tiers, runs a user's policy, and grows", () => {
    const policy =
      "export default async (t) => { await t.age(); await t.migrate((await t.map(0, 1e6)).map((s) => s.stripe), 'raid5'); };";
    fs.writeFileSync(box.path('policy.mjs'), policy);
    box.mount(ALL);
    expect(box.sh('dcdfs tier show m')).to.match(/^[MRc.]{64}$/m);
    box.sh('dcdfs destage m; dcdfs tier run policy.mjs m');
    expect(box.json('dcdfs tier show --json m').stripes).to.include({ raid1: 0, compressed: 0 });
    expect(box.json('dcdfs tier migrate 0 raid1 m >&2; dcdfs tier map --json 0-0 m')[0]).to.include({
      stripe: 0,
      tier: 'raid1',
    });
    const counter = 'export default async (t) => console.log((await t.accesses()).accesses.at(-1).kind);';
    fs.writeFileSync(box.path('last.mjs'), counter);
    expect(box.sh('dcdfs tier run last.mjs m')).to.match(/^(read|write)$/m);
    expect(box.sh('dcdfs tier accesses m')).to.match(/^write( +\d+){3} +20\d\d-/m);
    box.expectRefusal('dcdfs tier punch 99999 m', /a stripe cannot be '99999'/);
    box.sh(
      `dcdfs tier punch all m; dcdfs tier move all m; dcdfs unmount m; truncate -s 128M ${DRIVES.join(' ')}; dcdfs grow ${ALL}`,
    );
    box.mount(ALL);
    box.sh(`head -c 200M /dev/zero > m/big; dcdfs unmount m; dcdfs device-check ${ALL}`);
    expectWhole(without('d.img'), 'ro,degraded');
  });
});
