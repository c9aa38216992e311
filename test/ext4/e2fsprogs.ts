/** e2fsck and debugfs as judges of what this process wrote. */
import fs from 'node:fs';
import { systemEnvironment } from '../../src/base/environment.js';
import { FileDevice } from '../../src/device/file-device.js';
import { openFilesystem } from '../../src/fs/open.js';
import { exportImage } from '../../src/upkeep/export.js';
import { Paths } from '../support/rig.js';

/** Commands and output are Latin-1, so that a name may hold any byte. */
export function debugfs(box, commands, target = '') {
  fs.writeFileSync(box.path('commands'), `${commands.join('\n')}\n`, 'latin1');
  return box.sh(`debugfs -f commands ${target}`, { encoding: 'latin1' });
}

/** e2fsck exits with 0 after some findings, so its report is read too. */
export function checkImage(box, image) {
  const report = box.sh(`e2fsck -fn ${image}`).replace(/.*Optimize\? no/g, '');
  if (report.includes('? no')) throw new Error(`e2fsck finds problems:\n${report}`);
}

/** Both checkers must pass the rig's volume. The export is left as `export.img`. */
export async function checkExport(box, rig) {
  const { isDamaged } = await exportImage(rig.named, box.path('export.img'), { ...rig.machine, force: true });
  checkImage(box, 'export.img');
  if (isDamaged) throw new Error('fsck.dcdfs finds problems');
}

/** Opens a plain ext4 image, runs `work` and closes it. */
export async function withImage(file, work) {
  const device = FileDevice.open(file, { readOnly: false });
  try {
    const filesystem = await openFilesystem(device, systemEnvironment, {});
    return await work(new Paths(filesystem)).finally(() => filesystem.close());
  } finally {
    device.close();
  }
}
