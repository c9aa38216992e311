import { needs, PROJECT, Sandbox, TSX } from '../support/sandbox.js';
import { CHECKS } from './checks.js';
import { NOT_WITH_FUSE_NATIVE } from './fuse-native.js';

const TARGETS = {
  'kernel ext4, which shows that the checks are right': {
    mount: 'truncate -s 256M v.img; mkfs.ext4 -q -b 4096 v.img; mount -o loop v.img m',
    needs: 'loop',
  },
  dcdfs: { mount: 'mkfs.dcdfs --size 256M v.img; dcdfs mount v.img m', isOurs: true },
  'dcdfs with data=journal': {
    mount: 'mkfs.dcdfs --size 256M v.img; dcdfs mount -o data=journal v.img m',
    isOurs: true,
  },
  'dcdfs with driver=fuse-native': {
    mount: 'mkfs.dcdfs --size 256M v.img; dcdfs mount -o driver=fuse-native v.img m',
    isOurs: true,
    isNative: true,
  },
};

for (const [title, target] of Object.entries(TARGETS)) {
  describe(title, () => {
    const names = Object.keys(CHECKS).filter((name) => !(target.isNative && NOT_WITH_FUSE_NATIVE.includes(name)));
    const box = new Sandbox();
    let results;
    before(() => box.open());
    after(() => box.clear());
    beforeEach(function () {
      needs(this, 'root', target.needs ?? 'fuse', 'e2fsck', ...(target.isNative ? ['fuse-native'] : []));
      results ??= JSON.parse(
        box.sh(`mkdir m; (${target.mount}) >&2; cd m; ${TSX.join(' ')} ${PROJECT}test/posix/run-checks.ts`, {
          env: { ...box.env, CHECKS: JSON.stringify(names) },
        }),
      );
    });

    for (const name of names) {
      it(name, () => {
        if (results[name] !== null) throw new Error(results[name]);
      });
    }
    if (target.isOurs) {
      it('is left sound by all of that', () => {
        box.sh('dcdfs unmount m');
        box.expectSound();
      });
    }
  });
}
