/** Cuts the power at every write that reaches a drive, and checks what the whole stack makes of the result. */

import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { checkUnmounted } from '../../fsck/device-check.js';
import { describeFinding } from '../../fsck/findings.js';
import { overlaps } from '../../src/base/blocks.js';
import { blockHash } from '../../src/base/crc.js';
import { Damage, isBug, messageOf, publishIfBug } from '../../src/base/errors.js';
import { isLostBlock } from '../../src/device/salvage.js';
import { Random } from '../../src/sim/random.js';
import { exportImage } from '../../src/upkeep/export.js';
import { flushzoneOf, NO_MEMBER } from '../../src/volume/label.js';
import { readRoster } from '../../src/volume/roster.js';
import { e2fsck } from '../support/e2fsck.js';
import { Instants } from './instants.js';
import { firstViolation } from './model.js';

/** What a check found: `lost` if files are in no allowed state, and `damage` if a checker finds fault. */
class Harm {
  constructor(kind, what) {
    this.text = `${kind}: ${what}`;
  }
}

/** A failure is of one of four kinds: `lost`, `damage`, `refused` (the volume would not open or be read), and `bug`. */
function describeFailure(error) {
  if (error instanceof Harm) return error.text;
  if (error instanceof Damage || isLostBlock(error)) return `damage: ${error.message}`;
  return `refused: ${messageOf(error)}`;
}

/** Returns a root that is in no allowed state, unless the files meet one of the alternatives. */
async function violationOfAll(paths, alternatives) {
  let root;
  for (const expected of alternatives) {
    root = await firstViolation(paths, expected);
    if (!root) break;
  }
  return root;
}

const hashes = new WeakMap();

/** Tells crash states apart by what is on the platters, the flushzones' noise aside. */
function fingerprintOf(media, label) {
  let [low, high] = [0, 0];
  for (const [index, { blocks }] of media.entries()) {
    const zone = flushzoneOf(label, label.hasLogDevice && index === label.driveCount ? index : 0);
    for (const [block, data] of blocks) {
      if (overlaps(zone, block, 1)) continue;
      if (!hashes.has(data)) hashes.set(data, blockHash(data));
      const mixed = Math.imul(hashes.get(data) ^ Math.imul(block * 17 + index, 0x85ebca6b), 0xc2b2ae35);
      low = (low + (mixed ^ (mixed >>> 15))) | 0;
      high = (high + Math.imul(mixed ^ (mixed >>> 13), 0x27d4eb2f)) | 0;
    }
  }
  return `${low}/${high}`;
}

export class Tally {
  states = new Set();
  inRecovery = 0;
  degraded = 0;
  passedE2fsck = 0;
  failures = [];
  /** What the workloads made the stack do. */
  covered = {};
  checked = new Set();

  /** Every bug that the stack meets during `work` is a failure, even one that only turned a volume read-only. */
  async notingBugs(name, work) {
    const note = (error) => this.failures.push(`${name}: bug: ${error?.stack ?? error}`);
    subscribe('dcdfs:bug', note);
    try {
      return await work();
    } finally {
      unsubscribe('dcdfs:bug', note);
    }
  }

  cover(counts) {
    for (const [name, count] of Object.entries(counts)) this.covered[name] = (this.covered[name] ?? 0) + count;
  }
}

export class Harness {
  /**
   * `cutShare` of the writes are crash points. `recoveryShare` of the states are cut again during recovery, and
   * `e2fsckShare` are also exported and checked.
   */
  constructor(config, tally, name, options = {}) {
    Object.assign(this, {
      config,
      tally,
      name,
      recoveryShare: 0.02,
      e2fsckShare: 0,
      cutsPerWrite: 1,
      cutShare: 1,
      ...options,
    });
    this.random = new Random(name);
    this.cuts = [];
  }

  /** From now on every change of the rig's drives is a crash point. `history` names what the models have been through. */
  watch(rig, models, history = () => this.name) {
    const { lagMs } = this.config;
    this.instants = lagMs && new Instants(rig.environment.clock, models, lagMs);
    const cut = (count = this.cutsPerWrite) => {
      const expected = this.instants?.alternatives() ?? [models.map(({ root, allowed }) => ({ root, allowed }))];
      const key = `${history()}/${expected.map((each) => each.map(({ allowed }) => allowed.length))}`;
      for (let index = 0; index < count; index++)
        this.cuts.push({ rig, media: rig.crashImage(this.random), expected, key });
    };
    for (const drive of rig.drives) drive.onChange = () => this.random.chance(this.cutShare) && cut();
    return cut;
  }

  /** Performs an operation on a model and its filesystem. Returns false if it does not apply. */
  async perform(model, paths, operation) {
    const applies = await model.perform(paths, operation);
    if (applies) this.instants?.noteFinished(model);
    return applies;
  }

  /** Syncs everything, or one file. */
  async sync(model, paths, path) {
    if (path === undefined) return paths.fs.sync().then(() => this.noteSynced(model));
    // The stretch must end before the model gives up its states, or another writer's could end in between.
    const sync = (ino) => paths.fs.sync(ino).then(() => this.instants?.endStretch());
    await model.fsync({ ino: (name) => paths.ino(name), fs: { sync } }, path);
  }

  noteSynced(model) {
    this.instants?.endStretch();
    model.noteDurable();
  }

  noteUnmounted(models) {
    this.instants?.forget();
    for (const model of models) model.noteDurable();
  }

  async verifyAll() {
    const { tally } = this;
    await tally.notingBugs(this.name, async () => {
      for (const cut of this.cuts.splice(0))
        if (!this.stopsAtFailure || tally.failures.length === 0) await this.verify(cut);
    });
  }

  async verify(cut, { isInRecovery = false } = {}) {
    const { tally, config, random } = this;
    const state = `${config.name}/${fingerprintOf(cut.media, cut.rig.label)}`;
    if (tally.checked.size === tally.checked.add(`${state}/${cut.key}`).size) return;
    if (isInRecovery && !tally.states.has(state)) tally.inRecovery++;
    tally.states.add(state);

    const rig = cut.rig.successor(cut.media, { ...config.drive, timed: false }, random.below(2 ** 31));
    const again = [];
    const losesDrive =
      rig.label.raid > 0 && !config.replaces && !config.hasMishaps && !isInRecovery && random.chance(0.5);
    const gone = losesDrive ? random.below(rig.drives.length) : cut.gone;
    if (!isInRecovery && random.chance(this.recoveryShare)) {
      for (const drive of rig.drives)
        drive.onChange = () => again.push({ ...cut, gone, media: rig.crashImage(random) });
    }
    try {
      if (random.chance(this.e2fsckShare)) await this.checkWithE2fsck(rig.reboot());
      if (config.hasMishaps) await this.check(rig, rig.named, cut.expected, { degraded: true });
      else if (rig.label.raid > 0) await this.checkArray(rig, cut.expected, gone);
      else await this.check(rig, rig.named, cut.expected);
    } catch (error) {
      if (error instanceof Harm || !isBug(error)) tally.failures.push(`${this.name}: ${describeFailure(error)}`);
      else publishIfBug(error);
      if (process.env.DEBUG) console.error(this.name, error);
    }
    for (const nested of again) await this.verify(nested, { isInRecovery: true });
  }

  async check(rig, drives, expected, options = {}) {
    const read = async (paths, { volume, failure }) => {
      const root = await violationOfAll(paths, expected);
      if (root) throw new Harm('lost', `${root} is in no allowed state`);
      if (failure()) throw new Harm('damage', `the volume turned read-only: ${failure()}`);
      await volume.rebuilder?.finish();
      return volume.label;
    };
    const label = await rig.with(read, { ...this.config.mount, ...options }, drives);
    for (const drive of rig.drives) drive.onChange = undefined;
    const { code, findings, summary } = await rig.fsck({ drives });
    if (code !== 0) throw new Harm('damage', `fsck: ${findings[0] ? describeFinding(findings[0]) : summary}`);
    return label;
  }

  /** A drive goes missing too: either together with the crash, or after the recovery from it. */
  async checkArray(rig, expected, goneAtCrash) {
    const { random, tally } = this;
    const without = (gone) => rig.named.filter((_, index) => index !== gone);
    if (this.config.replaces) {
      // The old drive is gone, and the new one is the last. Until it has a label, it is no member.
      await this.check(rig, rig.named, expected, { degraded: true });
      const { shared, members } = await rig.run(readRoster(rig.named));
      if (members.includes(undefined) || shared.rebuilding !== NO_MEMBER) return;
    } else if (goneAtCrash !== undefined) {
      tally.degraded++;
      return this.check(rig, without(goneAtCrash), expected, { degraded: true });
    } else await this.check(rig, rig.named, expected);
    const { code, findings, summary } = await rig.run(checkUnmounted(rig.named, rig.machine, false));
    if (code !== 0) throw new Harm('damage', `device-check: ${findings[0]?.what ?? summary}`);
    tally.degraded++;
    await this.check(rig, without(random.below(rig.drives.length)), expected, { degraded: true });
  }

  async checkWithE2fsck(rig) {
    const folder = mkdtempSync(join(tmpdir(), 'dcdfs-crash-'));
    try {
      const image = join(folder, 'export.img');
      await exportImage(rig.named, image, rig.machine);
      const { status, output } = await e2fsck(image);
      if (status !== 0 || output.includes('? no')) throw new Harm('damage', `e2fsck: ${output}`);
      this.tally.passedE2fsck++;
    } finally {
      rmSync(folder, { recursive: true });
    }
  }
}
