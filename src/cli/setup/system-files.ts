/** What `dcdfs setup` installs, so that mount(8), fsck(8), mkfs(8) and udev know the type `dcdfs`. */
import { fileURLToPath } from 'node:url';

/** Each file holds this, which is how a later setup knows that it may replace or remove it. */
export const SIGNATURE = '# Made by dcdfs setup.';

export const LAUNCHER = 'dcdfs-helper';
export const RULE = '69-dcdfs.rules';

/** A remount finds the type in the mount table, where it is `fuse.dcdfs` or `fuseblk.dcdfs`. */
export const HELPERS = ['mount.dcdfs', 'mount.fuse.dcdfs', 'mount.fuseblk.dcdfs', 'fsck.dcdfs', 'mkfs.dcdfs'];

export const PROGRAMS_FOLDER = fileURLToPath(new URL('../bin', import.meta.url));

const quoted = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;

export function launcherText(): string {
  return `#!/bin/sh
${SIGNATURE} The helpers are run with a short PATH, so it names Node in full.
node=${quoted(process.execPath)}
programs=${quoted(PROGRAMS_FOLDER)}

case "\${0##*/}" in
  mount.*) exec "$node" "$programs/mount.cjs" "$@" ;;
  fsck.*) exec "$node" "$programs/fsck.cjs" "$@" ;;
  mkfs.*) exec "$node" "$programs/mkfs.cjs" "$@" ;;
esac

# udev asks about every drive, so Node starts only for one that looks like ours.
# udev's sandbox forbids writable code, so it starts without its compiler.
[ "$1" = probe ] && head -c 1024 -- "$2" | grep -aq dcdfsvol || exit 1
exec "$node" --jitless --no-expose-wasm "$programs/dcdfs.cjs" probe -- "$2"
`;
}

export const RULE_TEXT = `${SIGNATURE} blkid does not know dcdfs, so this gives its volumes a type, a UUID and a label.
ACTION=="remove", GOTO="dcdfs_end"
SUBSYSTEM!="block", GOTO="dcdfs_end"
KERNEL=="fd*|sr*|zram*", GOTO="dcdfs_end"
ATTR{size}=="0", GOTO="dcdfs_end"

# These must not be read now, or are parts of another device.
ENV{UDEV_DISABLE_PERSISTENT_STORAGE_RULES_FLAG}=="1", GOTO="dcdfs_end"
ENV{DM_UDEV_DISABLE_DISK_RULES_FLAG}=="1", GOTO="dcdfs_end"
ENV{DM_SUSPENDED}=="1", GOTO="dcdfs_end"
ENV{DM_MULTIPATH_DEVICE_PATH}=="1", GOTO="dcdfs_end"
ENV{ID_FS_USAGE}=="raid", GOTO="dcdfs_end"

IMPORT{program}="/sbin/${LAUNCHER} probe $devnode"
ENV{ID_FS_TYPE}!="dcdfs*", GOTO="dcdfs_end"
SYMLINK+="disk/by-uuid/$env{ID_FS_UUID_ENC}"
ENV{ID_FS_LABEL_ENC}=="?*", SYMLINK+="disk/by-label/$env{ID_FS_LABEL_ENC}"

LABEL="dcdfs_end"
`;
