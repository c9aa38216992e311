/**
 * Every structure of docs/format.md but the label, and what one bad block in it may cost where there is no second copy.
 * On a whole array none may cost anything.
 *
 * - `state`: how the volume was left; by default, cleanly unmounted.
 * - `costs`: the paths that may be damaged, with all below them. The tools must name each one that is.
 * - `needsFsck`: until fsck has run, a mount may be refused, turn read-only, or fail on other files.
 * - `isSilent`: when zeroed on one drive it cannot be told from good data, since ext4 has no checksum for it.
 * - `isNeverZeroed`: zeros there are what a crash leaves.
 * - `isIdle`: nothing is stored there, or the first mount writes it again, so only an unreadable block is a finding.
 */
import { HEADER_PAGE } from '../../src/tiers/format.js';

const sharing = (subject, block) => subject.pathsIn((other) => other === block);
const slot = (subject, number) => subject.inLog(subject.log.firstSlotBlock + number);
const first = (subject, region, index) => [{ drive: 0, block: subject.label[region].start + index }];
const journal = (subject, position) => subject.home(subject.journalRuns[0].start + position);
const entryPageOf = ({ geometry }, block) => Math.floor(block / geometry.stripeBlocks / geometry.entriesPerPage);

const BELOW = {
  'the first anchor': { at: (subject) => subject.inLog(0), isIdle: true },
  'the body of the second anchor': { at: (subject) => subject.inLog(subject.log.anchorBlocks + 1), isIdle: true },
  'an anchor, after a crash': { state: 'records', at: (subject) => subject.inLog(0), isIdle: true },
  'an unused slot of the log, after a crash': { state: 'records', at: (subject) => slot(subject, 100), isIdle: true },
  'a record header': {
    state: 'records',
    at: (subject) => slot(subject, subject.headerSlotOf(subject.blockOf('/late1', 1))),
    isIdle: true,
  },
  'a logged block': { at: (subject) => subject.home(subject.blockOf('/late1', 1)), costs: () => ['/late1'] },
  'a logged block, after a crash': {
    state: 'records',
    at: (subject) => subject.home(subject.blockOf('/late1', 1)),
    costs: () => ['/late1'],
  },
  'the flushzone': { at: (subject) => first(subject, 'flushzone', 5), isIdle: true },
  "the ODSC's map": { at: (subject) => first(subject, 'odsc', 0), isIdle: true },
  'a slot of the ODSC area': { at: (subject) => first(subject, 'odsc', 100), isIdle: true },
};

const ARRAY = {
  'the shadow header': { at: (subject) => subject.inMap(0), isIdle: true },
  'the shadow header, after a crash': { state: 'journal', at: (subject) => subject.inMap(0), isIdle: true },
  'a page of the shadow, after a crash': { state: 'journal', at: (subject) => subject.inMap(2), isIdle: true },
  'the map header': { state: 'journal', at: (subject) => subject.inMap(HEADER_PAGE), isIdle: true },
  'the map header and the shadow': {
    state: 'journal',
    at: (subject) => [...subject.inMap(HEADER_PAGE), ...subject.inMap(0)],
    isIdle: true,
  },
  "the map's directory": { at: (subject) => subject.inMap(HEADER_PAGE + 1) },
  'a usage page': { at: (subject) => subject.inMap(subject.geometry.firstUsagePage) },
  'the first entry page, after a crash': {
    state: 'journal',
    at: (subject) => subject.inMap(subject.geometry.firstEntryPage),
    isIdle: true,
  },
  'an entry page and the shadow': {
    at: (subject) => [
      ...subject.inMap(subject.geometry.firstEntryPage + entryPageOf(subject, subject.blockOf('/text', 119))),
      ...subject.inMap(0),
    ],
    costs(subject) {
      const page = entryPageOf(subject, subject.blockOf('/text', 119));
      return subject.pathsIn((block) => entryPageOf(subject, block) === page);
    },
    needsFsck: true,
  },
  'a compressed stripe': { at: (subject) => subject.home(subject.blockOf('/text', 60)), costs: () => ['/text'] },
};

const FILESYSTEM = {
  'a small file': {
    at: (subject) => subject.home(subject.blockOf('/mirrored', 1)),
    costs: () => ['/mirrored'],
    isSilent: true,
  },
  'a large file': {
    at: (subject) => subject.home(subject.blockOf('/large', 60)),
    costs: () => ['/large'],
    isSilent: true,
  },
  'the superblock': { at: (subject) => subject.home(0), needsFsck: true },
  'a backup superblock': { at: (subject) => subject.home(subject.fs.geometry.blocksPerGroup), isIdle: true },
  'the descriptors': { at: (subject) => subject.home(1), needsFsck: true },
  'a block bitmap': { at: (subject) => subject.home(subject.fs.descriptor(0).blockBitmap), needsFsck: true },
  'an inode bitmap': { at: (subject) => subject.home(subject.fs.descriptor(0).inodeBitmap), needsFsck: true },
  'the inodes of the root and the journal': {
    at: (subject) => subject.home(subject.tableBlockOf('/')),
    costs: (subject) => sharing(subject, subject.tableBlockOf('/')),
    needsFsck: true,
  },
  'an inode table': {
    at: (subject) => subject.home(subject.tableBlockOf('/many/file10')),
    costs: (subject) => sharing(subject, subject.tableBlockOf('/many/file10')),
    needsFsck: true,
  },
  'a directory': {
    at: (subject) => subject.home(subject.blockOf('/folder', 0)),
    costs: () => ['/folder'],
    needsFsck: true,
  },
  'an extent block': {
    at: (subject) => subject.home(subject.inodes.get('/scattered').node),
    costs: () => ['/scattered'],
    needsFsck: true,
  },
  'the journal superblock': { at: (subject) => journal(subject, 0), needsFsck: true },
  'the journal superblock, after a crash': { state: 'journal', at: (subject) => journal(subject, 0), needsFsck: true },
  'a descriptor of the journal': {
    state: 'journal',
    at: (subject) => journal(subject, subject.journalStart),
    needsFsck: true,
  },
  'a block in the journal': {
    state: 'journal',
    at: (subject) => journal(subject, subject.journalStart + 1),
    needsFsck: true,
  },
  'the last commit block of the journal': {
    state: 'journal',
    at: (subject) => journal(subject, subject.journalHead - 1),
    needsFsck: true,
    isNeverZeroed: true,
  },
  'a used-up part of the journal': { state: 'journal', at: (subject) => journal(subject, 3), isIdle: true },
};

export function structuresOf(shapeName) {
  return Object.entries({ ...BELOW, ...(shapeName === 'one drive' ? {} : ARRAY), ...FILESYSTEM });
}
