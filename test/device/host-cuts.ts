/** Power cuts under an image whose host filesystem lies on a lying drive. */

import fs from 'node:fs';
import { ask, findMount } from '../../src/daemon/control.js';
import { Random } from '../../src/sim/random.js';
import { contentsOf } from '../support/contents.js';
import { PROJECT, Sandbox, TSX, until } from '../support/sandbox.js';

const MKFS = 'mkfs.dcdfs --size 64M --flush 1x1280K host/v.img';
const BTRFS = {
  make: 'mkfs.btrfs -q',
  rescue: 'btrfs rescue super-recover -y p.img || true; btrfs rescue zero-log p.img',
};

export const HOSTS = {
  'ext4, sparse': { make: 'mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0', image: MKFS },
  'XFS, sparse': { make: 'mkfs.xfs -q', image: MKFS },
  'XFS, shared with a copy': { make: 'mkfs.xfs -q', image: `${MKFS}; cp --reflink=always host/v.img host/copy.img` },
  'btrfs, sparse': {
    ...BTRFS,
    image: 'mkfs.dcdfs --size 64M host/v.img; dcdfs tune --flush 1x1280K host/v.img',
  },
  'btrfs, in place': { ...BTRFS, image: MKFS },
};

export function makeHost(box, { make, image }, env = {}) {
  box.sh(`mkdir host sim m; truncate -s 320M p.img; ${make} p.img; mount -o loop p.img host; ${image}; umount host`, {
    env: { ...box.env, ...env },
  });
}

/** Returns the numbers of the files that were synced before `cut` was called. */
export async function writeAndCut(box, seed, cut) {
  box.sh(`
    dcdfs sim --lying --instant --cache 256K --seed ${seed} p.img sim
    mount -o loop,commit=300 sim/disk host 2>/dev/null || mount -o loop sim/disk host
    dcdfs mount -o discreet host/v.img m`);
  const writer = box.start([...TSX, `${PROJECT}test/sim/synced-writer.ts`], { cwd: box.path('m') });
  const wanted = 3 + new Random(seed).below(10);
  await until(() => writer.output.split('\n').length > wanted, 'enough files are synced');
  await cut();
  await writer.ended;
  box.try('dcdfs unmount m');
  await until(() => box.try('umount host').status === 0, 'the host is free');
  await until(() => box.try('dcdfs unmount sim').status === 0, 'the drive is free');
  return writer.output.trim().split('\n').map(Number);
}

export function holdsAll(box, synced) {
  if (box.try('dcdfs mount host/v.img m').status !== 0) return false;
  const fileOf = (index) => box.path('m', `f${index}`);
  return synced.every(
    (index) => fs.existsSync(fileOf(index)) && fs.readFileSync(fileOf(index)).equals(contentsOf(index)),
  );
}

export async function outcomeOfCut(host, seed) {
  const box = new Sandbox().open();
  try {
    makeHost(box, host);
    const synced = await writeAndCut(box, seed, () => ask(findMount(box.path('sim')), 'cut'));
    const hostMounts = () => box.try('mount -o loop p.img host').status === 0;
    if (hostMounts()) return holdsAll(box, synced) ? 'whole' : 'lost data';
    const isRescued = host.rescue && box.try(host.rescue).status === 0 && hostMounts();
    return isRescued && holdsAll(box, synced) ? 'whole after a repair of the host' : 'lost data';
  } finally {
    box.clear();
  }
}
