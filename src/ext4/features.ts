/** Which ext4 features dcdfs writes, which others it can live with, and the names of the rest. */
import { HASH_HALF_MD4, type Superblock } from './superblock.js';

type Word = 'compat' | 'incompat' | 'roCompat';
type Support = 'required' | 'optional' | 'unsupported';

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
  '64bit': ['incompat', 0x80, 'required'],
  mmp: ['incompat', 0x100, 'unsupported'],
  flex_bg: ['incompat', 0x200, 'required'],
  ea_inode: ['incompat', 0x400, 'unsupported'],
  metadata_csum_seed: ['incompat', 0x2000, 'optional'],
  large_dir: ['incompat', 0x4000, 'unsupported'],
  inline_data: ['incompat', 0x8000, 'unsupported'],
  encrypt: ['incompat', 0x10000, 'unsupported'],
  casefold: ['incompat', 0x20000, 'unsupported'],
  sparse_super: ['roCompat', 0x1, 'required'],
  large_file: ['roCompat', 0x2, 'required'],
  huge_file: ['roCompat', 0x8, 'required'],
  uninit_bg: ['roCompat', 0x10, 'unsupported'],
  dir_nlink: ['roCompat', 0x20, 'required'],
  extra_isize: ['roCompat', 0x40, 'required'],
  quota: ['roCompat', 0x100, 'unsupported'],
  bigalloc: ['roCompat', 0x200, 'unsupported'],
  metadata_csum: ['roCompat', 0x400, 'required'],
  project: ['roCompat', 0x2000, 'unsupported'],
  verity: ['roCompat', 0x8000, 'unsupported'],
  orphan_present: ['roCompat', 0x10000, 'unsupported'],
} as const satisfies Record<string, [Word, number, Support]>;

export type Feature = keyof typeof FEATURES;
const NAMES = Object.keys(FEATURES) as Feature[];

export function hasFeature(superblock: Superblock, feature: Feature): boolean {
  const [word, bit] = FEATURES[feature];
  return (superblock[word] & bit) !== 0;
}

export function setFeature(superblock: Superblock, feature: Feature, on: boolean): void {
  const [word, bit] = FEATURES[feature];
  superblock[word] = (on ? superblock[word] | bit : superblock[word] & ~bit) >>> 0;
}

export function setRequiredFeatures(superblock: Superblock): void {
  for (const name of NAMES) if (FEATURES[name][2] === 'required') setFeature(superblock, name, true);
}

/** Why dcdfs cannot work with this filesystem, however sound it is. */
export function unsupportedBecause(superblock: Superblock): string | undefined {
  if (superblock.logBlockSize !== 2) return `its block size is ${1024 * 2 ** superblock.logBlockSize}, not 4096`;
  if (superblock.inodeBytes !== 256) return `its inode size is ${superblock.inodeBytes}, not 256`;
  const having = (support: Support, present: boolean): string =>
    NAMES.filter((name) => FEATURES[name][2] === support && hasFeature(superblock, name) === present).join(', ');
  if (having('unsupported', true)) return `it has the feature ${having('unsupported', true)}`;
  if (having('required', false)) return `it lacks the feature ${having('required', false)}`;
  for (const word of ['compat', 'incompat', 'roCompat'] as const) {
    const known = NAMES.reduce((bits, name) => bits | (FEATURES[name][0] === word ? FEATURES[name][1] : 0), 0);
    const unknown = (superblock[word] & ~known) >>> 0;
    if (unknown) return `it has the unknown ${word} feature 0x${unknown.toString(16)}`;
  }
  if (superblock.journalInode === 0) return 'its journal is on another device';
  if (superblock.hashVersion !== HASH_HALF_MD4) return 'its directory hash is not half_md4';
  return undefined;
}
