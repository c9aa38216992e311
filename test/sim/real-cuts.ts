/** Power cuts through real mounts on `dcdfs sim`. */
import { createHash } from 'node:crypto';
import { range } from '../../src/base/blocks.js';
import { ask, findMount } from '../../src/daemon/control.js';
import { Random } from '../../src/sim/random.js';
import { contentsOf } from '../support/contents.js';
import { PROJECT, Sandbox, TSX, until } from '../support/sandbox.js';

const dcdfs = (options) => ({
  make: 'mkfs.dcdfs --force --size 256M --flush 1x2560K v.img',
  mount: `dcdfs mount -o ${options} sim/disk m`,
  unmount: 'dcdfs unmount m',
  recover: 'dcdfs mount v.img m',
  check: 'dcdfs unmount m; fsck.dcdfs -fn v.img',
});
const MKFS_EXT4 = 'mkfs.ext4 -qF -b 4096 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard';

const ext4OnDisk = (options) => ({
  make: `mkfs.dcdfs --force --raw --size 256M --flush 1x2560K v.img; dcdfs disk v.img raw; ${MKFS_EXT4} raw/disk; dcdfs unmount raw`,
  mount: `dcdfs disk -o ${options} sim/disk raw; mount -o loop raw/disk m`,
  unmount: 'umount m; until ! losetup -j raw/disk | grep -q .; do sleep 0.05; done; dcdfs unmount raw',
  recover: 'dcdfs disk v.img raw; mount -o loop raw/disk m',
  check: 'umount m; e2fsck -fn raw/disk; dcdfs unmount raw',
});

export const STACKS = {
  'dcdfs -o discreet': dcdfs('discreet'),
  'dcdfs without discreet': dcdfs('nodiscreet'),
  'kernel ext4': {
    make: `rm -f v.img; truncate -s 256M v.img; ${MKFS_EXT4} v.img`,
    mount: 'mount -o loop sim/disk m',
    unmount: 'umount m',
    recover: 'mount -o loop v.img m',
    check: 'umount m; e2fsck -fn v.img',
  },
  'kernel ext4 on dcdfs disk -o discreet': ext4OnDisk('discreet'),
  'kernel ext4 on dcdfs disk -o discreet=lazy': { ...ext4OnDisk('discreet=lazy,commit=0.1'), losesTail: true },
};

/**
 * Returns whether the filesystem mounts, holds every synced file, and passes its checker. A stack that `losesTail` must
 * hold the files up to one, which may be unfinished, and none after it.
 */
export async function survivesCut(stack, seed) {
  const box = new Sandbox().open();
  try {
    box.sh(`mkdir m sim raw; ${stack.make}; dcdfs sim --lying --instant --seed ${seed} v.img sim; ${stack.mount}`);
    const writer = box.start([...TSX, `${PROJECT}test/sim/synced-writer.ts`], { cwd: box.path('m') });
    const wanted = 5 + new Random(seed).below(60);
    await until(() => writer.output.split('\n').length > wanted, 'enough files are synced');
    await ask(findMount(box.path('sim')), 'cut');
    await writer.ended;
    box.try(stack.unmount);
    await until(() => box.try('dcdfs unmount sim').status === 0, 'the drive is free');

    if (box.try(stack.recover).status !== 0) return false;
    const present = Number(box.try('find m -name "f*" | wc -l').stdout);
    const synced = stack.losesTail ? range(Math.max(0, present - 1)) : writer.output.trim().split('\n').map(Number);
    const found = box.try(`cd m; echo ${synced.map((index) => `f${index}`).join(' ')} | xargs -r sha1sum`).stdout;
    const expected = synced
      .map((index) => `${createHash('sha1').update(contentsOf(index)).digest('hex')}  f${index}\n`)
      .join('');
    return found === expected && box.try(stack.check).status === 0;
  } finally {
    box.clear();
  }
}
