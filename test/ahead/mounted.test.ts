import fs from 'node:fs';
import { expect } from 'chai';
import { useSandbox } from '../support/sandbox.js';
import { contentsOf, randomTree } from './programs.js';

describe('a first walk through a real mount, on the simulated disk,', () => {
  const box = useSandbox('fuse');

  it('reads every file right, most of it fetched ahead, and noreadahead turns that off', () => {
    box.sh('mkdir source m drive');
    for (const { path, sizeBytes } of randomTree(300)) {
      if (sizeBytes === undefined) fs.mkdirSync(box.path(`source/${path}`));
      else fs.writeFileSync(box.path(`source/${path}`), contentsOf(path, sizeBytes));
    }
    box.sh('mkfs.dcdfs --size 128M v.img; dcdfs mount v.img m; cp -r source/tree m; dcdfs unmount m');
    box.sh('dcdfs destage v.img; dcdfs sim v.img drive; dcdfs mount drive/disk m');
    box.sh('mkdir copy; tar -cC m tree | tar -xC copy; diff -r source copy');
    expect(box.stats('m').readAhead.usedBytes).to.be.above(2_000_000);
    box.sh('dcdfs unmount m; dcdfs mount -o noreadahead drive/disk m');
    expect(box.stats('m')).not.to.have.property('readAhead');
    box.sh('dcdfs unmount m; dcdfs unmount drive');
  });
});
