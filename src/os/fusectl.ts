/** The kernel's control filesystem, which has a folder for each FUSE connection. */
import fs from 'node:fs';
import { c, checked } from './libc.js';

enum Call {
  FsOpen = 430,
  FsConfig = 431,
  FsMount = 432,
}

const USUAL_PLACE = '/sys/fs/fuse/connections';
const CLOEXEC = 1;
const FSCONFIG_CMD_CREATE = 6;
const MINOR_BITS = 20;

/** A mount that has no place in any tree. It needs root, and Linux 5.2. */
function mountPrivately(): number {
  const syscall = c.syscall();
  const context = checked(syscall(Call.FsOpen, 'str', 'fusectl', 'long', CLOEXEC));
  try {
    checked(syscall(Call.FsConfig, 'long', context, 'long', FSCONFIG_CMD_CREATE, 'long', 0, 'long', 0, 'long', 0));
    return checked(syscall(Call.FsMount, 'long', context, 'long', CLOEXEC, 'long', 0));
  } finally {
    fs.closeSync(context);
  }
}

/**
 * A write to this fails every request to the mount with the number `major:minor`, from then on. Once that mount has
 * gone, a write does nothing, whichever mount gets the number next.
 */
export function openAbortFile(device: string): number {
  const [major, minor] = device.split(':').map(Number);
  const name = `${major * 2 ** MINOR_BITS + minor}/abort`;
  if (fs.existsSync(`${USUAL_PLACE}/${name}`)) return fs.openSync(`${USUAL_PLACE}/${name}`, fs.constants.O_WRONLY);
  const root = mountPrivately();
  try {
    return fs.openSync(`/proc/self/fd/${root}/${name}`, fs.constants.O_WRONLY);
  } finally {
    fs.closeSync(root);
  }
}
