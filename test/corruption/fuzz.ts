/** Damages dcdfs's own structures, often with their checksums made right again, and feeds them to mount and fsck. */
import { checkUnmounted } from '../../fsck/device-check.js';
import { range } from '../../src/base/blocks.js';
import { crc32c, rawCrc, seal } from '../../src/base/crc.js';
import { isExpected } from '../../src/base/errors.js';
import { Random } from '../../src/sim/random.js';
import { seedOf } from '../../src/volume/label.js';
import { Paths, Rig } from '../support/rig.js';
import { fillWithEverything } from './subject.js';
import { exercise } from './trial.js';

export const PARSERS = ['label', 'log', 'journal', 'odsc', 'map'];

const startsWith = (magic) => (data) => data.toString('latin1', 0, magic.length) === magic;

async function crashed(shape, options) {
  const rig = await Rig.format(shape, { timed: true });
  await rig.with((paths) => fillWithEverything(paths, new Random(1)), { noDcd: true });
  for (const _ of range(2)) await rig.with((paths) => paths.tree().then(() => rig.sleep(5000)), { atime: 'noatime' });
  await rig.run(async () => {
    const session = await rig.mount(options);
    const paths = new Paths(session.fs);
    for (const index of range(4)) await paths.mkdir(`/late${index}`).then(() => session.fs.sync());
    await paths
      .remove('/late0', true)
      .then(() => rig.sleep(20))
      .then(() => session.fs.sync());
    await session.abandon();
  });
  return rig.reboot({ timed: false });
}

/** For each parser: a volume, the blocks that it reads, and how to seal one. */
export async function fuzzTarget(parser) {
  const rig = await crashed(parser === 'map' ? { driveCount: 3, dataBlocks: 2600 } : {}, {
    noDcd: parser === 'journal',
  });
  const { label } = rig;
  const seed = seedOf(label);
  const blocks = [...rig.drives.at(-1).medium.blocks];
  const within = ({ start, count }) =>
    blocks.filter(([block]) => block >= start && block < start + count).map(([block]) => block);
  const where = (test) => blocks.filter(([, data]) => test(data)).map(([block]) => block);
  // The damage may have hit the magic, so a header is known by its place.
  const headers = where(startsWith('dcdfs'));
  const withBody = (crcOffset) => (data, block, get) => {
    if (headers.includes(block)) return seal(data, seed);
    const header = get(block - 1);
    header.writeUInt32LE(crc32c(data), crcOffset);
    return seal(header, seed);
  };
  const journalSeed = rawCrc(0xffffffff, label.uuid);
  const targets = {
    label: [
      where(startsWith('dcdfsvol')),
      (data, block, get) => get(block === 0 ? rig.drives[0].blockCount - 1 : 0).set(seal(data.subarray(0, 512))),
    ],
    log: [
      [
        ...where(startsWith('dcdfsrec')),
        ...where(startsWith('dcdfsanc')).flatMap((block) => [block, block, block + 1, block + 1]),
      ],
      withBody(44),
    ],
    odsc: [[label.odsc.start, label.odsc.start + 1], withBody(32)],
    map: [
      within(label.map),
      (data, block) =>
        seal(
          data,
          block === label.map.start ? seed : crc32c(Buffer.from(Uint32Array.of(block - label.map.start).buffer), seed),
        ),
    ],
    journal: [
      where((data) => data.readUInt32BE() === 0xc03b3998),
      (data) => {
        const [offset, length, start] = { 2: [0x10, 4096, journalSeed], 4: [0xfc, 1024, 0xffffffff] }[
          data.readUInt32BE(4)
        ] ?? [4092, 4096, journalSeed];
        data.writeUInt32BE(rawCrc(start, data.fill(0, offset, offset + 4).subarray(0, length)), offset);
      },
    ],
  };
  return { parser, rig, blocks: targets[parser][0], reseal: targets[parser][1] };
}

/** Throws if anything but a refusal or a report of damage comes of it. */
export async function fuzzOnce({ parser, rig: base, blocks, reseal }, seed) {
  const random = new Random(`${parser} ${seed}`);
  const rig = base.reboot();
  const edited = new Map();
  const get = (block) =>
    edited.get(block) ?? edited.set(block, Buffer.from(rig.drives.at(-1).medium.blocks.get(block))).get(block);
  const block = random.pick(blocks);
  const data = get(block);
  for (const _ of range(1 + random.below(3))) {
    const at = random.below(random.pick([64, 200, 440]));
    if (random.chance(0.5)) data[at] = random.below(256);
    else data.writeUInt32LE(random.pick([0, 1, 0xffffffff, 0x7fffffff, random.below(5000)]), at - (at % 4));
  }
  if (random.chance(0.85)) reseal(data, block, get);
  for (const drive of rig.drives) for (const [place, contents] of edited) drive.medium.write(place, contents);

  const tolerate = (error) => {
    if (!isExpected(error)) throw error;
  };
  try {
    await exercise(rig.reboot());
    await rig.run(checkUnmounted(rig.named, rig.machine, false)).catch(tolerate);
    const repaired = await rig.fsck({ repair: true }).catch(tolerate);
    if (repaired?.code === 1 && (await rig.fsck()).code !== 0) throw new Error('a repaired volume is not clean');
  } catch (error) {
    throw new Error(`${parser} seed ${seed}: ${error.stack ?? error.code}`);
  }
}
