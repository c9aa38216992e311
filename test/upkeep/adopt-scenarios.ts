/** Adopt and release on simulated drives, with a power cut at every write. */
import fs from 'node:fs';
import { blockAt, blocksIn, isZero, overlaps, range } from '../../src/base/blocks.js';
import { isExpected } from '../../src/base/errors.js';
import { readBlocks } from '../../src/device/block-device.js';
import { Overlay } from '../../src/device/overlay.js';
import { Geometry } from '../../src/ext4/geometry.js';
import { SuperblockStruct } from '../../src/ext4/superblock.js';
import { openFilesystem, readSuperblock } from '../../src/fs/open.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { Random } from '../../src/sim/random.js';
import { adopt } from '../../src/upkeep/adopt.js';
import { release } from '../../src/upkeep/release.js';
import { openAdopted } from '../../src/volume/adopted.js';
import { isMarked, Stage } from '../../src/volume/adoption-format.js';
import { BOOT_CODE, CRASHED_FILES } from '../ext4/corpus.js';
import { e2fsck } from '../support/e2fsck.js';
import { Paths, Rig, saveMedium, WORKLOAD } from '../support/rig.js';
import { failureOf } from '../support/seed.js';

const LATER_FILES = [
  ['/later', new Random(1).bytes(70_000)],
  ['/d/later', new Random(2).bytes(100)],
];

/** A rig whose one drive holds a copy of an image. */
export function rigOf(image, driveOptions = {}, seed = 1) {
  const data = fs.readFileSync(image);
  const medium = new MemoryMedium(blocksIn(data));
  for (const block of range(blocksIn(data)))
    if (!isZero(blockAt(data, block))) medium.write(block, blockAt(data, block));
  return new Rig([medium], driveOptions, seed);
}

export function adopting(rig, options = {}) {
  return rig.run(adopt('drive0', rig.drives[0], { ...rig.machine, workload: WORKLOAD, ...options }));
}

export function releasing(rig) {
  return rig.run(release(rig.named, rig.machine));
}

export async function firstLost(paths, files) {
  for (const [path, data] of files) {
    const isKept = (await paths.stat(path)) && (await paths.read(path)).equals(Buffer.from(data));
    if (!isKept) return `${path} is lost`;
  }
  return undefined;
}

/** Leaves the volume crashed, with synced files that are only in its log, and an orphan. Returns all its files. */
async function useAndCrash(rig) {
  await rig.run(async () => {
    const session = await rig.mount({ discreet: 'on' });
    const paths = new Paths(session.fs);
    for (const [path, data] of LATER_FILES) await paths.put(path, data);
    await session.fs.holdInode(await paths.put('/open', LATER_FILES[0][1]));
    await paths.remove('/open');
    await session.fs.sync();
    await session.abandon();
  });
  return { crashed: rig.afterCrash(), files: [...CRASHED_FILES, ...LATER_FILES] };
}

class Judge {
  /** How often each state was met. */
  states = {};

  constructor(box, files, { needsReplay }) {
    Object.assign(this, { box, files, needsReplay });
  }

  async asExt4(rig) {
    const [drive] = rig.reboot().drives;
    const read = (block) => rig.run(readBlocks(drive, block));
    if (!(await read(0)).subarray(0, 1024).equals(BOOT_CODE)) return 'the ext4 lacks its boot code';
    const geometry = new Geometry(await rig.run(readSuperblock(drive)));
    for (const group of geometry.backupGroups())
      if (isMarked(SuperblockStruct.at(await read(geometry.groupRun(group).start))))
        return 'the ext4 has a marked backup';
    const image = this.box.path('cut.img');
    saveMedium(drive.medium, image);
    if (this.needsReplay) this.box.sh('e2fsck -p cut.img || [ $? = 1 ]');
    const { status, output } = await e2fsck(image);
    if (status !== 0 || output.includes('? no')) return `e2fsck flags the ext4: ${output.slice(0, 600)}`;
    return rig.run(async () => {
      const filesystem = await openFilesystem(new Overlay(drive), rig.environment, {});
      return firstLost(new Paths(filesystem), this.files).finally(() => filesystem.abandon());
    });
  }

  async asVolume(rig) {
    const { code, findings, summary } = await rig.fsck();
    if (code !== 0) return `fsck flags the volume: ${findings[0]?.what ?? summary}`;
    return rig.with((paths) => firstLost(paths, this.files), { readOnly: true });
  }

  async stateOf(rig) {
    const adopted = await rig.run(openAdopted(rig.drives[0], 'drive0'));
    return adopted ? Stage[adopted.deed.stage] : 'ext4';
  }

  /** The drive must be whole, or say which command to run again. That is then done, and must give the state `goal`. */
  async afterCut(rig, { command, rerun, goal }) {
    const state = await this.stateOf(rig);
    this.states[state] = (this.states[state] ?? 0) + 1;
    const check = (each, kind) => (kind === 'ext4' ? this.asExt4(each) : this.asVolume(each));
    if (state === 'ext4' || state === 'Adopted') {
      const fault = await check(rig.reboot(), state);
      if (fault || state === goal || this.states[state] % 8 !== 1) return fault;
    } else {
      const { message } = await failureOf(rig.run(rig.mount()));
      if (!message.includes(`run 'dcdfs ${command} drive0' again`)) return `a mount says: ${message}`;
    }
    await rerun(rig);
    return (await this.stateOf(rig)) === goal ? check(rig, goal) : 'a second run does not finish';
  }
}

/** Noise after noise leaves nothing that the cut before it cannot, so only the first write of such a stretch is cut. */
async function cutsOf(rig, work, cutsPerWrite) {
  const cuts = [];
  const [drive] = rig.drives;
  drive.onChange = (block) => cuts.push({ block, rigs: range(cutsPerWrite).map(() => rig.afterCrash({})) });
  const noiseRuns = await work();
  drive.onChange = undefined;
  const isNoise = (cut) => cut !== undefined && noiseRuns.some((run) => overlaps(run, cut.block, 1));
  return cuts.filter((cut, index) => !isNoise(cut) || !isNoise(cuts[index - 1])).flatMap(({ rigs }) => rigs);
}

async function judgeAll(judge, cuts, finished, how) {
  for (const [index, rig] of cuts.entries()) {
    const fault = await judge.afterCut(rig, how).catch((error) => {
      if (!isExpected(error)) throw error;
      return `the drive is refused: ${error.message}`;
    });
    if (fault) return { fault: `cut ${index + 1} of ${cuts.length}: ${fault}` };
  }
  const isKept = (await judge.stateOf(finished.afterCrash())) === how.goal;
  return { fault: isKept ? undefined : 'a power cut undoes a finished run', states: judge.states };
}

async function flushzonePlaces(rig, { flushzone }) {
  return (await rig.run(openAdopted(rig.reboot().drives[0], 'drive0'))).placesOf(flushzone);
}

/** `crashed.img` must hold what `crash` of the corpus leaves. Returns the first fault, and how often each state was met. */
export async function cutAdopt(box, { driveOptions, seed, cutsPerWrite = 1 }) {
  const rig = rigOf(box.path('crashed.img'), driveOptions, seed);
  let finished;
  const work = async () => {
    const { label } = await adopting(rig);
    finished = rig.afterCrash();
    return flushzonePlaces(rig, label);
  };
  const cuts = await cutsOf(rig, work, cutsPerWrite);
  const judge = new Judge(box, CRASHED_FILES, { needsReplay: true });
  return judgeAll(judge, cuts, finished, { command: 'adopt', rerun: adopting, goal: 'Adopted' });
}

export async function cutRelease(box, { driveOptions, seed, cutsPerWrite = 1 }) {
  const fresh = rigOf(box.path('crashed.img'), driveOptions, seed);
  const { label } = await adopting(fresh);
  const { crashed, files } = await useAndCrash(fresh.reboot());
  const noiseRuns = await flushzonePlaces(fresh, label);
  const cuts = await cutsOf(crashed, () => releasing(crashed).then(() => noiseRuns), cutsPerWrite);
  return judgeAll(new Judge(box, files, { needsReplay: false }), cuts, crashed, {
    command: 'release',
    rerun: releasing,
    goal: 'ext4',
  });
}
