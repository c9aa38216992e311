/** The commands that check a volume, or get its data out. */
import { type CommandSpec, FSCK_CODES, JSON_OPTION } from './spec.js';
import { RESCUE } from './upkeep.js';

export const FSCK: CommandSpec = {
  usage: 'fsck <VOLUME>',
  program: 'fsck.dcdfs',
  summary: 'Check and repair a volume that is not mounted',
  details: `Without -n, -p or -y it lists the problems and asks once on a terminal. ${FSCK_CODES}`,
  options: [
    ['-n, --no', 'write nothing'],
    ['-p, --preen', 'repair only if every repair is safe'],
    ['-a, --auto', 'the same as -p'],
    ['-y, --yes', 'repair everything'],
    ['-f, --force', 'check a volume that is marked as clean'],
    ['-C, --progress-fd <FD>', 'ignored; progress shows on a terminal'],
    ...RESCUE,
  ],
  examples: ['fsck.dcdfs -fn mail.img'],
};

export const EXPORT: CommandSpec = {
  usage: 'export <VOLUME>',
  summary: 'Write the filesystem as a plain, sparse ext4 image',
  details:
    'The volume stays untouched. One that crashed gives its recovered state, and one that is damaged gives all that can be read. If anything is missing from the image, it lists the files and exits with 4.',
  options: [
    ['-o, --output <EXT4_IMAGE>', 'the image to write (required)'],
    ['--force', 'replace the image if it exists'],
    JSON_OPTION,
    ...RESCUE,
  ],
  examples: ['dcdfs export -o mail.ext4 mail.img'],
};

export const DEVICE_CHECK: CommandSpec = {
  usage: 'device-check <VOLUME|DIR>',
  summary: 'Read every sector that the volume depends on, and list the damaged files',
  details: FSCK_CODES,
  options: [['--repair', 'repair what can be repaired'], JSON_OPTION, ...RESCUE],
  examples: ['dcdfs device-check --repair a.img:b.img:c.img'],
};
