import fs from 'node:fs';
import { expect } from 'chai';
import { needs, PROJECT, useSandbox } from '../support/sandbox.js';
import { failureOf } from '../support/seed.js';

describe('the library', () => {
  const box = useSandbox('fuse');
  let dcdfs;
  before(async () => {
    dcdfs = await import('dcdfs');
  });

  it('exports what it has promised, and nothing else', () => {
    expect(Object.keys(dcdfs)).to.have.members(['makeVolume', 'mount', 'unmount', 'checkVolume', 'simulateDrive']);
  });

  it('makes, mounts, unmounts, checks and repairs a volume', async () => {
    const [volume, folder] = [box.path('v.img'), box.path('m')];
    fs.mkdirSync(folder);
    await dcdfs.makeVolume(volume, { size: '64M', label: 'mail', flush: '1x1M' });
    expect((await failureOf(dcdfs.mount(volume, folder, ['bogus']))).message).to.contain(
      "unknown mount option 'bogus'",
    );
    expect(await dcdfs.mount(volume, folder, ['discreet'])).to.deep.equal({ pid: box.stats().daemon.pid });
    expect((await failureOf(dcdfs.checkVolume(volume))).message).to.contain('already mounted');
    await dcdfs.unmount(folder);
    expect(await dcdfs.checkVolume(volume)).to.deep.equal({ status: 'clean', problems: [] });

    box.sh('dd if=/dev/zero of=v.img count=1 conv=notrunc');
    const found = await dcdfs.checkVolume(volume);
    expect([found.status, found.problems.join()]).to.satisfy(
      ([status, text]) => status === 'damaged' && text.includes('label'),
    );
    expect((await dcdfs.checkVolume(volume, { repair: true })).status).to.equal('repaired');
  });

  it("has an example in which SQLite's commits survive a cut, and (control) do not without discreet mode", function () {
    needs(this, 'sqlite3');
    const example = `TMPDIR=$PWD node ${PROJECT}examples/sqlite.mjs`;
    expect(box.sh(example)).to.equal('30 of 30 commits survived the cut, and the volume is clean');
    const { status, stdout, stderr } = box.try(`${example} nodiscreet`);
    expect(stdout, stderr).to.match(/^[12]?\d of 30 commits survived/m);
    expect(status).to.equal(1);
  });
});
