/**
 * Cuts the power under SQLite on a drive that ignores flushes, and counts the commits that are left.
 *
 *   node examples/sqlite.mjs            in discreet mode, which keeps them all
 *   node examples/sqlite.mjs nodiscreet trusting the drive, which does not
 *
 * It needs the sqlite3 program, and exits with 1 when a commit is lost.
 */
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { checkVolume, makeVolume, mount, simulateDrive, unmount } from 'dcdfs';

const COMMITS = 30;
const options = [process.argv[2] ?? 'discreet'];
const scratch = mkdtempSync(join(tmpdir(), 'dcdfs-sqlite-'));
const [image, driveFolder, folder] = ['volume.img', 'drive', 'files'].map((name) => join(scratch, name));

function sql(text) {
  const { status, stdout, stderr, error } = spawnSync('sqlite3', [join(folder, 'test.db'), text], {
    encoding: 'utf8',
    timeout: 60_000,
  });
  if (status !== 0) throw error ?? new Error(stderr.trim());
  return stdout.trim();
}

async function commitAndCut() {
  const drive = await simulateDrive(image, driveFolder, { lying: true, instant: true });
  try {
    await mount(drive.path, folder, options);
    const inserts = 'insert into t values (randomblob(5000));'.repeat(COMMITS);
    sql(`pragma synchronous = extra; create table t (v); ${inserts}`);
    await drive.cutPower();
  } finally {
    // The volume cannot be closed on a drive without power, so this rejects. It does free the folder.
    await unmount(folder).catch(() => {});
    await drive.stop();
  }
}

async function countCommits() {
  await mount(image, folder);
  try {
    return Number(sql('select count(*) from t'));
  } finally {
    await unmount(folder);
  }
}

try {
  for (const path of [driveFolder, folder]) mkdirSync(path);
  await makeVolume(image, { size: '128M', flush: '1x2560K' });
  await commitAndCut();
  const kept = await countCommits().catch((error) => console.log(error.message) ?? 0);
  const { status } = await checkVolume(image);
  console.log(`${kept} of ${COMMITS} commits survived the cut, and the volume is ${status}`);
  process.exitCode = kept === COMMITS && status === 'clean' ? 0 : 1;
} finally {
  rmSync(scratch, { recursive: true });
}
