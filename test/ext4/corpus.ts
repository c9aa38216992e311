/** Filesystems as installers and administrators have made them, filled by the kernel. */
import { PROJECT } from '../support/sandbox.js';

export const CORPUS_NEEDS = [
  'loop',
  'mke2fs',
  'tune2fs',
  'resize2fs',
  'e2fsck',
  'chattr',
  'rsync',
  'setfacl',
  'setfattr',
];

const BASE = 'none,has_journal,ext_attr,resize_inode,dir_index,filetype,sparse_super,large_file';
const EXT4 = `${BASE},extent,flex_bg,dir_nlink,extra_isize`;
export const FEATURES = {
  ext3: BASE,
  raspberry: `${EXT4},uninit_bg`,
  narrow: `${EXT4},huge_file,metadata_csum`,
  unsealed: `${EXT4},huge_file,64bit,uninit_bg`,
  usual: `${EXT4},huge_file,64bit,metadata_csum`,
  newest: `${EXT4},huge_file,64bit,metadata_csum,metadata_csum_seed,orphan_file`,
};

export function mke2fs(features = FEATURES.usual, size = '160M', flags = '-g 8192') {
  return `mke2fs -qF -t ext4 -b 4096 -I 256 -L old-label -O ${features} ${flags} k.img ${size} >/dev/null`;
}

/** e2fsck exits with 1 after changes that it was asked for. */
const E2FSCK = '{ e2fsck -fyD k.img >/dev/null 2>&1 || [ $? = 1 ]; }';
const tune2fs = (flags) => `${E2FSCK}; tune2fs ${flags} k.img >/dev/null; ${E2FSCK}`;
export const resize2fs = (size) => `${E2FSCK}; cp k.img long.img; resize2fs k.img ${size} >/dev/null 2>&1`;

/** `then` runs after the kernel has filled the filesystem. */
export const KINDS = {
  'without 64bit, metadata_csum or huge_file, as Raspberry Pi OS and Ubuntu 16.04 made it': {
    make: mke2fs(FEATURES.raspberry),
  },
  'with metadata_csum and without 64bit': { make: mke2fs(FEATURES.narrow) },
  'with 64bit and without metadata_csum': { make: mke2fs(FEATURES.unsealed) },
  'with orphan_file, and grown by resize2fs': { make: mke2fs(FEATURES.newest, '100M'), after: resize2fs('300M') },
  'converted from ext3, with no checksum at all': { make: mke2fs(FEATURES.ext3), after: tune2fs('-O extent') },
  'converted from ext3, and given 64bit and metadata_csum': {
    make: mke2fs(FEATURES.ext3),
    after: `${tune2fs('-O extent,uninit_bg')}; ${resize2fs('-b')}; ${tune2fs('-O metadata_csum')}`,
  },
  'shrunk, and with metadata_csum turned off': {
    make: mke2fs(FEATURES.usual, '600M'),
    after: `${resize2fs('150M')}; ${tune2fs('-O ^metadata_csum')}`,
  },
};

/** Sparse files reach each level of indirect blocks. `chattr -e` makes some on any filesystem. */
const FILL = `cp -a ${PROJECT}src/ext4 src; mkdir many old; chattr -e old; chown 1001:1002 old
  seq -f "many/a-rather-long-name-ü-%g" 700 | xargs touch; seq -f "old/name-%g" 300 | xargs touch
  ln -s $(printf "x%.0s" {1..99}) long; ln -s src short; mknod node b 300 70000; ln src/inode.ts hard
  touch deep doomed cut; chattr -e deep doomed cut
  for f in deep doomed cut; do
    seq 900000 > $f
    for mib in 30 4200; do echo at $mib | dd of=$f bs=1M seek=$mib conv=notrunc status=none; done
  done; truncate -s 40M deep
  for f in s1 s2; do touch $f; setfattr -n user.shared -v $(printf "v%.0s" {1..500}) $f; done
  setfacl -Rm u:1001:r src; setfacl -dm g:5:rx src; mkdir gone; seq 9999 > gone/file; rm -r gone`;

/** Leaves the same tree on any filesystem. */
export const CHANGE = `setfattr -n user.shared -v other s1; rm many/*7 doomed; rm -r src/[a-e]*; mkdir -p src/new/deeper
  seq -f "many/new-%g" 400 | xargs touch; seq -f "old/new-%g" 600 | xargs touch; mv many/*9 src/new
  seq 700000 | dd of=deep bs=1M seek=7 conv=notrunc,fsync iflag=fullblock status=none; fallocate -p -o 50000 -l 4500000 deep
  echo far | dd of=cut bs=1M seek=9000 conv=notrunc,fsync status=none; truncate -s 5000001 cut; echo more >> cut
  seq 99999 > src/new/file; touch -d @1000 deep cut many/new-* old/new-* src/new/new-* src/new/file`;

export function withKernel(box, image, script, options = 'defaults') {
  return box.sh(
    `mkdir -p k; mount -o loop,${options} ${image} k; trap 'cd ${box.dir}; umount k' EXIT; cd k; ${script}`,
  );
}

/** Leaves it as `k.img`. */
export function makeKind(box, { make, after = 'true' }) {
  box.sh(make);
  withKernel(box, 'k.img', FILL);
  box.sh(after);
}

/** What differs between two trees in contents, owners, modes, files' times, links or attributes. */
export function differences(box, one, other) {
  return box.sh(`rsync -aHAXcni -O --delete ${one}/ ${other}`);
}

/** ext4 leaves its first 1,024 bytes to a boot loader. */
export const BOOT_CODE = Buffer.alloc(1024, 'boot code ');

/** Leaves `crashed.img`, as it was while the kernel had it mounted, with 20 synced files that are only in its journal. */
export function crash(box, { features, options, before = 'true', last = 'true' } = {}) {
  box.sh(`${mke2fs(features, '80M')}; dd of=k.img conv=notrunc status=none`, { input: BOOT_CODE });
  const files = 'mkdir d; for i in $(seq 20); do seq $i 2000 > d/$i; sync d/$i; done';
  withKernel(box, 'k.img', `( ${before}; ${files}; ${last}; cp ../k.img ../crashed.img )`, options);
}

export const CRASHED_FILES = Array.from({ length: 20 }, (_, index) => [
  `/d/${index + 1}`,
  Array.from({ length: 2000 - index }, (_, line) => `${index + 1 + line}\n`).join(''),
]);

const UNLINKED_BUT_OPEN = 'seq 50000 > open; exec 3< open; sync open; rm open';

export const CRASHES = {
  'in the ordinary way, with totals that lag': {},
  'after remount,abort noted an error in its journal': { last: 'mount -o remount,abort . || true' },
  'under journal_async_commit': { options: 'journal_async_commit,data=writeback' },
  'with a journal of 32-bit addresses and no checksums': { features: FEATURES.raspberry, before: UNLINKED_BUT_OPEN },
  'with a journal of 32-bit addresses and version 3 checksums': { features: FEATURES.narrow, options: 'data=journal' },
  'with version 1 checksums': { features: FEATURES.unsealed, options: 'journal_async_commit,data=journal' },
  'with an orphan in its orphan file': { features: FEATURES.newest, before: UNLINKED_BUT_OPEN },
};
