import fs from 'node:fs';
import { expect } from 'chai';
import { itHolds } from '../support/controls.js';
import { needs, useSandbox } from '../support/sandbox.js';

describe('discards', () => {
  const box = useSandbox('fuse', 'fallocate');
  beforeEach(() => box.sh('mkdir m'));

  const holeMib = () => {
    const { size, blocks } = fs.statSync(box.path('v.img'));
    return Math.max(0, Math.round((size - 512 * blocks) / 2 ** 20));
  };
  const writeAndDelete = (source, options, env = {}) =>
    box.sh(
      `dcdfs mount -o nodcd,${options} ${source} m; head -c 16M /dev/urandom > m/f; sync m/f; rm m/f; dcdfs unmount m`,
      { env: { ...box.env, ...env } },
    );

  itHolds(
    'leave an image fully allocated',
    ({ env }) => {
      box.sh('mkfs.dcdfs --size 64M v.img; fallocate -l 64M v.img');
      writeAndDelete('v.img', 'defaults', env);
      return holeMib() > 0 ? 'the image has holes' : [];
    },
    [{ without: 'keep-allocated', harm: /has holes/ }],
  );

  it('leave it so through mkfs, grow and a loop device, until -o discard is given', function () {
    needs(this, 'loop');
    box.sh('fallocate -l 64M v.img; mkfs.dcdfs v.img; fallocate -l 80M v.img; dcdfs grow v.img');
    const loop = box.loop('v.img');
    writeAndDelete(loop, 'defaults');
    expect(holeMib()).to.equal(0);
    writeAndDelete(loop, 'discard');
    expect(holeMib()).to.be.at.least(16);
  });

  it('keep a sparse image small, but not with -o nodiscard', () => {
    box.sh('mkfs.dcdfs --size 64M v.img');
    const atFirst = holeMib();
    writeAndDelete('v.img', 'defaults');
    expect(atFirst - holeMib()).to.be.below(8);
    writeAndDelete('v.img', 'nodiscard');
    expect(atFirst - holeMib()).to.be.at.least(16);
  });
});
