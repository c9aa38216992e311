import { expect } from 'chai';
import { systemEnvironment } from '../../src/base/environment.js';
import { FileDevice } from '../../src/device/file-device.js';
import { adopt } from '../../src/upkeep/adopt.js';
import { release } from '../../src/upkeep/release.js';
import { PROJECT, useSandbox } from '../support/sandbox.js';
import { failureOf } from '../support/seed.js';

const made = (size, flags = '') =>
  `mke2fs -qF -t ext4 -b 4096 -I 256 -E lazy_journal_init=1 -d ${PROJECT}src/ext4 ${flags} k.img ${size}`;
const edited = (...requests) => [made('100M'), ...requests.map((each) => `debugfs -w -R "${each}" k.img`)].join('; ');
const OLD = '^64bit,^metadata_csum,uninit_bg';

const TAKEN = {
  'meta_bg and short descriptors': made('1G', `-g 1024 -O meta_bg,^resize_inode,${OLD}`),
  'a RAID stride and no flex_bg': made('1G', '-O ^flex_bg -E stride=16,stripe_width=64,lazy_journal_init=1'),
  'a list of bad blocks, some among its backups': `{ seq 20000 20030; echo 32769; echo 98304; } > bad; ${made('600M', '-l bad')}`,
  'all its tables at the start': made('2G', '-E packed_meta_blocks=1,lazy_journal_init=1'),
  'a new UUID': `${made('200M', '-O metadata_csum_seed')}; tune2fs -U random k.img`,
  'its descriptors made short by resize2fs': `${made('1G')}; resize2fs -fs k.img`,
  'a journal that was added later': `${made('200M', '-O ^has_journal')}; tune2fs -j k.img`,
  'quota turned off': `${made('200M', '-O quota,project')}; tune2fs -O ^quota,^project k.img`,
  'the flag test_fs, made on FreeBSD': made('100M', '-o freebsd -E test_fs'),
  'inodes with fewer extra fields': edited('sif inode.ts extra_isize 28', 'sif acl.ts extra_isize 4'),
  'the flag that old kernels set for blocks past the end': edited('sif inode.ts flags 0x480000'),
  'wrong totals, and not marked as clean': edited('ssv free_blocks_count 5', 'ssv free_inodes_count 7', 'ssv state 0'),
  'no word on which hash it has': edited('ssv flags 0'),
};

const REFUSED = {
  'counts whole blocks': edited('sif acl.ts flags 0xc0000', 'sif acl.ts blocks 1'),
  'feature ea_inode': made('100M', '-O ea_inode'),
  'feature sparse_super2': made('100M', '-O sparse_super2'),
  'feature fast_commit; run .tune2fs -O \\^fast_commit': made('100M', '-O fast_commit'),
  'inode size is 128': made('100M', '-I 128'),
};

describe('an odd ext4 that e2fsck passes', () => {
  const box = useSandbox('mke2fs', 'tune2fs', 'resize2fs', 'debugfs', 'e2fsck');
  const machine = { environment: systemEnvironment, host: { hostName: 'test', machineId: '0' } };

  async function withDrive(work) {
    const device = FileDevice.open(box.path('k.img'), { readOnly: false });
    return work(device).finally(() => device.close());
  }

  for (const [what, script] of Object.entries(TAKEN)) {
    it(`is adopted and released, with ${what}`, async () => {
      box.sh(`${script}; e2fsck -fn k.img`);
      await withDrive(async (device) => {
        await adopt('k.img', device, machine);
        await release([{ name: 'k.img', device }], machine);
      });
      expect(box.sh('e2fsck -fn k.img')).not.to.contain('? no');
    });
  }

  for (const [cause, script] of Object.entries(REFUSED)) {
    it(`is refused by name, and not called damaged: ${cause}`, async () => {
      box.sh(`${script}; e2fsck -fn k.img`);
      const { message } = await failureOf(withDrive((device) => adopt('k.img', device, machine)));
      expect(message).to.match(new RegExp(cause)).and.not.contain('damaged');
    });
  }
});
