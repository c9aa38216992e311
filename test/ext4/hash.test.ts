import fs from 'node:fs';
import { expect } from 'chai';
import { range } from '../../src/base/blocks.js';
import { hashName } from '../../src/ext4/hash.js';
import { Random } from '../../src/sim/random.js';
import { formatUuid } from '../../src/volume/label.js';
import { useSandbox } from '../support/sandbox.js';
import { failureOf, seeded } from '../support/seed.js';
import { checkImage, debugfs, withImage } from './e2fsprogs.js';

/** Every byte but those that end a name or a debugfs command. */
const NAME_BYTES = range(256).filter((byte) => !'\0\n\r"/'.includes(String.fromCharCode(byte)));

function randomName(random, length) {
  return Buffer.from(range(length).map(() => random.pick(NAME_BYTES)));
}

describe('the directory hash', () => {
  const box = useSandbox('debugfs', 'e2fsck', 'mke2fs');

  function hashesByDebugfs(version, seedBytes, names) {
    const command = (name) => `dx_hash -h ${version} -s ${formatUuid(seedBytes)} -- "${name.toString('latin1')}"`;
    return [...debugfs(box, names.map(command)).matchAll(/ is (\w+) \(minor (\w+)\)$/gm)].map(([, major, minor]) => ({
      major: Number(major),
      minor: Number(minor),
    }));
  }

  for (const [version, unsigned, flag] of [
    [1, false, 1],
    [4, true, 2],
  ]) {
    const kind = unsigned ? 'unsigned' : 'signed';

    it(
      `is that of debugfs for ${kind} half-MD4, at every length of name, with and without a seed`,
      seeded((seed) => {
        const random = new Random(seed);
        const names = range(255).flatMap((index) => [randomName(random, index + 1), Buffer.alloc(index + 1, 0xff)]);
        for (const seedBytes of [random.bytes(16), Buffer.alloc(16), Buffer.alloc(16).fill(0x80, 15)]) {
          const key = { seed: range(4).map((word) => seedBytes.readUInt32LE(4 * word)), unsigned };
          const expected = hashesByDebugfs(version, seedBytes, names);
          expect(names.map((name) => hashName(key, name))).to.deep.equal(expected);
          expect(names.map((name) => hashName({ ...key, unsigned: !unsigned }, name))).not.to.deep.equal(expected);
        }
      }),
    );

    it(`finds and adds names in an index that e2fsck built with ${kind} bytes`, async () => {
      const names = range(120).map((index) => `${'é'.repeat(index)}-${index}`);
      const [before, after] = [0, 1].map((half) => names.filter((_, index) => index % 2 === half));
      const pathOf = (name) => `/folder/${Buffer.from(name).toString('latin1')}`;
      fs.mkdirSync(box.path('tree/folder'), { recursive: true });
      for (const name of before) fs.writeFileSync(box.path('tree/folder', name), '');
      box.sh('mke2fs -q -t ext4 -b 4096 -I 256 -d tree plain.img 16M');
      debugfs(box, [`ssv flags ${flag}`], '-w plain.img');
      box.sh('e2fsck -fyD plain.img || [ $? = 1 ]');
      expect(debugfs(box, ['htree /folder'], 'plain.img')).to.contain('Root node dump');

      await withImage(box.path('plain.img'), async (paths) => {
        for (const name of after) await paths.create(pathOf(name));
        for (const name of names) expect(await paths.stat(pathOf(name)), name).to.be.an('object');
      });
      checkImage(box, 'plain.img');
    });
  }

  it('is refused by name when it is not half-MD4', async () => {
    box.sh('mke2fs -q -t ext4 -b 4096 -I 256 plain.img 16M');
    for (const version of ['legacy', 'tea']) {
      debugfs(box, [`ssv def_hash_version ${version}`], '-w plain.img');
      const error = await failureOf(withImage(box.path('plain.img'), async () => {}));
      expect(error.message).to.contain('its directory hash is not half_md4');
    }
  });
});
