import { expect } from 'chai';
import { itHolds } from '../support/controls.js';
import { useSandbox } from '../support/sandbox.js';
import { HOSTS, holdsAll, makeHost, writeAndCut } from './host-cuts.js';

describe('an image on btrfs', () => {
  const box = useSandbox('fuse', 'loop', 'mkfs.btrfs');

  itHolds(
    'keeps what was synced although a cut costs btrfs its own log',
    async ({ env }) => {
      makeHost(box, HOSTS['btrfs, in place'], env);
      const synced = await writeAndCut(box, 1, () => box.killDaemon('sim'));
      box.sh('btrfs rescue zero-log p.img; mount -o loop p.img host');
      return holdsAll(box, synced) ? [] : 'synced files are lost';
    },
    [{ without: 'image-in-place', harm: /^synced files are lost$/ }],
  );

  it('is never said to be protected', () => {
    makeHost(box, HOSTS['btrfs, in place']);
    box.sh('mount -o loop p.img host');
    const saidAtMount = (options, source = 'host/v.img') =>
      box.sh(`dcdfs mount -o ${options} ${source} m 2>&1; dcdfs unmount m`);
    expect(saidAtMount('defaults')).to.match(
      /^dcdfs: \S+ lies on btrfs, where discreet mode cannot .* in place[^\n]*$/,
    );
    expect(saidAtMount('nodiscreet')).to.equal('');
    box.expectRefusal('dcdfs plug-test start --record - host/v.img', /lies on btrfs/);

    box.sh('btrfs subvolume snapshot host host/snapshot');
    box.sh(`dcdfs mount -o discreet ${box.loop('host/v.img')} m`);
    expect(box.stats().state.unprotected).to.match(/lies on btrfs.*copies it on write/);
  });

  it('stays sparse where there is no room for all of it, or no workload', () => {
    makeHost(box, { ...HOSTS['btrfs, sparse'], image: 'mkfs.dcdfs --size 64M host/plain.img' });
    box.sh('mount -o loop p.img host');
    box.sh('mkfs.dcdfs --size 1G --flush 1x1M host/large.img');
    expect(box.try('dcdfs mount host/large.img m').stderr).to.contain('copies it on write');
    expect(Number(box.sh('du -cm host/*.img | tail -1 | cut -f1'))).to.be.below(64);
  });
});
