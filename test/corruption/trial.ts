/** One corruption, judged against e2fsck. */

import { rmSync } from 'node:fs';
import { describeFinding } from '../../fsck/findings.js';
import { Damage, Errno, isExpected } from '../../src/base/errors.js';
import { Random } from '../../src/sim/random.js';
import { exportImage } from '../../src/upkeep/export.js';
import { e2fsck } from '../support/e2fsck.js';
import { Paths } from '../support/rig.js';

async function e2fsckOf(rig, image) {
  rmSync(image, { force: true });
  await exportImage(rig.named, image, rig.machine);
  const { status, output } = await e2fsck(image);
  return {
    isFlagged: status !== 0,
    output: output.replace(/^(Pass \d.*|e2fsck 1.*)?\n/gm, '').slice(0, 600),
  };
}

/** Mounts and works in a volume that may be damaged. Only a bug of ours is thrown. */
export async function exercise(rig) {
  const tolerate = (error) => {
    if (!isExpected(error) && !(error instanceof Errno)) throw error;
  };
  const bugs = [];
  const report = (message) => /\n\s+at /.test(message) && bugs.push(message);
  await rig.run(async () => {
    const session = await rig.mount({ report }).catch(tolerate);
    if (!session) return;
    const paths = new Paths(session.fs);
    const attempt = (work) => work().catch(tolerate);
    const tree = new Map();
    await attempt(() => paths.tree('', tree, 2 ** 16));
    for (const [path, { ino, type }] of [...tree].slice(0, 200).reverse()) {
      await attempt(() => session.fs.listXattrs(ino));
      if (type === 0o40000) await attempt(() => paths.put(`${path}/new`, Buffer.alloc(9000, 1)));
      else await attempt(() => session.fs.write(ino, 4100, Buffer.alloc(9000, 1)).then(() => paths.remove(path)));
    }
    await session.close().catch(tolerate);
  });
  if (bugs.length > 0) throw new Error(bugs[0]);
}

/** Returns what was flagged. Throws if fsck falls short. */
export async function trial(subject, kind, seed, image) {
  const { rig, owners, what } = subject.corrupt(kind, new Random(`${kind} ${seed}`));
  const story = [];
  try {
    // Working in the damaged volume is slow, so not every trial does it.
    if (seed % 4 === 0) await exercise(rig.reboot());
    const before = await e2fsckOf(rig, image);
    const checked = await rig.fsck();
    story.push(
      before.output,
      ...checked.findings.slice(0, 5).map((finding) => describeFinding(finding)),
      ...checked.summary,
    );
    if (before.isFlagged && checked.code === 0) throw new Error('only e2fsck flags it');
    if (rig.drives[0].counters.writes > 0) throw new Error('-n or export wrote to the volume');

    if (checked.code !== 0) {
      if ((await rig.fsck({ repair: true })).code !== 1) throw new Error('it was not repaired');
      const { writes } = rig.drives[0].counters;
      const second = await rig.fsck({ repair: true });
      if (second.code !== 0 || rig.drives[0].counters.writes !== writes)
        throw new Error(`a second run found: ${second.findings[0]?.what}`);
      const after = await e2fsckOf(rig, image);
      if (after.isFlagged) throw new Error(`e2fsck flags the repaired volume: ${after.output}`);
    }
    const harmed = await subject.firstHarmed(rig, owners);
    if (harmed) throw new Error(`${harmed.slice(0, 40)} was harmed`);
    return { byE2fsck: before.isFlagged, byUs: checked.code !== 0 };
  } catch (error) {
    const cause =
      error instanceof Errno
        ? error.code
        : error instanceof Damage || error.constructor === Error
          ? error.message
          : error.stack;
    throw new Error(`${kind} seed ${seed} (${what}): ${cause}\n${story.join('\n')}`);
  }
}
