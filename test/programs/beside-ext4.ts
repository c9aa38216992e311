/** Runs the same tests on kernel ext4, which shows that they are right, and on dcdfs. */
import { useSandbox } from '../support/sandbox.js';

const MKE2FS = 'mke2fs -q -t ext4 -b 4096 -I 256';

const KERNEL = {
  title: 'on kernel ext4',
  make: (size) => `truncate -s ${size} v.img; ${MKE2FS} -m 0 v.img`,
  take: (image) => `cp --sparse=always ${image} v.img`,
  mount: (options) => `mount -o loop,${options} v.img m`,
  unmount: 'umount m',
};

const DCDFS = {
  title: 'on dcdfs',
  isOurs: true,
  make: (size) => `mkfs.dcdfs --size ${size} v.img`,
  take: (image) => `dcdfs import ${image} v.img`,
  mount: (options) => `dcdfs mount -o ${options} v.img m`,
  unmount: 'dcdfs unmount m',
};

/** The filesystem in `v.img`, at the folder `m`. `env` is a control's. */
class Subject {
  constructor(box, kind) {
    Object.assign(this, { box, kind, isOurs: kind.isOurs === true });
  }

  start({ size = '64M', ...how } = {}) {
    this.box.sh(this.kind.make(size));
    this.mount(how);
  }

  /** Starts from an ext4 image of `tree` that `prepare` has worked on with e2fsprogs, as `ext4.img`. */
  startImported(prepare, { tree, ...how } = {}) {
    const make = `truncate -s 64M ext4.img; ${MKE2FS} ${tree ? `-d ${tree}` : ''} ext4.img`;
    this.box.sh(`${make}; ${prepare}; ${this.kind.take('ext4.img')}`);
    this.mount(how);
  }

  mount({ options = 'defaults', env = {} } = {}) {
    this.box.sh(`mkdir -p m; ${this.kind.mount(options)}`, { env: { ...this.box.env, ...env } });
  }

  unmount() {
    this.box.sh(this.kind.unmount);
  }

  remount(how) {
    this.unmount();
    this.mount(how);
  }

  finish() {
    this.unmount();
    if (this.isOurs) this.box.expectSound();
  }
}

export function describeBesideExt4(title, needed, declare) {
  for (const kind of [KERNEL, DCDFS]) {
    describe(`${title}, ${kind.title}`, () => {
      const box = useSandbox('fuse', 'loop', 'e2fsck', ...needed);
      declare(new Subject(box, kind), box);
    });
  }
}
