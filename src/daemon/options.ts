/** The `-o` options of a mount. One table gives their parsing and their reference. */
import { Refusal } from '../base/errors.js';
import { nearest, oneOf } from '../base/text.js';
import { DESTAGE_POLICIES } from '../dcd/policies.js';
import type { MountFlag } from '../fuse/mounting.js';
import type { SessionOptions } from '../volume/session.js';
import { applyGeneric, atimePolicyOf, GENERIC, IGNORED, SHOWN_BY_KERNEL } from './generic-options.js';

export interface MountOptions {
  session: Omit<SessionOptions, 'environment' | 'host'>;
  flags: Set<MountFlag>;
  allowOther?: boolean;
  checksOpens?: boolean;
  driver: 'kernel' | 'fuse-native';
  remount?: boolean;
  /** More members of the volume. */
  devices: string[];
  /** Undefined leaves it to each drive. */
  discard?: boolean;
  /** The caller is mount(8), whose habits then hold. */
  isForMount8?: boolean;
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

function devicePath(typed = ''): string {
  const path = typed.replace(/^"(.*)"$/s, '$1');
  if (path === '') throw new Refusal('device needs a path, as in device=/dev/sdb');
  return path;
}

const session = (usage: string, help: string, settings: (value?: string) => MountOptions['session']): Option => ({
  usage,
  help,
  apply: (options, value) => Object.assign(options.session, settings(value)),
});

const OPTIONS: Option[] = [
  session(
    'discreet[=lazy|strict]',
    'Make each sync real with a CCE, for a drive that ignores flushes. With `lazy` a sync only flushes, and a CCE follows within `commit` seconds: this is the default when the label has a flush workload. With `strict`, every ordering point takes one.',
    (value) => ({
      discreet: value === undefined ? 'on' : oneOf('discreet', value, ['lazy', 'strict'] as const),
    }),
  ),
  session('nodiscreet', 'Trust flushes, although the label has a flush workload.', () => ({ discreet: undefined })),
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
  session('noreadahead', 'Fetch nothing ahead of a walk or a stream.', () => ({ readsAhead: false })),
  session('noodsc', 'Neither use nor learn read sequences.', () => ({ noOdsc: true })),
  session('degraded', 'Mount although a drive is missing. That drive is out of date from then on.', () => ({
    degraded: true,
  })),
  session(
    'force-assemble',
    'Mount although the labels disagree on which drives are current. It says what it assumes, and reads every stripe to verify that. Try it with `ro` first.',
    () => ({ forceAssemble: true }),
  ),
  session(
    'takeover',
    'Mount although the label says that another host has the volume. Make sure that host is down.',
    () => ({ takeover: true }),
  ),
  {
    usage: 'device=PATH',
    help: 'Another member of the volume; repeat it for each. Without it, one block device finds the rest by itself.',
    apply: (options, value) => options.devices.push(devicePath(value)),
  },
  {
    usage: 'discard',
    help: 'Give freed space back to the drive or the host. This is the default, but for an image that is fully allocated.',
    apply: (options) => Object.assign(options, { discard: true }),
  },
  {
    usage: 'nodiscard',
    help: 'Never give freed space back.',
    apply: (options) => Object.assign(options, { discard: false }),
  },
  {
    usage: 'driver=kernel|fuse-native',
    help: 'Speak the kernel protocol directly (the default), or go through libfuse.',
    apply: (options, value) => Object.assign(options, { driver: oneOf('driver', value, ['kernel', 'fuse-native']) }),
  },
  {
    usage: 'checkopen',
    help: 'Refuse to open an immutable or append-only file for writing, and not only to change it. Every open is slower.',
    apply: (options) => Object.assign(options, { checksOpens: true }),
  },
  {
    usage: 'allow_other',
    help: 'Let other users in. This is the default for root.',
    apply: (options) => Object.assign(options, { allowOther: true }),
  },
  {
    usage: 'remount',
    help: 'Change `discard` and the generic options below on a mounted volume. Only root can.',
    apply: (options) => Object.assign(options, { remount: true }),
  },
];

export const MOUNT_OPTION_HELP: [string, string][] = [
  ...OPTIONS.map(({ usage, help }): [string, string] => [usage, help]),
  [Object.keys(GENERIC).join(', '), 'As for any filesystem.'],
  [[...IGNORED, 'x-*'].join(', '), 'Accepted for fstab, and without effect here.'],
];

const nameOf = (usage: string): string => usage.split(/[[=]/)[0];

/** A comma inside quotes belongs to a value, as in x-systemd.requires="a,b". */
function wordsOf(typed: string): string[] {
  const words = typed.match(/(?:[^,"]|"[^"]*"?)+/g) ?? [];
  return words.map((word) => word.trim()).filter(Boolean);
}

function unknownOption(word: string, name: string): Refusal {
  const names = [...OPTIONS.map(({ usage }) => nameOf(usage)), ...Object.keys(GENERIC), ...IGNORED];
  const guess = nearest(name, names);
  const cure = guess ? `did you mean '${guess}'?` : 'dcdfs mount --help lists the options';
  return new Refusal(`unknown mount option '${word}'; ${cure}`);
}

/** With `sloppy`, as for `mount -s`, an unknown option is passed over. A wrong value of a known one is still refused. */
export function parseMountOptions(typed: string, { sloppy = false } = {}): MountOptions {
  const options: MountOptions = { session: { discreet: 'lazyIfSet' }, flags: new Set(), driver: 'kernel', devices: [] };
  const words = wordsOf(typed);
  const ignored = words.includes('remount') ? [...IGNORED, ...SHOWN_BY_KERNEL] : IGNORED;
  for (const word of words) {
    const [name, value] = word.split(/=(.*)/s).map((part) => part.trim());
    const option = OPTIONS.find(({ usage }) => nameOf(usage) === name);
    const isIgnored = ignored.includes(name) || ignored.includes(word) || /^x-/i.test(name);
    if (option && (value === undefined || option.usage.includes('='))) option.apply(options, value);
    else if (Object.hasOwn(GENERIC, name) && value === undefined) applyGeneric(options.flags, name);
    else if (!isIgnored && !sloppy) throw unknownOption(word, name);
  }
  const { flags, session } = options;
  session.readOnly = flags.has('ro');
  session.atime = atimePolicyOf(flags);
  session.noDirectoryAtime = flags.has('nodiratime');
  return options;
}
