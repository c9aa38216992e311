/** The commands that start, watch and stop a daemon. */
import { type CommandSpec, JSON_OPTION } from './spec.js';

const FOREGROUND: [string, string] = ['-f, --foreground', 'stay until unmounted and durable'];
const MOUNT_OPTIONS: [string, string] = ['-o, --options <OPTIONS>', 'mount options, joined by commas'];

export const MOUNT_HELPER: CommandSpec = {
  usage: 'mount <VOLUME> <DIR>',
  program: 'mount.dcdfs',
  summary: 'Mount a volume for mount(8) and fstab',
  details:
    'mount(8) looks for it in /sbin, where dcdfs setup puts it. It exits with 1 for wrong usage, and with 32 when the mount fails.',
  options: [
    MOUNT_OPTIONS,
    ['-f, --fake', 'check the options, and do not mount'],
    ['-n, --no-mtab', 'ignored'],
    ['-s, --sloppy', 'pass over options that are unknown'],
    ['-v, --verbose', 'say what was mounted'],
    ['-t, --type <TYPE>', 'ignored'],
  ],
  examples: ['mount.dcdfs mail.img mail -o noatime'],
};

export const MOUNT: CommandSpec = {
  usage: 'mount <VOLUME> <DIR>',
  summary: 'Mount a volume',
  details:
    'It returns once the volume is mounted. The daemon then logs to syslog, and ends in a clean volume on umount, SIGINT or SIGTERM.',
  options: [FOREGROUND, MOUNT_OPTIONS],
  examples: ['dcdfs mount -o discreet mail.img mail'],
};

export const UNMOUNT: CommandSpec = {
  usage: 'unmount <DIR>',
  summary: 'Unmount, and wait until the volume is durable and closed',
  details:
    'It also clears a mount whose daemon has died. If the volume is mounted elsewhere too, it unmounts DIR, syncs, says where, and exits with 1.',
  examples: ['dcdfs unmount mail'],
};

export const SETUP: CommandSpec = {
  usage: 'setup',
  summary: 'Make mount(8), fsck(8), fstab and udev know dcdfs',
  details:
    'It links the helpers into /sbin, and installs the udev rule that UUID= and LABEL= need. Run it again after Node or dcdfs has moved.',
  options: [
    ['--root <DIR>', 'install under DIR, not under /'],
    ['--undo', 'remove what it installed'],
  ],
  examples: ['mkdir system; dcdfs setup --root system', 'dcdfs setup --root system --undo'],
};

export const PROBE: CommandSpec = {
  usage: 'probe <DRIVE>',
  summary: "Print a member's type, UUID and label for udev",
  examples: ['dcdfs probe mail.img'],
};

export const STATS: CommandSpec = {
  usage: 'stats <DIR>',
  summary: "Show a mount's counters",
  options: [JSON_OPTION, ['--watch', 'show them again every second; with --json, as one line each']],
  examples: ['dcdfs stats --json mail'],
};

export const DISK: CommandSpec = {
  usage: 'disk <VOLUME> <DIR>',
  summary: 'Serve a raw volume as DIR/disk, for any other filesystem',
  options: [FOREGROUND, MOUNT_OPTIONS],
  examples: ['dcdfs disk -o discreet raw.img raw'],
};

export const SIM: CommandSpec = {
  usage: 'sim [IMAGE] [DIR]',
  summary: 'Serve a simulated drive as DIR/disk',
  details:
    'IMAGE holds what has reached the platters. By default it is an honest 7200 rpm disk. dcdfs stats shows its counters, and dcdfs unmount stops it.',
  options: [
    FOREGROUND,
    ['--lying', 'acknowledge flushes without performing them'],
    ['--cache <SIZE>', 'the write cache, or 0 for none (default: 2M)'],
    ['--replacement <KIND>', 'lru (the default), fifo, random or segmented'],
    ['--segments <COUNT>', 'the segments of a segmented cache (default: 16)'],
    ['--stream <SIZE>', 'let sequential writes pass by the cache from this length on'],
    ['--instant', 'take no time'],
    ['--seed <NUMBER>', 'decides what lands at a power cut (default: 1)'],
    ['--cut', 'cut the power of the drive at DIR; give no IMAGE'],
    ['--fail <REQUESTS>', 'make the drive at DIR fail each read, write or flush, all requests, or none; give no IMAGE'],
    ['--bad-block <BLOCK>', 'make a 4 KiB block of the drive at DIR unreadable until it is written; give no IMAGE'],
  ],
  examples: ['dcdfs sim --lying mail.img drive', 'dcdfs sim --cut drive'],
};
