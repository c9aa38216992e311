import path from 'node:path';
import { codeOf, Refusal } from '../../base/errors.js';
import { FileDevice } from '../../device/file-device.js';
import { viewOf } from '../../volume/adopted.js';
import { readLabel } from '../../volume/find-label.js';
import { formatUuid, versionOf } from '../../volume/label.js';
import { changeableByOthers, install, uninstall } from '../setup/install.js';
import { PROGRAMS_FOLDER } from '../setup/system-files.js';
import { complain, say, UsageError } from '../terminal.js';

/** What udev does not let stand in the name of a link, and what a terminal would obey. */
const UNSAFE = /^\.\.?$|[^\w#+.:=@\u0080-\u{10ffff}-]|[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

function encoded(name: string): string {
  const escapes = (text: string): string => Buffer.from(text).toString('hex').replace(/../g, '\\x$&');
  return name.replace(UNSAFE, escapes);
}

async function probe([drive]: [string]): Promise<void> {
  const device = FileDevice.open(drive, { readOnly: true });
  const found = viewOf(device, drive, {}).then((member) => readLabel(member, drive));
  const { label, isMarked } = await found.finally(() => device.close());
  if (!isMarked) throw new Refusal(`the first block of ${drive} is no dcdfs label`);
  const uuid = formatUuid(label.uuid);
  say(
    `ID_FS_TYPE=${label.isRaw ? 'dcdfs_raw' : 'dcdfs'}`,
    `ID_FS_USAGE=${label.isRaw ? 'other' : 'filesystem'}`,
    `ID_FS_VERSION=${versionOf(label)}`,
    `ID_FS_UUID=${uuid}`,
    `ID_FS_UUID_ENC=${uuid}`,
    `ID_FS_LABEL=${label.name.replace(UNSAFE, '_')}`,
    `ID_FS_LABEL_ENC=${encoded(label.name)}`,
  );
}

function setUp(root: string): void {
  for (const file of install(root)) say(`installed ${file}`);
  if (root !== '/') return;
  say('for the drives that are attached now, run: udevadm trigger --subsystem-match=block');
  const weak = changeableByOthers(process.execPath) ?? changeableByOthers(PROGRAMS_FOLDER);
  if (weak) complain(`root will run what is in ${weak}, which another user can change; install Node and dcdfs as root`);
}

function undoSetup(root: string): void {
  const removed = uninstall(root);
  say(...removed.map((file) => `removed ${file}`));
  if (removed.length === 0) say('nothing was installed');
}

export const actions = {
  probe,

  async setup(_: [], { root = '/', undo }: { root?: string; undo?: boolean }): Promise<void> {
    // An unset variable in a script must not turn a trial into the real thing.
    if (root === '') throw new UsageError('--root is empty; give it a folder');
    try {
      (undo ? undoSetup : setUp)(path.resolve(root));
    } catch (error) {
      if (codeOf(error) !== 'EACCES') throw error;
      throw new Refusal(`you may not change the system files in ${root}; run it as root`);
    }
  },
};
