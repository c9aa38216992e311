/** Seeded runs in which things go wrong with a volume's drives, and with the person who looks after them. */
import { range } from '../../src/base/blocks.js';
import { Refusal } from '../../src/base/errors.js';
import { Random } from '../../src/sim/random.js';
import { tune } from '../../src/upkeep/tune.js';
import { regionsOf } from '../../src/volume/label.js';
import { Paths } from '../support/rig.js';
import { contentsOf, Harm, isFailure, isOneOf, Site } from './site.js';

export const SHAPES = {
  'a mirror': { driveCount: 2 },
  'three drives': { driveCount: 3 },
  'a drive and a log device': { logDeviceCount: 1 },
  'four drives': { driveCount: 4 },
  'a drive and two log devices': { logDeviceCount: 2 },
  'a mirror of three': { driveCount: 3, raid: 1 },
  'three drives and two log devices': { driveCount: 3, logDeviceCount: 2 },
  'one drive': {},
};
const MAX_SPARES = 4;

class Run {
  version = 0;
  story = [];

  constructor(site, random) {
    Object.assign(this, { site, random, kit: site.kit });
  }

  some(names, count = 1 + this.random.below(names.length)) {
    return this.random
      .shuffled([...names])
      .slice(0, count)
      .join('');
  }

  /** Makes a file, or rewrites one in place, and syncs. */
  async writeFile({ fs }, files) {
    const paths = new Paths(fs);
    const old = files.size > 0 && this.random.chance(0.4) ? this.random.pick([...files.keys()]) : undefined;
    const path = old ?? `/file-${++this.version}.`;
    const blockCount = old ? files.get(old)[0].length / 4096 : this.random.pick([1, 2, 5, 40]);
    const data = contentsOf(path, ++this.version, blockCount);
    if (old) files.set(path, [...files.get(path), data]);
    await this.kit.run(async () => {
      await (old ? paths.write(path, 0, data) : paths.put(path, data));
      await fs.sync();
    });
    files.set(path, [data]);
  }

  /** A mount with some writes. `strike` comes in the middle, and may make the rest fail. */
  async work(strike) {
    const { site, random, kit } = this;
    const session = await site.mountAsTold({ noDcd: random.chance(0.2) });
    try {
      await this.writeFile(session, site.files);
      strike?.();
      for (const _ of range(1 + random.below(3))) await this.writeFile(session, site.files);
      if (random.chance(0.3)) await kit.run(session.volume.dcd?.drain() ?? Promise.resolve());
      if (random.chance(0.6)) return await kit.run(session.close());
    } catch (error) {
      await kit.run(session.abandon());
      if (!strike || !isFailure(error)) throw error;
      // The daemon still tries to say what it can in the labels.
      for (const _ of range(2))
        await kit
          .run(session.volume.members.update({}))
          .catch((failure) => isFailure(failure) || Promise.reject(failure));
      return;
    }
    for (const drive of Object.values(kit.drives)) drive.cutPower();
    await kit.run(session.abandon());
    site.restart();
  }

  async cut() {
    await this.site.cutting(1 + this.random.below(this.random.pick([15, 120])), () => this.work());
  }

  async dropOut() {
    const { site, random } = this;
    const gone = this.kit.named(this.some(site.names, random.pick([1, 1, 2, 2, 9])));
    const late = random.chance(0.5) ? gone.slice(1) : [];
    // Some go at once, and some only when a label is next written.
    const strike = () => {
      for (const { device } of gone) {
        const leave = () => device.dropOut({ losesCache: random.chance(0.5) });
        if (late.some((drive) => drive.device === device))
          device.fails = (operation, block) => operation === 'write' && block === 0;
        else leave();
      }
    };
    await this.work(strike);
    for (const { device } of gone) {
      device.comeBack();
      device.fails = undefined;
    }
  }

  async fullHost() {
    const drives = this.kit.named(this.site.names).map(({ device }) => device);
    const host = { freeBlocks: this.random.below(40) };
    await this.work(() => {
      for (const drive of drives) drive.host = host;
    });
    host.freeBlocks = Infinity;
  }

  /** The members that the volume could do without now. */
  async spareMembers() {
    const { site } = this;
    const spare = [];
    if (site.names.length === 1 || (await site.vacancy())) return spare;
    for (const name of site.names) if (await site.gives(site.names.replace(name, ''))) spare.push(name);
    return spare;
  }

  /** A member is copied aside, the volume is used, and the copy is put back in its place. */
  async restore() {
    const { site, kit } = this;
    const name = this.random.pick([...site.names]);
    const copy = kit.copy(name);
    await this.work();
    if ((await this.spareMembers()).includes(name)) kit.put(name, copy);
    else site.shelve(copy);
  }

  /** Clones are mounted and get files of their own, more often than the volume. */
  async clone() {
    const { site, kit } = this;
    if (site.branches.length > 0) return;
    const spare = await this.spareMembers();
    const originals = spare.length > 0 ? site.names.replace(this.random.pick(spare), '') : site.names;
    const names = [...originals].map((name) => site.shelve(kit.copy(name))).join('');
    const files = new Map(site.files);
    for (const _ of range(3)) {
      const session = await site.mount(names, { degraded: true });
      await this.writeFile(session, files);
      await kit.run(session.close());
    }
    site.branches.push({ names, files });
    await this.work();
  }

  /** On members that have a second copy, anywhere. On the others, where no file's data is. */
  async badSectors() {
    const { site, kit, random } = this;
    const [name] = random.shuffled(await this.spareMembers());
    const { shared, members } = await site.roster();
    const victim = kit.drives[name ?? random.pick([...site.names])];
    victim.writeBack();
    const isLogOnly = name && !shared.hasSecondLogDevice && members[shared.driveCount]?.name === name;
    const anywhere = name && !isLogOnly ? [...victim.medium.blocks.keys()] : [];
    const { member } = members.find((found) => found?.device === victim).label;
    const [cache] = regionsOf(shared, member);
    const harmless = [random.pick([0, victim.blockCount - 1]), cache.start + random.below(cache.count)];
    const blocks = [
      ...random.shuffled(anywhere.filter((block) => block > 0 && block < victim.blockCount - 1)).slice(0, 12),
      ...harmless,
    ];
    for (const block of blocks) victim.spoil(block);
    this.story.push(`(${name ?? 'not redundant'}: ${blocks})`);
    await site.verify('bad sectors');
    await this.cut();
    await site.verify('bad sectors and a cut');
    await site.deviceCheck({ repairs: true });
  }

  /** Every copy of one block of one file goes bad. That file is named, and no other suffers. */
  async badFile() {
    const { site, kit, random } = this;
    const { shared } = await site.roster();
    if (site.files.size === 0 || shared.raid === 2) return;
    await kit.run((await site.mountAsTold()).close());
    await site.verify('a mount');
    const [path, versions] = random.pick([...site.files]);
    for (const { device } of kit.named(site.names)) {
      device.writeBack();
      for (const [block, data] of [...device.medium.blocks])
        if (versions.some((version) => data.equals(version.subarray(0, 4096)))) device.spoil(block);
    }
    for (const [other, fault] of await site.faultsOn(site.names))
      if (other !== path || fault !== 'unreadable')
        throw new Harm(`lost after a bad sector in ${path}: ${other} is ${fault}`);
    if (!JSON.stringify(await site.deviceCheck({ repairs: false })).includes(path))
      throw new Harm(`unnamed: ${path} is lost`);
    const session = await site.mountAsTold();
    await kit.run(new Paths(session.fs).remove(path).then(() => session.close()));
    site.files.delete(path);
  }

  /** A sector goes bad that may have no second copy. After the repairs, each file is whole somewhere, or was named. */
  async lastCopy() {
    const { site, kit, random } = this;
    const name = random.pick([...site.names]);
    const victim = kit.drives[name];
    victim.writeBack();
    const block = random.pick([...victim.medium.blocks.keys()].filter((at) => at > 0 && at < victim.blockCount - 1));
    victim.spoil(block);
    this.story.push(`(${name}: ${block})`);
    const outcomes = [await site.deviceCheck({ repairs: false }), await site.repair()];
    outcomes.push(await site.deviceCheck({ repairs: true }));
    const faults = await site.faultsOn(site.names);
    const session = await site.mountAsTold();
    const paths = new Paths(session.fs);
    const found = faults.size > 0 ? [...(await kit.run(paths.tree('/lost+found'))).values()] : [];
    for (const [path, fault] of faults) {
      const isFound = found.some(({ data }) => data && isOneOf(data, site.files.get(path)));
      if (!isFound && !JSON.stringify(outcomes).includes(path)) throw new Harm(`unnamed: ${path} is ${fault}`);
      if (fault !== 'missing') await kit.run(paths.remove(path));
      site.files.delete(path);
    }
    await kit.run(session.close());
  }

  async replace() {
    const { site, random } = this;
    const vacancy = await site.vacancy();
    const { shared, members } = await site.roster();
    const old = random.pick(members.filter((member) => member && (shared.raid > 0 || member.label.member > 0)));
    if (!vacancy && !old) return;
    const name = vacancy?.half ?? site.buy(vacancy?.kind ?? (old.label.member < shared.driveCount ? 'drive' : 'log'));
    const command = () => this.kit.replace(name, site.names.replace(name, ''), vacancy ? {} : { old: old.name });
    await site.cutting(random.pick([Infinity, 1 + random.below(40), 1 + random.below(100)]), command);
    await site.relist('a replace');
  }

  /** A command without force, on drives picked at random. */
  async blunder() {
    const { site, kit, random } = this;
    const [target, ...rest] = random.shuffled(site.shelf);
    const others = site.shelf.filter((name) => !site.names.includes(name) && name !== target).join('');
    const names = this.some(
      random.pick([rest, others || rest, site.branches[0]?.names.replace(target, '') || rest]).slice(0, 4),
    );
    const commands = {
      mount: async () => kit.run((await site.mount(names, { degraded: true })).close()),
      replace: () => kit.replace(target, names),
      'replace --old': () => kit.replace(target, names, { old: names[0] }),
      'drop-log': () => site.dropLog(names),
      fsck: () => kit.rig.fsck({ repair: true, drives: kit.named(names) }),
      tune: () => kit.run(tune(kit.named(names), kit.rig.machine, { name: 'tuned' })),
    };
    if (names === '') return;
    const command = random.pick(['replace', 'replace', ...Object.keys(commands)]);
    const said = `${command} ${command.startsWith('replace') ? `${target} ` : ''}${names}`;
    await this.expectCurrentToWin(names);
    const { refusal, written } = await kit.attempt(commands[command]);
    this.story.push(`(${said}${refusal ? ', refused' : ''})`);
    if (refusal && written) throw new Harm(`changed: ${said} was refused, but wrote to ${written}: ${refusal}`);
    if (written) await site.relist(said);
  }

  async blunders() {
    for (const _ of range(8)) await this.blunder();
  }

  /** A list with a current member in it is refused, or gives every file. */
  async expectCurrentToWin(names) {
    const { site } = this;
    if (![...names].some((name) => site.names.includes(name))) return;
    const faults = await site.faultsOn(names).catch((error) => (error instanceof Refusal ? [] : Promise.reject(error)));
    for (const [path, fault] of faults) throw new Harm(`stale: ${names} is taken, and ${path} is ${fault}`);
  }

  /** Drives that hold nothing current are thrown away, the oldest first. */
  tidy() {
    const { site } = this;
    const kept = site.names + site.branches.map(({ names }) => names).join('');
    const spares = site.shelf.filter((name) => !kept.includes(name));
    for (const name of spares.slice(0, -MAX_SPARES)) delete this.kit.drives[name];
  }

  async finish() {
    const { site } = this;
    for (const { files } of site.branches)
      if (!(await site.search(files))) throw new Harm("destroyed: no list of drives gives the clones' files");
    await this.kit.run((await site.mountAsTold()).close());
    await site.replaceMissing();
    await site.verify('the last replace');
    const { code, findings } = await this.kit.rig.fsck({ drives: this.kit.named(site.names) });
    if (code !== 0) throw new Harm(`damage at the end: ${findings[0]?.what}`);
  }
}

const MISHAPS = [
  'work',
  'cut',
  'dropOut',
  'dropOut',
  'fullHost',
  'restore',
  'clone',
  'badSectors',
  'badFile',
  'lastCopy',
  'replace',
  'replace',
  'blunders',
];

/** Returns the mishaps that it met, and the harm, if any was done. */
export async function runMishaps(seed, { shape = Object.keys(SHAPES)[seed % 8], length = 10, kinds = MISHAPS } = {}) {
  const site = await Site.open(SHAPES[shape], seed);
  const run = new Run(site, new Random(`mishaps ${seed}`));
  try {
    for (const kind of ['work', ...range(length).map(() => run.random.pick(kinds))]) {
      run.story.push(kind);
      await run[kind]();
      await site.verify(kind);
      run.tidy();
    }
    await run.finish();
  } catch (error) {
    const where = `seed ${seed}, ${shape}: ${run.story.join(' ')}`;
    if (error instanceof Harm) return { story: run.story, harm: `${error.message} [${where}]` };
    throw new Error(`${where}: ${error?.stack ?? error?.code}`, { cause: error });
  }
  return { story: run.story };
}
