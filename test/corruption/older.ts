/** Damage to a filesystem that has no checksums, and files with indirect blocks, judged against e2fsck. */
import { Examination } from '../../fsck/examine.js';
import { describeFinding } from '../../fsck/findings.js';
import { isZero, range } from '../../src/base/blocks.js';
import { Random } from '../../src/sim/random.js';
import { FEATURES, mke2fs } from '../ext4/corpus.js';
import { e2fsck } from '../support/e2fsck.js';
import { saveMedium } from '../support/rig.js';
import { rigOf } from '../upkeep/adopt-scenarios.js';

const TREE = `mkdir -p tree/many tree/a/b; cd tree; seq 20000 > a/single; seq 2000 > a/b/direct; ln -s $(seq -s x 40) long
  seq -f many/a-rather-long-name-%g 150 | xargs touch; for mib in 0 5 9; do echo x | dd of=double bs=1M seek=$mib status=none; done`;

async function examined(rig) {
  const examination = new Examination(rig.drives[0], rig.environment, { isFromLinux: true });
  await rig.run(examination.replay().then(() => examination.check()));
  return examination;
}

/** The blocks to damage are those that a check reads: all the metadata, but for the superblock and the journal's. */
export async function olderSubject(box) {
  box.sh(`(${TREE}); ${mke2fs(FEATURES.ext3, '12M', '-g 1024 -N 400 -J size=4 -d tree')}`);
  box.sh('tune2fs -O extent,uninit_bg k.img; e2fsck -fyD k.img || [ $? = 1 ]');
  const rig = rigOf(box.path('k.img'));
  const [drive] = rig.drives;
  const blocks = new Set();
  const read = drive.read.bind(drive);
  drive.read = (block, into) => {
    for (const index of range(into.length / 4096)) blocks.add(block + index);
    return read(block, into);
  };
  const { findings, journalRuns } = await examined(rig);
  if (findings.all.length > 0) throw new Error(`the subject is not sound: ${describeFinding(findings.all[0])}`);
  const isTarget = (block) => block % 1024 !== 0 && block !== journalRuns[0].start && drive.medium.blocks.has(block);
  return { rig, blocks: [...blocks].filter(isTarget) };
}

/** Returns what was flagged. Throws if the check falls short. */
export async function olderTrial({ rig: sound, blocks }, seed, image) {
  const random = new Random(`older ${seed}`);
  const rig = sound.reboot();
  const { medium } = rig.drives[0];
  const block = random.pick(blocks);
  const data = Buffer.from(medium.blocks.get(block));
  const word = random.pick(range(1024).filter((index) => !isZero(data.subarray(4 * index, 4 * index + 4))));
  const at = 4 * word + random.below(4);
  data[at] ^= 1 << random.below(8);
  medium.write(block, data);
  const judged = () => {
    saveMedium(rig.reboot().drives[0].medium, image);
    return e2fsck(image);
  };

  const before = await judged();
  const examination = await examined(rig);
  const found = examination.findings.all.map((finding) => describeFinding(finding));
  const fail = (what, { output }) => {
    throw new Error(
      `seed ${seed} (byte ${at} of block ${block}): ${what}\n${found.slice(0, 5).join('\n')}\n${output.slice(0, 700)}`,
    );
  };
  if (before.status !== 0 && found.length === 0) fail('only e2fsck flags it', before);
  await rig.run(examination.apply(rig.drives[0]));
  const after = await judged();
  if (after.status !== 0) fail('e2fsck flags the repaired filesystem', after);
  return { byE2fsck: before.status !== 0, byUs: found.length > 0, found };
}
