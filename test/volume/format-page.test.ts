import fs from 'node:fs';
import { expect } from 'chai';
import { AnchorEntry, AnchorHeader, RecordEntry, RecordHeader } from '../../src/dcd/format.js';
import { setDefaultFeatures, setFeature, unsupportedBecause } from '../../src/ext4/features.js';
import { HASH_HALF_MD4 } from '../../src/ext4/superblock.js';
import { Header as SavedHeader, SavedSequence, SavedSlot } from '../../src/odsc/saved-map.js';
import { MapHeader, Shadow, TierGeometry } from '../../src/tiers/format.js';
import { DeedStruct, HiddenRunStruct, MarkStruct, SignpostStruct } from '../../src/volume/adoption-format.js';
import { LabelStruct, NEWEST_FORMAT, Region } from '../../src/volume/label.js';
import { HistoryStruct, PastStint } from '../../src/volume/lineage.js';
import { PROJECT } from '../support/sandbox.js';

const PAGE = fs.readFileSync(`${PROJECT}docs/format.md`, 'utf8');

/** A field's size is the number of bytes that writing zero to it clears. */
function layoutOf({ sizeBytes, fields }) {
  const rows = Object.entries(fields).map(([name, field]) => {
    const data = Buffer.alloc(sizeBytes, 0xff);
    field.write(data, 0, field.read(Buffer.alloc(sizeBytes), 0));
    return { offset: data.indexOf(0), bytes: data.filter((byte) => byte === 0).length, name };
  });
  return { sizeBytes, rows };
}

function layoutsOnPage() {
  const sections = PAGE.split(/^#+ /m).filter((section) => section.includes('| Offset |'));
  const parse = (section) => {
    const rows = [...section.matchAll(/^\| (\d+) \| (?:(\d+) × )?(\d+) \| `(\w+)` \|/gm)].map(
      ([, offset, count = 1, each, name]) => ({ offset: Number(offset), bytes: count * each, name }),
    );
    return [section.split('\n')[0], { sizeBytes: Number(/^(\d+) bytes/m.exec(section)[1]), rows }];
  };
  return Object.fromEntries(sections.map(parse));
}

describe('docs/format.md', () => {
  it('gives every field of every structure at its declared offset and size', () => {
    const declared = {
      Label: LabelStruct,
      Region,
      Mark: MarkStruct,
      Signpost: SignpostStruct,
      Deed: DeedStruct,
      'Hidden run': HiddenRunStruct,
      History: HistoryStruct,
      'Past stint': PastStint,
      'Record header': RecordHeader,
      'Record entry': RecordEntry,
      'Anchor header': AnchorHeader,
      'Anchor entry': AnchorEntry,
      'Saved map header': SavedHeader,
      'Saved sequence': SavedSequence,
      'Saved slot': SavedSlot,
      'Shadow header': Shadow,
      'Map header': MapHeader,
      'Stripe entry': new TierGeometry('tiered', 3, 0, 4096).entry,
    };
    const layouts = Object.entries(declared).map(([title, structure]) => [title, layoutOf(structure)]);
    expect(layoutsOnPage()).to.deep.equal(Object.fromEntries(layouts));
  });

  it('describes the newest format', () => {
    expect(PAGE).to.contain(`The newest format is ${NEWEST_FORMAT}.`);
  });

  it('lists the ext4 features that are required and those that are accepted', () => {
    const plain = {
      logBlockSize: 2,
      inodeBytes: 256,
      descriptorBytes: 64,
      journalInode: 8,
      hashVersion: HASH_HALF_MD4,
    };
    const withRow = (title, superblock) => {
      const [row] = new RegExp(`^\\| ${title} \\|.*`, 'm').exec(PAGE);
      for (const [, feature] of row.matchAll(/`(\w+)`/g)) setFeature(superblock, feature);
      return superblock;
    };
    const made = { ...plain };
    setDefaultFeatures(made);
    const required = withRow('required', { ...plain });
    expect(unsupportedBecause(required)).to.equal(undefined);
    expect(withRow('usual', { ...required })).to.deep.equal(made);

    const accepted = { ...plain };
    for (const word of ['compat', 'incompat', 'roCompat']) {
      for (let bit = 1; bit < 2 ** 32; bit *= 2) {
        if (!unsupportedBecause({ ...made, [word]: made[word] | bit })) accepted[word] |= bit;
      }
    }
    expect(withRow('accepted', { ...made })).to.deep.equal(accepted);
  });
});
