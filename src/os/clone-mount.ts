/** A bind mount joins the peer group of its source, and so repeats what is mounted below that. A clone does not. */
import fs from 'node:fs';
import { c } from './libc.js';

enum Call {
  OpenTree = 428,
  MoveMount = 429,
  MountSetAttr = 442,
}

const AT_FDCWD = -100;
const AT_EMPTY_PATH = 0x1000;
const OPEN_TREE_CLONE_CLOEXEC = 0x80001;
const MOVE_MOUNT_F_EMPTY_PATH = 4;
const MS_PRIVATE = 1n << 18n;

/** Shows a mount at `target` too, as a new mount of its drive would. It returns false where it cannot, as before Linux 5.12. */
export function cloneMount(mounted: string, target: string): boolean {
  const syscall = c.syscall();
  const tree = syscall(Call.OpenTree, 'long', AT_FDCWD, 'str', mounted, 'long', OPEN_TREE_CLONE_CLOEXEC);
  if (tree < 0) return false;
  try {
    const self = ['long', tree, 'str', ''];
    // struct mount_attr: the flags to set and to clear, the propagation, and a user namespace.
    const attributes = BigUint64Array.of(0n, 0n, MS_PRIVATE, 0n);
    const setting = ['long', AT_EMPTY_PATH, 'void *', attributes, 'long', attributes.byteLength];
    if (syscall(Call.MountSetAttr, ...self, ...setting) !== 0) return false;
    return syscall(Call.MoveMount, ...self, 'long', AT_FDCWD, 'str', target, 'long', MOVE_MOUNT_F_EMPTY_PATH) === 0;
  } finally {
    fs.closeSync(tree);
  }
}
