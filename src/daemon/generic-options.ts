/** The options that every Linux filesystem takes. */
import type { MountFlag } from '../fuse/mounting.js';

export const GENERIC: Record<string, { sets?: MountFlag; clears?: MountFlag[] }> = {
  ro: { sets: 'ro' },
  rw: { clears: ['ro'] },
  nosuid: { sets: 'nosuid' },
  suid: { clears: ['nosuid'] },
  nodev: { sets: 'nodev' },
  dev: { clears: ['nodev'] },
  noexec: { sets: 'noexec' },
  exec: { clears: ['noexec'] },
  sync: { sets: 'sync' },
  async: { clears: ['sync'] },
  dirsync: { sets: 'dirsync' },
  nosymfollow: { sets: 'nosymfollow' },
  symfollow: { clears: ['nosymfollow'] },
  noatime: { sets: 'noatime', clears: ['strictatime'] },
  atime: { clears: ['noatime'] },
  relatime: { clears: ['noatime', 'strictatime'] },
  strictatime: { sets: 'strictatime', clears: ['noatime'] },
  nodiratime: { sets: 'nodiratime' },
  diratime: { clears: ['nodiratime'] },
};

const FOR_MOUNT_8 = 'defaults auto noauto nofail _netdev user users nouser owner group comment helper uhelper';
const WITHOUT_EFFECT = 'silent loud lazytime nolazytime norelatime nostrictatime iversion noiversion nomand';
const DONE_ANYWAY = 'acl user_xattr barrier errors=remount-ro default_permissions';

export const IGNORED = [FOR_MOUNT_8, WITHOUT_EFFECT, DONE_ANYWAY].flatMap((names) => names.split(' '));

/** For a remount, mount(8) adds these from what the kernel shows. */
export const SHOWN_BY_KERNEL = ['user_id', 'group_id', 'blksize', 'seclabel'];

export function applyGeneric(flags: Set<MountFlag>, name: string): void {
  const { sets, clears = [] } = GENERIC[name];
  if (sets) flags.add(sets);
  for (const flag of clears) flags.delete(flag);
}

export function atimePolicyOf(flags: ReadonlySet<MountFlag>): 'noatime' | 'strictatime' | 'relatime' {
  if (flags.has('noatime')) return 'noatime';
  return flags.has('strictatime') ? 'strictatime' : 'relatime';
}
