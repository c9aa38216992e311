/** The commands that look after a volume's members. */
import { type CommandSpec, JSON_OPTION } from './spec.js';

const TAKEOVER: [string, string] = [
  '--takeover',
  'go on although another host has the volume; make sure that it is down',
];
const ACCEPT_LOSS: [string, string] = [
  '--accept-loss',
  'go on although the log device died with writes that are nowhere else; run fsck afterwards',
];

/** For the commands that check a volume, or get its data out. */
export const RESCUE: [string, string][] = [
  TAKEOVER,
  ['--force-assemble', 'go on with the members given, as the mount option of that name does'],
];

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
  summary: 'Put a new drive in the place of a drive or log device',
  details:
    'It stands in for the member that is missing, or for the one that --old names. It creates an image that does not exist. After a crash, run it again.',
  options: [
    ['--old <DRIVE>', 'a member that still works; it stays in service until the new drive has everything'],
    ['--force', 'overwrite whatever the new drive holds'],
    ACCEPT_LOSS,
    TAKEOVER,
  ],
  examples: [
    'dcdfs replace d.img a.img:b.img',
    'mkfs.dcdfs --size 64M x.img:y.img && dcdfs replace --old y.img z.img x.img:y.img',
  ],
};

export const DROP_LOG: CommandSpec = {
  usage: 'drop-log <VOLUME>',
  summary: 'Move the log from its own devices, working or dead, to the drives',
  details: 'The volume must not be mounted. The log takes half of the ODSC area.',
  options: [ACCEPT_LOSS, TAKEOVER],
  examples: ['mkfs.dcdfs --size 128M --log-device log.img home.img && dcdfs drop-log home.img:log.img'],
};
