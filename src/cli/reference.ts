/** Every command, declared once. The parser, `--help`, the man pages and docs/commands.md all come from here. */

import { DEVICE_CHECK, EXPORT, FSCK } from './specs/check.js';
import { FINGERPRINT, PLUG_TEST } from './specs/drive.js';
import { ADOPT, GROW, IMPORT, MKFS, RELEASE, TUNE } from './specs/make.js';
import { DISK, MOUNT, PROBE, SETUP, SIM, STATS, UNMOUNT } from './specs/mount.js';
import { ODSC } from './specs/odsc.js';
import type { CommandSpec } from './specs/spec.js';
import { TIER } from './specs/tier.js';
import { DESTAGE, DROP_LOG, INFO, REPLACE } from './specs/upkeep.js';

export const ABOUT =
  'A journaling filesystem that keeps fsynced data through power cuts, even on drives that ignore flushes';

export const CONVENTIONS =
  "VOLUME is an image file or block device, or several joined by ':' in any order. A path that exists is never split. " +
  'One block device finds the rest of its volume, and so does UUID=uuid or LABEL=label. ' +
  'A SIZE is written like 512M, 2g, 2GiB or 1.5G, and every unit is a power of 1024.';

export const COMMANDS: CommandSpec[] = [
  MKFS,
  ADOPT,
  RELEASE,
  MOUNT,
  UNMOUNT,
  SETUP,
  PROBE,
  FSCK,
  INFO,
  STATS,
  DESTAGE,
  TUNE,
  FINGERPRINT,
  PLUG_TEST,
  EXPORT,
  IMPORT,
  GROW,
  DEVICE_CHECK,
  REPLACE,
  DROP_LOG,
  ODSC,
  TIER,
  DISK,
  SIM,
];
