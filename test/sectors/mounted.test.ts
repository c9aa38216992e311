import { expect } from 'chai';
import { checkUnmounted } from '../../fsck/device-check.js';
import { useSandbox } from '../support/sandbox.js';
import { failureOf } from '../support/seed.js';
import { adopting, releasing, rigOf } from '../upkeep/adopt-scenarios.js';

describe('a drive with bad sectors', () => {
  const box = useSandbox('fuse', 'e2fsck');
  const MARKS = { home: 'MARK-AT-HOME', logged: 'MARK-IN-THE-LOG' };

  it('loses only those blocks on a real mount, names their files, exports the rest, and is healed by restoring them', () => {
    box.sh('mkdir tree sim; seq 200000 > tree/whole; mkfs.dcdfs --size 64M v.img');
    for (const [name, mark] of Object.entries(MARKS))
      box.sh(`{ head -c 8192 /dev/urandom; echo ${mark}; head -c 20000 /dev/urandom; } > tree/${name}`);
    box.mount('v.img', 'nodcd');
    box.sh('cp tree/whole tree/home m; dcdfs unmount m');
    // The unmount comes at once, but on a busy machine the file may have gone home. Then that copy is spoiled too.
    box.mount('v.img');
    box.sh('cp tree/logged m; dcdfs unmount m');
    const offsets = box.sh('grep -abo MARK- v.img | cut -d: -f1').trim().split('\n');
    box.sh('dcdfs sim --instant v.img sim');
    for (const offset of offsets) box.sh(`dcdfs sim --bad-block ${offset / 4096} sim`);

    const exported = box.try('dcdfs export -o out.img sim/disk');
    expect(exported.status).to.equal(4);
    expect(exported.stdout).to.contain(
      '  /home: bytes 8192 to 12287 are lost\n  /logged: bytes 8192 to 12287 are lost\n',
    );
    box.sh('e2fsck -fn out.img; debugfs -R "dump whole got" out.img; cmp got tree/whole');

    box.mount('sim/disk');
    box.sh('dcdfs destage m; cmp m/whole tree/whole; echo still writable > m/new; sync m/new');
    for (const name of Object.keys(MARKS)) {
      expect(box.try(`cat m/${name} > /dev/null`).stderr).to.contain('Input/output error');
      box.sh(`cmp -i 12288 m/${name} tree/${name}; cmp -n 8192 m/${name} tree/${name}`);
    }
    const checked = box.try('dcdfs device-check --json m');
    expect(checked.status).to.equal(4);
    expect(JSON.parse(checked.stdout).damagedFiles.map(({ path }) => path)).to.deep.equal(['/home', '/logged']);

    box.sh('cp tree/home tree/logged m; dcdfs unmount m');
    expect(box.try('dcdfs device-check --repair sim/disk').status).to.be.oneOf([0, 1]);
    box.sh('dcdfs device-check sim/disk; dcdfs export --force -o out.img sim/disk');
    box.mount('sim/disk');
    box.sh('cmp m/home tree/home; cmp m/logged tree/logged; dcdfs unmount m; dcdfs unmount sim');
  });

  it('is not released as plain ext4 while the log has lost a block, which would then show older bytes', async () => {
    box.sh('mke2fs -q -t ext4 -b 4096 e.img 128M');
    let rig = rigOf(box.path('e.img'));
    await adopting(rig);
    const data = Buffer.alloc(4096, 'only in the log');
    await rig.with((paths) => paths.put('/file', data));
    rig = rig.reboot();
    rig.drives[0].spoil([...rig.drives[0].medium.blocks].find(([, stored]) => stored.equals(data))[0]);
    const { damagedFiles } = await rig.run(checkUnmounted(rig.named, rig.machine, true));
    expect(damagedFiles.map(({ path }) => path)).to.deep.equal(['/file']);
    expect((await failureOf(releasing(rig))).message).to.contain('has lost blocks');
    await rig.with((paths) => paths.remove('/file'));
    await releasing(rig);
  });
});
