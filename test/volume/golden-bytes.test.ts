/** Format 1, written out by hand. Volumes exist with these bytes, so a failure here is never mended in this file. */
import { xxh32 } from '@node-rs/xxhash';
import { expect } from 'chai';
import { blockAt, newBlocks, range } from '../../src/base/blocks.js';
import { Refusal } from '../../src/base/errors.js';
import { encodeAnchor, readAnchor } from '../../src/dcd/anchor.js';
import { logGeometry } from '../../src/dcd/format.js';
import { Head } from '../../src/dcd/head.js';
import { Log } from '../../src/dcd/log.js';
import { LogMap } from '../../src/dcd/log-map.js';
import { Copies, CopyState } from '../../src/odsc/copies.js';
import { areaShape, SavedMap } from '../../src/odsc/saved-map.js';
import { StripeState, TierGeometry } from '../../src/tiers/format.js';
import { PageStore } from '../../src/tiers/page-store.js';
import { StripeIo } from '../../src/tiers/stripe-io.js';
import { StripeMap } from '../../src/tiers/stripe-map.js';
import { readLabel } from '../../src/volume/find-label.js';
import { blankLabel, encodeLabel, seedOf } from '../../src/volume/label.js';
import { failureOf } from '../support/seed.js';

/** CRC-32C from its definition, so that the product's own is not the judge of itself. */
function crc(data, seed = 0) {
  let register = ~seed;
  for (const byte of data) {
    register ^= byte;
    for (let bit = 0; bit < 8; bit++) register = (register >>> 1) ^ (register & 1 ? 0x82f63b78 : 0);
  }
  return ~register >>> 0;
}

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const ascii = (text) => Buffer.from(text).toString('hex');
const word = (value) => value.toString(16).padStart(8, '0').match(/../g).reverse().join('');

/** Zeros, but for the hex at each offset. With a seed, the last four bytes are the seal. */
function golden(pieces, seed = undefined, sizeBytes = 4096) {
  const data = Buffer.alloc(sizeBytes);
  for (const [offset, text] of Object.entries(pieces)) data.set(hex(text), Number(offset));
  if (seed !== undefined) data.writeUInt32LE(crc(data.subarray(0, -4), seed), sizeBytes - 4);
  return data;
}

function expectBytes(found, ...expected) {
  const lines = (data) => data.toString('hex').match(/.{32}/g);
  expect(lines(found)).to.deep.equal(lines(Buffer.concat(expected)));
}

function deviceOf(blockCount, ...contents) {
  const data = newBlocks(blockCount);
  data.set(Buffer.concat(contents));
  return {
    data,
    blockCount,
    read: async (block, into) => void data.copy(into, 0, block * 4096),
    write: async (block, from) => data.set(from, block * 4096),
    sync: async () => {},
  };
}

const UUID = '00112233 44554677 8899aabb ccddeeff';
const SEED = crc(hex(UUID));
const FAR_BLOCK = 0x0504_0302_01;

describe('the bytes of format 1', () => {
  describe('the label', () => {
    const LABEL = {
      ...blankLabel(),
      uuid: hex(UUID),
      generation: 0x01_0000_0002,
      session: 0x03_0000_0004,
      isRaw: false,
      hasOtherExt4: false,
      raid: 2,
      driveCount: 3,
      hasLogDevice: true,
      isInUse: true,
      needsCheck: false,
      outOfDate: 4,
      rebuilding: 1,
      rebuiltStripes: 0x0506,
      odsc: { start: 0x100, count: 0x200 },
      flushzone: { start: 0x300, count: 0x600 },
      log: { start: 0x500, count: 0x400 },
      data: { start: 0x900, count: 0x1_0000_0000 },
      map: { start: 0x1_0000_0900, count: 0x100_0000 },
      logDeviceFlushzone: { start: 0x101, count: 0x3ff },
      name: 'späre',
      hostName: 'host',
      machineId: '0123456789abcdef',
      memberIds: [0xa1a2a3a4, 0xb1b2b3b4, 0xc1c2c3c4, 0xd1d2d3d4, ...range(12).fill(0), 0xe1e2e3e4, 0],
      member: 2,
      memberBlocks: 0x1_0100_0901,
      workload: { count: 5, blocksEach: 0x22 },
    };
    const PIECES = {
      0: `${ascii('dcdfsvol')} 01000000`,
      16: UUID,
      32: '02000000 01000000 04000000 03000000',
      48: '00 02 03 01 01 00 0400 01',
      64: '0605',
      72: '00010000 00000000 00020000 00000000',
      88: '00030000 00000000 00060000 00000000',
      104: '00050000 00000000 00040000 00000000',
      120: '00090000 00000000 00000000 01000000',
      136: '00090000 01000000 00000001 00000000',
      152: '01010000 00000000 ff030000 00000000',
      168: '7370c3a47265',
      232: ascii('host'),
      296: ascii('0123456789abcdef'),
      312: 'a4a3a2a1 b4b3b2b1 c4c3c2c1 d4d3d2d1',
      376: 'e4e3e2e1',
      400: '02',
      408: '01090001 01000000 05000000 22000000',
    };
    const driveWith = (pieces) => ({
      blockCount: LABEL.memberBlocks,
      read: async (_, into) => into.set(golden(pieces, 0, 512)),
    });

    it('is written and read', async () => {
      expectBytes(encodeLabel(LABEL), golden(PIECES, 0, 512), Buffer.alloc(3584));
      expect((await readLabel(driveWith(PIECES), 'drive')).label).to.deep.equal(LABEL);
      const flipped = { isRaw: true, hasLogDevice: false, isInUse: true, needsCheck: false };
      expect(encodeLabel({ ...LABEL, ...flipped }).subarray(48, 54)).to.deep.equal(hex('01 02 03 00 01 00'));
    });

    it('gives the seed of the other checksums', () => {
      expect(crc(Buffer.from('123456789')), "CRC-32C's check value").to.equal(0xe3069283);
      expect(xxh32(Buffer.alloc(0)), "XXH32's value for no input").to.equal(0x02cc5d05);
      expect(seedOf(LABEL)).to.equal(SEED);
    });

    it('is refused by name when it has a feature of format 2 that is unknown', async () => {
      const newer = { ...PIECES, 0: `${ascii('dcdfsvol')} 02000000 00000080` };
      const error = await failureOf(readLabel(driveWith(newer), 'drive'));
      expect(error).to.be.instanceOf(Refusal);
      expect(error.message).to.contain('drive has format version 2 with feature 31');
    });

    it('is refused by name when its version is newer, whatever else it holds', async () => {
      const error = await failureOf(readLabel(driveWith({ 0: `${ascii('dcdfsvol')} 09000000` }), 'drive'));
      expect(error).to.be.instanceOf(Refusal);
      expect(error.message).to.contain('drive has format version 9');
    });
  });

  describe('the DCD log', () => {
    const geometry = logGeometry(72, SEED);
    const plain = Buffer.alloc(4096, 'plain');
    const escaped = Buffer.alloc(4096, 'dcdfsrec').fill(0, 0, 8);
    const RECORD = golden(
      {
        0: ascii('dcdfsrec'),
        8: '02000000 01000000 04000000 03000000 03000000 03000000',
        32: '29000000 0300 0200',
        48: `01020304 0500 0100 ${word(xxh32(plain))}`,
        60: '00010000 0000 0300 09000000',
        72: `07000000 0000 0200 ${word(xxh32(escaped))}`,
      },
      SEED,
    );
    const BODY = golden({
      0: '05000000 02000000 06000000',
      12: `01020304 0500 0100 ${word(xxh32(plain))} 2a000000`,
      28: `07000000 0000 0200 ${word(xxh32(escaped))} 2b000000`,
    });
    const ANCHOR = golden(
      {
        0: ascii('dcdfsanc'),
        8: '08000000 07000000 02000000 01000000 05000000 03000000',
        32: `04000000 03000000 02000000 ${word(crc(BODY))} 01`,
      },
      SEED,
    );

    it('has a shape that follows from its size', () => {
      const shapes = [72, 1024, 5000, 2 ** 18].map((blocks) => logGeometry(blocks, 0));
      expect(shapes).to.deep.equal([
        { seed: 0, anchorBlocks: 2, segmentBlocks: 8, segmentCount: 8, firstSlotBlock: 4 },
        { seed: 0, anchorBlocks: 6, segmentBlocks: 64, segmentCount: 15, firstSlotBlock: 12 },
        { seed: 0, anchorBlocks: 22, segmentBlocks: 256, segmentCount: 19, firstSlotBlock: 44 },
        { seed: 0, anchorBlocks: 1089, segmentBlocks: 256, segmentCount: 1015, firstSlotBlock: 2178 },
      ]);
    });

    it('writes a record, and then an anchor that lists its blocks', async () => {
      const device = deviceOf(72);
      const head = new Head(geometry, 0x1_0000_0002, 0x3_0000_0004, [5, 2, 6], 1);
      const state = { generation: 0x7_0000_0008, closed: true, head, map: new LogMap(geometry) };
      const log = new Log(device, state, 0);
      log.append(FAR_BLOCK, plain);
      log.appendDiscard({ start: 0x100, count: 9 });
      log.append(7, Buffer.alloc(4096, 'dcdfsrec'));
      await log.sync();
      expectBytes(blockAt(device.data, 4 + 0x29, 3), RECORD, plain, escaped);
      expectBytes(encodeAnchor(state), ANCHOR, BODY);
    });

    it('reads the anchor', async () => {
      const state = await readAnchor(deviceOf(72, newBlocks(2), ANCHOR, BODY), geometry, 1, 2 ** 40);
      expect(Object.fromEntries(state.map.slotOf)).to.deep.equal({ [FAR_BLOCK]: 0x2a, 7: 0x2b });
      expectBytes(encodeAnchor(state), ANCHOR, BODY);
    });
  });

  describe("the ODSC's saved map", () => {
    const SEQUENCE = { start: 5, count: 3, savedMs: 0x0607, isPinned: true, name: 'boot' };
    const BODY = golden({
      0: `05000000 03000000 07060000 01000000 ${ascii('boot')}`,
      64: '01020304 0500 0300 a4a3a2a1',
      88: '09000000 0000 0100 00000000',
      100: '0b000000 0000 01020304 0500',
    });
    const HEADER = golden(
      {
        0: `${ascii('dcdfsods')} 02000000 01000000`,
        16: `8d000000 01000000 02000000 01000000 ${word(crc(BODY))} 34210000`,
      },
      SEED,
    );
    const LEARNED = {
      history: new Map([
        [11, 0],
        [FAR_BLOCK, 0],
      ]),
      seekMs: 8.5,
    };

    it('has a size that follows from that of the area', () => {
      expect([160, 512, 2 ** 17].map(areaShape)).to.deep.equal([
        { mapBlocks: 19, slotCount: 141, historyBlocks: 1024 },
        { mapBlocks: 22, slotCount: 490, historyBlocks: 2048 },
        { mapBlocks: 593, slotCount: 130479, historyBlocks: 131072 },
      ]);
    });

    it('is written', async () => {
      const area = deviceOf(160);
      const copies = new Copies(141);
      copies.place(SEQUENCE, [FAR_BLOCK, -1, 9]);
      copies.hash[5] = 0xa1a2a3a4;
      copies.setState(5, CopyState.Valid);
      await new SavedMap(area, SEED, 2 ** 40).save(copies, LEARNED, 0x1_0000_0002);
      expectBytes(blockAt(area.data, 0, 2), HEADER, BODY);
    });

    it('is read', async () => {
      const [copies, learned] = [new Copies(141), {}];
      await new SavedMap(deviceOf(160, HEADER, BODY), SEED, 2 ** 40).load(copies, learned, 0x1_0000_0002);
      expect(copies.sequences).to.deep.equal([SEQUENCE]);
      expect([copies.isValid(5, FAR_BLOCK), copies.hash[5], copies.slotsOf(9)]).to.deep.equal([true, 0xa1a2a3a4, [7]]);
      expect(learned).to.deep.equal(LEARNED);
    });
  });

  describe('the stripe map', () => {
    const geometry = new TierGeometry('tiered', 3, 1000, 16 * 300);
    const page = (number, pieces) => golden(pieces, crc(hex(word(number)), SEED));
    const PAGES = new Map([
      [501, page(501, { 0: '01 00 0201 0403 0000 04000000 01000000 01000000 01000000 06000000 05000000' })],
      [502, page(502, { 0: '05' })],
      [503, page(503, { 6: '2000', 14: '0200', 516: '2000 2000' })],
      [
        505,
        page(505, {
          0: '01 01 00 00 0201 0303 02010000 03010000 00000000 01000080 a4a3a2a1',
          148: 'b4b3b2b1',
          152: '02 00 01 00 0000 0000 03000000 00000000 00000000 ffffffff',
          304: '03 00 00 05 0000 0000 07000000 00000000 01100000 0f000000 01000000 02000000',
        }),
      ],
    ]);
    const mirrored = { isOpen: true, openedInEra: 0x102, writtenInAge: 0x303, physical: 0x102, mirror: 0x103 };
    const packed = { offsetBlocks: 5, physical: 7, compressedBytes: 0x1001, hashes: [1, 2] };
    const hashes = [0xa1a2a3a4, ...range(30).fill(0), 0xb1b2b3b4];
    const ENTRIES = [
      [26, { state: StripeState.Raid1, ...mirrored, present: hex('01000080'), hashes }],
      [27, { state: StripeState.Raid5, isIncompressible: true, physical: 3, present: hex('ffffffff') }],
      [28, { state: StripeState.Compressed, ...packed, present: hex('0f000000') }],
    ].map(([stripe, values]) => [stripe, geometry.newEntry(values)]);
    const shadowEntries = [...PAGES].map(([number, data]) => word(number) + data.toString('hex', 4092));
    const SHADOW = golden({ 0: `04000000 ${shadowEntries.join('')}` }, SEED);

    async function openMap(...shadow) {
      const device = deviceOf(geometry.mapBlocks);
      await PageStore.format(device, geometry, SEED);
      device.data.set(Buffer.concat(shadow));
      return { device, map: new StripeMap(await PageStore.open(device, geometry, SEED), geometry, device) };
    }

    it('has a shape that follows from the drives', () => {
      const shapeOf = ({ logicalStripes, firstUsagePage, firstEntryPage, mapBlocks }) =>
        [logicalStripes, firstUsagePage, firstEntryPage, mapBlocks].join(' ');
      const others = [new TierGeometry('raid1', 2, 0, 2 ** 16), new TierGeometry('tiered', 5, 0, 2 ** 28)];
      expect([geometry, ...others].map(shapeOf)).to.deep.equal([
        '255 503 504 514',
        '4032 503 506 592',
        '14679616 535 8736 1057280',
      ]);
    });

    it('is written to the shadow and in place', async () => {
      const { device, map } = await openMap();
      await map.changeHeader({ isInUse: true, era: 0x102, age: 0x304, agedAtSec: 0x5_0000_0006 });
      await map.put(...ENTRIES);
      await map.commit();
      expectBytes(blockAt(device.data, 0, 5), SHADOW, ...PAGES.values());
      for (const [number, data] of PAGES) expectBytes(blockAt(device.data, number), data);
    });

    it('is read from the shadow', async () => {
      const { map } = await openMap(SHADOW, ...PAGES.values());
      const found = [];
      for await (const entry of map.entries()) found.push(entry);
      expect(found).to.deep.equal(ENTRIES);
    });

    it('puts units left-symmetrically', () => {
      const unitsOf = (physical) =>
        [0, 17].map((index) => Object.values(geometry.addressOf(physical, index)).join('@'));
      expect(range(4).map((physical) => [...unitsOf(physical), geometry.parityDrive(physical)])).to.deep.equal([
        ['0@1000', '1@1001', 2],
        ['2@1016', '0@1017', 1],
        ['1@1032', '2@1033', 0],
        ['0@1048', '1@1049', 2],
      ]);
    });

    it('holds a compressed stripe as its length and one LZ4 block', async () => {
      // One literal, a match of 131,066 bytes at distance 1, and five more literals.
      const packing = `00000200 1f 61 0100 ${'ff'.repeat(513)} e8 50 ${ascii('bcdef')}`;
      const stored = golden({ 0: packing });
      const io = new StripeIo({ read: async (_, into) => stored.copy(into) > 0 }, geometry);
      const values = { compressedBytes: hex(packing).length, present: hex('ffffffff'), hashes: [xxh32(stored)] };
      const stripe = await io.readWhole(geometry.newEntry({ state: StripeState.Compressed, ...values }));
      expect(stripe.data.toString('latin1')).to.equal(`${'a'.repeat(131_067)}bcdef`);
    });
  });
});
