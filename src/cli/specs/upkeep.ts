/** The commands that look after a volume's members. */
import { type CommandSpec, JSON_OPTION } from './spec.js';

export const INFO: CommandSpec = {
  usage: 'info <VOLUME>',
  summary: 'Describe a volume',
  options: [JSON_OPTION],
  examples: ['dcdfs info mail.img'],
};

export const DESTAGE: CommandSpec = {
  usage: 'destage <VOLUME|DIR>',
  summary: 'Move everything in the DCD log to its home',
  examples: ['dcdfs destage mail.img'],
};

export const REPLACE: CommandSpec = {
  usage: 'replace <NEW_DRIVE> <VOLUME|DIR>',
  summary: 'Rebuild a missing drive onto a new one',
  details:
    'It creates an image that does not exist. After a crash, run it again or just mount the volume with the new drive.',
  options: [['--force', 'overwrite whatever the new drive holds']],
  examples: ['dcdfs replace d.img a.img:b.img'],
};
