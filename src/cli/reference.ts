/** Every command, declared once. The parser, `--help`, the man pages and docs/commands.md all come from here. */

export interface CommandSpec {
  /** The name, and then the arguments as commander reads them. */
  usage: string;
  summary: string;
  details?: string;
  /** Flags and their help. */
  options?: [string, string][];
  examples?: string[];
  subcommands?: CommandSpec[];
  /** The name of the program that is this command alone. */
  program?: string;
}

export const ABOUT =
  'A journaling filesystem that keeps fsynced data through power cuts, even on drives that ignore flushes';

export const CONVENTIONS =
  "VOLUME is an image file or block device, or several joined by ':' in any order. A path that exists is never split. " +
  'A SIZE is written like 512M, 2g, 2GiB or 1.5G, and every unit is a power of 1024.';

const JSON_OPTION: [string, string] = ['--json', 'print JSON'];
const FOREGROUND: [string, string] = ['-f, --foreground', 'stay until unmounted and durable'];
const MOUNT_OPTIONS: [string, string] = ['-o, --options <OPTIONS>', 'mount options, joined by commas'];
const LABEL: [string, string] = ['-L, --label <LABEL>', 'a name of up to 64 bytes'];
const FLUSH: [string, string][] = [
  ['--flush <COUNTxSIZE>', 'the flush workload for discreet mode, like 1x2560K'],
  [
    '--flush-profile <NAME>',
    'a flush workload from the CCE paper: hitachi-8, hitachi-32, samsung-8, samsung-16, wd-16, wd-64, seagate-8, seagate-16 or seagate-32',
  ],
];
const LAYOUT: [string, string][] = [
  ['--size <SIZE>', 'the size of each drive, from 64M; creates images that do not exist'],
  LABEL,
  ...FLUSH,
  ['--log-size <SIZE>', 'the DCD log, from 1M to 1G (default: a sixteenth of the drive, at most 256M)'],
  ['--log-device <PATH>', 'keep the log on a drive of its own, which is then part of VOLUME'],
  ['--raid <KIND>', 'tiered (the default for three drives or more) or raid1 (the default for two)'],
  ['--force', 'overwrite whatever the drives hold'],
];
const FSCK_CODES =
  'It exits with 0 (no problems), 1 (repaired), 4 (problems are left), 8 (it could not check) or 16 (wrong usage).';

export const MOUNT_HELPER: CommandSpec = {
  usage: 'mount <VOLUME> <DIR>',
  program: 'mount.dcdfs',
  summary: 'Mount a volume for mount(8) and fstab',
  details: 'mount(8) looks for it in /sbin. It exits with 1 for wrong usage, and with 32 when the mount fails.',
  options: [
    MOUNT_OPTIONS,
    ['-f, --fake', 'check the options, and do not mount'],
    ['-n, --no-mtab', 'ignored'],
    ['-s, --sloppy', 'ignored'],
    ['-v, --verbose', 'say what was mounted'],
    ['-t, --type <TYPE>', 'ignored'],
  ],
  examples: ['mount.dcdfs mail.img mail -o noatime'],
};

export const COMMANDS: CommandSpec[] = [
  {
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
  },
  {
    usage: 'mount <VOLUME> <DIR>',
    summary: 'Mount a volume',
    details:
      'It returns once the volume is mounted. The daemon then logs to syslog, and ends in a clean volume on umount, SIGINT or SIGTERM.',
    options: [FOREGROUND, MOUNT_OPTIONS],
    examples: ['dcdfs mount -o discreet mail.img mail'],
  },
  {
    usage: 'unmount <DIR>',
    summary: 'Unmount, and wait until the volume is durable and closed',
    details: 'It also clears a mount whose daemon has died.',
    examples: ['dcdfs unmount mail'],
  },
  {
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
    ],
    examples: ['fsck.dcdfs -fn mail.img'],
  },
  { usage: 'info <VOLUME>', summary: 'Describe a volume', options: [JSON_OPTION], examples: ['dcdfs info mail.img'] },
  {
    usage: 'stats <DIR>',
    summary: "Show a mount's counters",
    options: [JSON_OPTION, ['--watch', 'show them again every second; with --json, as one line each']],
    examples: ['dcdfs stats --json mail'],
  },
  {
    usage: 'destage <VOLUME|DIR>',
    summary: 'Move everything in the DCD log to its home',
    examples: ['dcdfs destage mail.img'],
  },
  {
    usage: 'tune <VOLUME>',
    summary: 'Change the label or the flush workload of a volume that is not mounted',
    details: 'A workload that does not fit the flushzone takes space from the ODSC area.',
    options: [LABEL, ...FLUSH],
    examples: ['dcdfs tune --flush-profile hitachi-8 mail.img'],
  },
  {
    usage: 'fingerprint <VOLUME>',
    summary: "Measure which flush workload empties each drive's cache",
    details:
      'It writes only inside the flushzone, so it is safe on a volume with data. It exits with 1, and stores nothing, when it can recommend nothing.',
    options: [
      ['--quick', 'search, and do not map every workload'],
      ['--apply', 'store the recommended workload in the label'],
      JSON_OPTION,
      ['--svg <FILE>', 'draw the heat maps'],
    ],
    examples: ['dcdfs fingerprint --quick --apply drive/disk'],
  },
  {
    usage: 'export <VOLUME>',
    summary: 'Write the filesystem as a plain, sparse ext4 image',
    details:
      'The volume stays untouched. One that crashed gives its recovered state, and one that is damaged gives all that it holds.',
    options: [
      ['-o, --output <EXT4_IMAGE>', 'the image to write (required)'],
      ['--force', 'replace the image if it exists'],
    ],
    examples: ['dcdfs export -o mail.ext4 mail.img'],
  },
  {
    usage: 'import <EXT4_IMAGE> <VOLUME>',
    summary: 'Make a volume from a copy of an ext4 image',
    details: 'It takes what `mke2fs -t ext4 -b 4096` makes by default, and creates images that are large enough.',
    options: LAYOUT,
    examples: ['dcdfs import mail.ext4 copy.img'],
  },
  {
    usage: 'grow <VOLUME>',
    summary: 'Grow a volume that is not mounted into drives that have become larger',
    examples: ['truncate -s 2G mail.img && dcdfs grow mail.img'],
  },
  {
    usage: 'device-check <VOLUME|DIR>',
    summary: 'Check the labels, log, ODSC area, flushzone and stripes',
    details: FSCK_CODES,
    options: [['--repair', 'repair what can be repaired']],
    examples: ['dcdfs device-check --repair a.img:b.img:c.img'],
  },
  {
    usage: 'replace <NEW_DRIVE> <VOLUME|DIR>',
    summary: 'Rebuild a missing drive onto a new one',
    details:
      'It creates an image that does not exist. After a crash, run it again or just mount the volume with the new drive.',
    options: [['--force', 'overwrite whatever the new drive holds']],
    examples: ['dcdfs replace d.img a.img:b.img'],
  },
  {
    usage: 'odsc',
    summary: 'Control the On-Disk Sequence Cache of a mount',
    details:
      'It learns sequences by itself. A trace sees only the reads that reach the drive, so start from a fresh mount.',
    subcommands: [
      {
        usage: 'record <DIR> <COMMAND...>',
        summary: "Trace a command's reads, and add them",
        options: [['--name <NAME>', 'the name of the sequence (default: that of the command)']],
      },
      { usage: 'start <DIR>', summary: 'Start a trace' },
      { usage: 'stop <DIR>', summary: 'Stop the trace' },
      { usage: 'add <NAME> <DIR>', summary: 'Copy the trace as a sequence that is never replaced' },
      { usage: 'list <DIR>', summary: 'List the sequences', options: [JSON_OPTION] },
      { usage: 'remove <NAME> <DIR>', summary: 'Remove a sequence' },
      { usage: 'clear <DIR>', summary: 'Remove every sequence, and forget past reads' },
      { usage: 'save <DIR>', summary: 'Save the sequences now, so that they outlive a crash' },
      {
        usage: 'translate <BLOCK> <DIR>',
        summary: 'Show the copies of a block of the filesystem',
        options: [JSON_OPTION],
      },
    ],
    examples: ['dcdfs odsc record mail -- ls -lR mail', 'dcdfs odsc list mail'],
  },
  {
    usage: 'tier',
    summary: 'Control the tiers of a mount of several drives',
    details: 'STRIPES are numbers and ranges like 3,10-20, or all. Nothing here changes what a file reads as.',
    subcommands: [
      { usage: 'show <DIR>', summary: 'Draw the tiers', options: [JSON_OPTION] },
      {
        usage: 'map <STRIPES> <DIR>',
        summary: 'List stripes with their places and access counts',
        options: [JSON_OPTION],
      },
      { usage: 'migrate <STRIPES> <raid1|raid5> <DIR>', summary: 'Move stripes to a tier' },
      { usage: 'compress <STRIPES> <DIR>', summary: 'Compress stripes' },
      { usage: 'move <STRIPES> <DIR>', summary: 'Rewrite stripes in new places, and pack compressed ones together' },
      { usage: 'punch <STRIPES> <DIR>', summary: 'Free the stripes that hold only zeros' },
      { usage: 'age <DIR>', summary: 'Halve the access counts, and make every stripe one age older' },
      { usage: 'sync <DIR>', summary: 'Make the map durable' },
      { usage: 'run <MODULE> <DIR>', summary: 'Run a policy: a module whose default export is a TierPolicy' },
    ],
    examples: ['dcdfs tier compress all array', 'dcdfs tier show array'],
  },
  {
    usage: 'disk <VOLUME> <DIR>',
    summary: 'Serve a raw volume as DIR/disk, for any other filesystem',
    options: [FOREGROUND, MOUNT_OPTIONS],
    examples: ['dcdfs disk -o discreet raw.img raw'],
  },
  {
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
      ['--fail <REQUESTS>', 'make every read, write or flush of the drive at DIR fail; give no IMAGE'],
    ],
    examples: ['dcdfs sim --lying mail.img drive', 'dcdfs sim --cut drive'],
  },
];
