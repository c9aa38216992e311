/** The `-o` options of a mount. One table gives their parsing and their reference. */
import { Refusal } from '../base/errors.js';
import { nearest, oneOf } from '../base/text.js';
import { DESTAGE_POLICIES } from '../dcd/policies.js';
import type { MountFlag } from '../fuse/mounting.js';
import type { SessionOptions } from '../volume/session.js';

export interface MountOptions {
  session: Omit<SessionOptions, 'environment' | 'host'>;
  flags: Set<MountFlag>;
  allowOther?: boolean;
  driver: 'kernel' | 'fuse-native';
  remount?: boolean;
}

interface Option {
  /** As the reference shows it. A name with `=` takes a value, and one with `[=` may. */
  usage: string;
  help: string;
  apply(options: MountOptions, value: string | undefined): void;
}

const MAX_COMMIT_SEC = 3600;

function commitMs(typed = ''): number {
  const seconds = /^\d+(\.\d+)?$/.test(typed) ? Number(typed) : Number.NaN;
  if (!(seconds <= MAX_COMMIT_SEC))
    throw new Refusal(`commit cannot be '${typed}'; give the seconds as a number up to ${MAX_COMMIT_SEC}`);
  // As in ext4, 0 stands for the default.
  return seconds * 1000 || 5000;
}

const session = (usage: string, help: string, settings: (value?: string) => MountOptions['session']): Option => ({
  usage,
  help,
  apply: (options, value) => Object.assign(options.session, settings(value)),
});

const OPTIONS: Option[] = [
  session(
    'discreet[=strict]',
    'Make each sync real with a CCE, for a drive that ignores flushes. With `strict`, every ordering point takes one.',
    (value) => ({
      discreet: value === undefined ? 'on' : oneOf('discreet', value, ['strict']),
    }),
  ),
  session(
    'data=ordered|journal',
    'Write file data ahead of its metadata (the default), or through the journal.',
    (value) => ({
      journalsData: oneOf('data', value, ['ordered', 'journal']) === 'journal',
    }),
  ),
  session(
    'commit=SECONDS',
    'The longest that a change waits to become durable without an fsync. The default is 5.',
    (value) => ({ commitMs: commitMs(value) }),
  ),
  session(
    'destage=POLICY',
    'Which part of the log goes home first: `first-write-first` (the default), `last-write-first` or `least-valid`.',
    (value) => ({
      destage: oneOf('destage', value, DESTAGE_POLICIES),
    }),
  ),
  session('nodcd', 'Empty the DCD log, and write in place.', () => ({ noDcd: true })),
  session('noodsc', 'Neither use nor learn read sequences.', () => ({ noOdsc: true })),
  session('degraded', 'Mount although a drive is missing. That drive is out of date from then on.', () => ({
    degraded: true,
  })),
  session(
    'takeover',
    'Mount although the label says that another host has the volume. Make sure that host is down.',
    () => ({ takeover: true }),
  ),
  {
    usage: 'driver=kernel|fuse-native',
    help: 'Speak the kernel protocol directly (the default), or go through libfuse.',
    apply: (options, value) => Object.assign(options, { driver: oneOf('driver', value, ['kernel', 'fuse-native']) }),
  },
  {
    usage: 'allow_other',
    help: 'Let other users in. This is the default for root.',
    apply: (options) => Object.assign(options, { allowOther: true }),
  },
  {
    usage: 'remount',
    help: 'Change the generic options below on a mounted volume. Only root can.',
    apply: (options) => Object.assign(options, { remount: true }),
  },
];

/** Each generic option, and the flags that it sets and clears. */
const GENERIC: Record<string, [MountFlag[], MountFlag[]]> = {
  ro: [['ro'], []],
  rw: [[], ['ro']],
  nosuid: [['nosuid'], []],
  suid: [[], ['nosuid']],
  nodev: [['nodev'], []],
  dev: [[], ['nodev']],
  noexec: [['noexec'], []],
  exec: [[], ['noexec']],
  sync: [['sync'], []],
  async: [[], ['sync']],
  dirsync: [['dirsync'], []],
  nosymfollow: [['nosymfollow'], []],
  noatime: [['noatime'], ['strictatime']],
  atime: [[], ['noatime']],
  relatime: [[], ['noatime', 'strictatime']],
  strictatime: [['strictatime'], ['noatime']],
  nodiratime: [['nodiratime'], []],
  diratime: [[], ['nodiratime']],
};

/** They are for mount(8) and systemd, or they ask for what dcdfs does anyway. */
const IGNORED = [
  ...[
    'defaults',
    'auto',
    'noauto',
    'nofail',
    '_netdev',
    'user',
    'users',
    'nouser',
    'owner',
    'group',
    'comment',
    'silent',
    'loud',
  ],
  ...[
    'lazytime',
    'nolazytime',
    'norelatime',
    'nostrictatime',
    'iversion',
    'noiversion',
    'nomand',
    'acl',
    'user_xattr',
    'discard',
    'barrier',
  ],
  ...['errors=remount-ro', 'default_permissions'],
];

export const MOUNT_OPTION_HELP: [string, string][] = [
  ...OPTIONS.map(({ usage, help }): [string, string] => [usage, help]),
  [Object.keys(GENERIC).join(', '), 'As for any filesystem.'],
  [[...IGNORED, 'x-*'].join(', '), 'Accepted for fstab, and without effect here.'],
];

const nameOf = (usage: string): string => usage.split(/[[=]/)[0];

export function parseMountOptions(typed: string): MountOptions {
  const options: MountOptions = { session: {}, flags: new Set(), driver: 'kernel' };
  // A comma inside quotes belongs to a value, as in x-systemd.requires="a,b".
  for (const word of typed.match(/(?:[^,"]|"[^"]*"?)+/g) ?? []) {
    const [name, value] = word.split(/=(.*)/s).map((part) => part.trim());
    const option = OPTIONS.find(({ usage }) => nameOf(usage) === name);
    if (option && (value === undefined || option.usage.includes('='))) option.apply(options, value);
    else if (Object.hasOwn(GENERIC, name) && value === undefined) {
      for (const flag of GENERIC[name][0]) options.flags.add(flag);
      for (const flag of GENERIC[name][1]) options.flags.delete(flag);
    } else if (!isIgnored(name, word.trim(), typed)) {
      const guess = nearest(name, [...OPTIONS.map(({ usage }) => nameOf(usage)), ...Object.keys(GENERIC), ...IGNORED]);
      throw new Refusal(
        `unknown mount option '${word.trim()}'; ${guess ? `did you mean '${guess}'?` : 'dcdfs mount --help lists the options'}`,
      );
    }
  }
  const { flags } = options;
  const atime = flags.has('noatime') ? 'noatime' : flags.has('strictatime') ? 'strictatime' : 'relatime';
  Object.assign(options.session, { readOnly: flags.has('ro'), atime, noDirectoryAtime: flags.has('nodiratime') });
  return options;
}

function isIgnored(name: string, word: string, all: string): boolean {
  // For a remount, mount(8) adds the options that the kernel shows.
  const isKernels = ['user_id', 'group_id', 'blksize'].includes(name) && all.split(',').includes('remount');
  return word === '' || IGNORED.includes(name) || IGNORED.includes(word) || /^x-/i.test(name) || isKernels;
}
