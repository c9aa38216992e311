/** The commands that make a volume, or change its shape. */
import { type CommandSpec, FLUSH, LABEL } from './spec.js';

const LAYOUT: [string, string][] = [
  ['--size <SIZE>', 'the size of each drive, from 64M; creates images that do not exist'],
  LABEL,
  ...FLUSH,
  ['--log-size <SIZE>', 'the DCD log, from 1M to 1G (default: a sixteenth of the drive, at most 256M)'],
  [
    '--log-device <PATH>',
    "keep the log on a drive of its own, or mirrored on two joined by ':', which are then part of VOLUME",
  ],
  ['--raid <KIND>', 'tiered (the default for three drives or more) or raid1 (the default for two)'],
  ['--force', 'overwrite whatever the drives hold'],
];

export const MKFS: CommandSpec = {
  usage: 'mkfs <VOLUME>',
  program: 'mkfs.dcdfs',
  summary: 'Make a volume',
  details:
    'It refuses a drive that is in use, and without --force one that holds anything. The root folder belongs to whoever runs it.',
  options: [
    ...LAYOUT,
    ['--journal-size <SIZE>', 'the journal, from 4M to 256M'],
    ['--raw', 'leave out the filesystem, for dcdfs disk'],
  ],
  examples: ['mkfs.dcdfs --size 1G -L mail --flush 1x2560K mail.img', 'mkfs.dcdfs --size 256M a.img:b.img:c.img'],
};

export const TUNE: CommandSpec = {
  usage: 'tune <VOLUME>',
  summary: 'Change the label or the flush workload of a volume that is not mounted',
  details: 'A workload that does not fit the flushzone takes space from the ODSC area.',
  options: [LABEL, ...FLUSH],
  examples: ['dcdfs tune --flush-profile hitachi-8 mail.img'],
};

export const IMPORT: CommandSpec = {
  usage: 'import <EXT4_IMAGE> <VOLUME>',
  summary: 'Make a volume from a copy of an ext4 image',
  details:
    'It takes ext4 with 4 KiB blocks, as installers make it, and creates images that are large enough. With --size, or on drives that exist, the filesystem grows to fill the volume.',
  options: LAYOUT,
  examples: ['dcdfs import mail.ext4 copy.img'],
};

export const GROW: CommandSpec = {
  usage: 'grow <VOLUME>',
  summary: 'Grow a volume that is not mounted into drives that have become larger',
  examples: ['truncate -s 2G mail.img && dcdfs grow mail.img'],
};

export const ADOPT: CommandSpec = {
  usage: 'adopt <DRIVE>',
  summary: 'Turn an ext4 partition or image that is not mounted into a volume, in place',
  details:
    'It checks the filesystem, moves no file, and takes the log, the flushzone and the ODSC area from free space. Linux and e2fsck then refuse the drive until it is released. After a power cut, run it again.',
  options: [
    ['--dry-run', 'say what it would take and change, and write nothing'],
    LABEL,
    ...FLUSH,
    ['--log-size <SIZE>', 'the DCD log, from 1M to 1G (default: as for mkfs, or less on a full drive)'],
  ],
  examples: ['mke2fs -q -t ext4 -b 4096 old.img 1G && dcdfs adopt old.img'],
};

export const RELEASE: CommandSpec = {
  usage: 'release <VOLUME>',
  summary: 'Turn an adopted volume that is not mounted back into plain ext4',
  details:
    'It empties the log and gives the space back. The ext4 has its old UUID and label. After a power cut, run it again.',
  examples: ['dcdfs release old.img'],
};
