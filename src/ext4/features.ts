/** Which ext4 features dcdfs writes, which others it can live with, and the names of the rest. */
import { JOURNAL_INODE } from './inode.js';
import { HASH_HALF_MD4, type Superblock } from './superblock.js';

type Word = 'compat' | 'incompat' | 'roCompat';
/** mkfs sets the features that are `required` and those that are `usual`. Older filesystems lack some of the latter. */
type Support = 'required' | 'usual' | 'optional' | 'unsupported';

const FEATURES = {
  has_journal: ['compat', 0x4, 'required'],
  ext_attr: ['compat', 0x8, 'required'],
  resize_inode: ['compat', 0x10, 'optional'],
  dir_index: ['compat', 0x20, 'required'],
  sparse_super2: ['compat', 0x200, 'unsupported'],
  fast_commit: ['compat', 0x400, 'unsupported'],
  stable_inodes: ['compat', 0x800, 'optional'],
  orphan_file: ['compat', 0x1000, 'optional'],
  filetype: ['incompat', 0x2, 'required'],
  needs_recovery: ['incompat', 0x4, 'optional'],
  journal_dev: ['incompat', 0x8, 'unsupported'],
  meta_bg: ['incompat', 0x10, 'optional'],
  extent: ['incompat', 0x40, 'required'],
  '64bit': ['incompat', 0x80, 'usual'],
  mmp: ['incompat', 0x100, 'unsupported'],
  flex_bg: ['incompat', 0x200, 'usual'],
  ea_inode: ['incompat', 0x400, 'unsupported'],
  metadata_csum_seed: ['incompat', 0x2000, 'optional'],
  large_dir: ['incompat', 0x4000, 'unsupported'],
  inline_data: ['incompat', 0x8000, 'unsupported'],
  encrypt: ['incompat', 0x10000, 'unsupported'],
  casefold: ['incompat', 0x20000, 'unsupported'],
  sparse_super: ['roCompat', 0x1, 'required'],
  large_file: ['roCompat', 0x2, 'required'],
  huge_file: ['roCompat', 0x8, 'usual'],
  uninit_bg: ['roCompat', 0x10, 'optional'],
  dir_nlink: ['roCompat', 0x20, 'usual'],
  extra_isize: ['roCompat', 0x40, 'usual'],
  'read-only': ['roCompat', 0x1000, 'unsupported'],
  shared_blocks: ['roCompat', 0x4000, 'unsupported'],
  quota: ['roCompat', 0x100, 'unsupported'],
  bigalloc: ['roCompat', 0x200, 'unsupported'],
  metadata_csum: ['roCompat', 0x400, 'usual'],
  project: ['roCompat', 0x2000, 'unsupported'],
  verity: ['roCompat', 0x8000, 'unsupported'],
  orphan_present: ['roCompat', 0x10000, 'optional'],
} as const satisfies Record<string, [Word, number, Support]>;

export type Feature = keyof typeof FEATURES;
const NAMES = Object.keys(FEATURES) as Feature[];

export function hasFeature(superblock: Superblock, feature: Feature): boolean {
  const [word, bit] = FEATURES[feature];
  return (superblock[word] & bit) !== 0;
}

export function setFeature(superblock: Superblock, feature: Feature): void {
  const [word, bit] = FEATURES[feature];
  superblock[word] = (superblock[word] | bit) >>> 0;
}

export function clearFeature(superblock: Superblock, feature: Feature): void {
  const [word, bit] = FEATURES[feature];
  superblock[word] = (superblock[word] & ~bit) >>> 0;
}

const featuresThatAre = (support: Support): Feature[] => NAMES.filter((name) => FEATURES[name][2] === support);

export function setDefaultFeatures(superblock: Superblock): void {
  for (const name of [...featuresThatAre('required'), ...featuresThatAre('usual')]) setFeature(superblock, name);
}

export function lacksUsualFeatures(superblock: Superblock): boolean {
  return featuresThatAre('usual').some((name) => !hasFeature(superblock, name));
}

export interface Unsupported {
  reason: string;
  /** The options of tune2fs that remove the reason, if any do. */
  tuning?: string;
}

/** What tune2fs can turn on if it is required, or off if it is unsupported. */
const TUNABLE: Feature[] = [
  ...(['has_journal', 'dir_index', 'filetype', 'extent', 'sparse_super', 'large_file'] as const),
  ...(['fast_commit', 'mmp', 'quota', 'project', 'read-only'] as const),
];

function aboutFeatures(verb: 'has' | 'lacks', names: Feature[]): Unsupported {
  const changes = names.map((name) => (verb === 'has' ? `^${name}` : name));
  const isTunable = names.every((name) => TUNABLE.includes(name));
  return { reason: `it ${verb} the feature ${names.join(', ')}`, tuning: isTunable ? `-O ${changes}` : undefined };
}

/** Why dcdfs cannot work with this filesystem, however sound it is. */
export function unsupportedBecause(superblock: Superblock): Unsupported | undefined {
  const { logBlockSize, inodeBytes, journalInode } = superblock;
  if (logBlockSize !== 2) return { reason: `its block size is ${1024 * 2 ** logBlockSize}, not 4096` };
  if (inodeBytes !== 256) return { reason: `its inode size is ${inodeBytes}, not 256` };
  const unwanted = featuresThatAre('unsupported').filter((name) => hasFeature(superblock, name));
  if (unwanted.length > 0) return aboutFeatures('has', unwanted);
  const missing = featuresThatAre('required').filter((name) => !hasFeature(superblock, name));
  if (missing.length > 0) return aboutFeatures('lacks', missing);
  for (const word of ['compat', 'incompat', 'roCompat'] as const) {
    const known = NAMES.reduce((bits, name) => bits | (FEATURES[name][0] === word ? FEATURES[name][1] : 0), 0);
    const unknown = (superblock[word] & ~known) >>> 0;
    if (unknown) return { reason: `it has the unknown ${word} feature 0x${unknown.toString(16)}` };
  }
  if (journalInode === 0) return { reason: 'its journal is on another device' };
  if (journalInode !== JOURNAL_INODE) return { reason: 'its journal is a visible file' };
  if (superblock.hashVersion !== HASH_HALF_MD4)
    return { reason: 'its directory hash is not half_md4', tuning: '-E hash_alg=half_md4' };
  if (hasFeature(superblock, '64bit') && superblock.descriptorBytes !== 64)
    return { reason: `its group descriptors have ${superblock.descriptorBytes} bytes, not 64` };
  return undefined;
}
