import { expect } from 'chai';
import { describeBesideExt4 } from './beside-ext4.js';

const RESERVED = 2000;
const MIB_BLOCKS = 256;

describeBesideExt4('the blocks that an ext4 image reserves', ['tune2fs', 'setpriv'], (subject, box) => {
  const run = (who, script) => box.try(`cd m; setpriv ${who} bash -c '${script}'`);
  const [USER, ROOT] = ['--reuid 1001 --regid 1001 --clear-groups', ''];
  const blocks = () => box.json(`sync -f m; stat -fc '{"free": %f, "available": %a}' m`);
  const mayWrite = (who) => run(who, 'head -c 1M /dev/zero > $RANDOM$RANDOM').status === 0;

  function fillAsUser(tuning) {
    subject.startImported(`tune2fs -r ${RESERVED} ${tuning} ext4.img`);
    box.sh('chmod 777 m');
    const { free, available } = blocks();
    expect(free - available).to.be.within(RESERVED, RESERVED + 2 * MIB_BLOCKS);
    expect(run(USER, 'cat /dev/zero > filler').stderr).to.contain('No space left');
    expect(Number(box.sh('stat -c %s m/filler')) / 4096).to.be.closeTo(available, MIB_BLOCKS);
    run(USER, 'sync filler; dd if=/dev/zero of=rest bs=4K');
    expect(blocks().free).to.be.at.least(RESERVED);
  }

  it('are left for root when a user has filled the rest', () => {
    fillAsUser('');
    expect(mayWrite(ROOT)).to.equal(true);
    expect(blocks().available).to.equal(0);
    const needsBlock = ['echo x > file', 'fallocate -l 4K space', 'mkdir folder', 'ln -s $(seq -s/ 40) link'];
    for (const script of [...needsBlock, 'touch noted; setfattr -n user.a -v $(seq -s/ 90) noted']) {
      expect(run(USER, script).stderr, script).to.contain('No space left');
    }
    expect(run(USER, 'echo x | dd of=filler conv=notrunc,fsync').status, 'an overwrite').to.equal(0);
    run(USER, 'rm filler');
    expect(mayWrite(USER)).to.equal(true);
    subject.finish();
  });

  it('are open to the user and the group that tune2fs has named', () => {
    fillAsUser('-u 1002 -g 1002');
    const others = ['--reuid 1002 --regid 1 --clear-groups', '--reuid 1003 --regid 1 --groups 1002', USER];
    expect(others.map(mayWrite)).to.deep.equal([true, true, false]);
    subject.finish();
  });
});
