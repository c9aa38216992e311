/** Random calls on a volume whose last free blocks lie apart, against a model that believes what each call reported. */
import { expect } from 'chai';
import fc from 'fast-check';
import { BLOCK_BYTES, range } from '../../src/base/blocks.js';
import { Damage, Errno } from '../../src/base/errors.js';
import { itHolds } from '../support/controls.js';
import { Paths, Rig } from '../support/rig.js';
import { SEED } from '../support/seed.js';

const FREE_BLOCKS = 500;
const NAMES = ['/a', '/b', '/c', '/d'];

let prepared;
/** Every free block is an extent of its own, so files need many index blocks. */
function nearlyFull() {
  prepared ??= Rig.format().then(async (rig) => {
    await rig.with(async (paths) => {
      const ino = await paths.put('/ballast', Buffer.alloc(2 ** 24, 1));
      for (const index of range(FREE_BLOCKS)) {
        const hole = { offsetBytes: 2 * index * BLOCK_BYTES, lengthBytes: BLOCK_BYTES };
        await paths.fs.changeSpace(ino, { action: 'punch', keepSize: true, ...hole });
      }
    });
    return rig;
  });
  return prepared.then((rig) => rig.reboot());
}

const bytes = fc.oneof(
  fc.nat(9000),
  fc.nat(300).map((blocks) => blocks * BLOCK_BYTES),
  fc.nat(1_500_000),
);
const CALL = fc.record({
  kind: fc.constantFrom(
    ...['write', 'write', 'write', 'append', 'append', 'append', 'truncate', 'allocate', 'punch'],
    ...['remove', 'rename', 'fsync', 'mkdir', 'xattr', 'pause'],
  ),
  path: fc.constantFrom(...NAMES),
  to: fc.constantFrom(...NAMES),
  offsetBytes: bytes,
  lengthBytes: bytes.map((length) => length + 1),
});
const SETTINGS = fc.record({ journalsData: fc.boolean(), heldBlocks: fc.constantFrom(undefined, undefined, 90) });

const resized = (data, sizeBytes) => Buffer.concat([data], sizeBytes);

/** Changes the model only by what the call says that it did. */
async function perform(paths, rig, files, { kind, path, to, offsetBytes, lengthBytes }, stamp) {
  if (!files.has(path)) await paths.create(path).then(() => files.set(path, Buffer.alloc(0)));
  const ino = await paths.ino(path);
  const old = files.get(path);
  const space = { action: kind, offsetBytes, lengthBytes, keepSize: true };
  if (kind === 'write' || kind === 'append') {
    const atBytes = kind === 'append' ? old.length : offsetBytes;
    const data = Buffer.alloc(lengthBytes, `<${stamp}>`);
    const acceptedBytes = await paths.fs.write(ino, atBytes, data);
    files.set(path, resized(old, Math.max(old.length, atBytes + acceptedBytes)));
    data.copy(files.get(path), atBytes, 0, acceptedBytes);
    if (acceptedBytes < lengthBytes) throw new Errno('ENOSPC');
  } else if (kind === 'truncate')
    await paths.truncate(path, offsetBytes).then(() => files.set(path, resized(old, offsetBytes)));
  else if (kind === 'allocate') await paths.fs.changeSpace(ino, space);
  else if (kind === 'punch') {
    await paths.fs.changeSpace(ino, space);
    old.subarray(offsetBytes, offsetBytes + lengthBytes).fill(0);
  } else if (kind === 'remove') await paths.remove(path).then(() => files.delete(path));
  else if (kind === 'rename') {
    await paths.rename(path, to);
    files.delete(path);
    files.set(to, old);
  } else if (kind === 'mkdir') await paths.mkdir(`/folder${stamp}`);
  else if (kind === 'xattr') await paths.fs.setXattr(ino, Buffer.from('user.big'), Buffer.alloc(2000, stamp));
  else if (kind === 'pause') await rig.sleep(6000);
  else
    await paths.fs
      .sync(ino)
      .catch((error) => Promise.reject(error instanceof Errno ? new Error(`fsync: ${error.code}`) : error));
}

async function expectFiles(paths, files, when) {
  for (const [path, data] of files) expect((await paths.read(path)).equals(data), `${path} ${when}`).to.equal(true);
}

describe('a volume that is nearly full', () => {
  it('shows after a remount what each call reported', async () => {
    let refusals = 0;
    const property = fc.asyncProperty(
      fc.array(CALL, { minLength: 30, maxLength: 50 }),
      SETTINGS,
      async (calls, settings) => {
        const rig = await nearlyFull();
        const files = new Map();
        await rig.with(async (paths) => {
          for (const [stamp, call] of calls.entries()) {
            await perform(paths, rig, files, call, stamp).catch((error) => {
              if (!(error instanceof Errno && error.code === 'ENOSPC')) throw error;
              refusals++;
            });
            if (files.has(call.path))
              expect((await paths.stat(call.path)).sizeBytes).to.equal(files.get(call.path).length);
          }
          await expectFiles(paths, files, 'before the unmount');
        }, settings);
        await rig.with((paths) => expectFiles(paths, files, 'after a remount'));
        expect((await rig.fsck()).code).to.equal(0);
      },
    );
    await fc.assert(property, { seed: SEED, numRuns: Number(process.env.ROUNDS ?? 25) });
    expect(refusals, 'calls that met a full volume').to.be.above(25);
  });

  itHolds('takes as many blocks as it calls available, from many files at once, and stores them all', async () => {
    const rig = await nearlyFull();
    return rig.run(async () => {
      const session = await rig.mount();
      const paths = new Paths(session.fs);
      const inos = await Promise.all(range(60).map((index) => paths.create(`/${index}`)));
      const { availableBlocks } = await paths.fs.usage();
      let acceptedBlocks = 0;
      for (const index of range(2 * FREE_BLOCKS)) {
        const write = paths.fs.write(inos[index % 60], 2 * index * BLOCK_BYTES, Buffer.alloc(BLOCK_BYTES, 2));
        acceptedBlocks += await write.then(
          () => 1,
          (error) => (error.code === 'ENOSPC' ? 0 : Promise.reject(error)),
        );
      }
      const failure = await paths.fs.sync().then(
        () => undefined,
        (error) => (error instanceof Damage ? error : Promise.reject(error)),
      );
      await session.abandon();
      if (failure) return `accepted data was not stored: ${failure.message}`;
      // Each file has taken one index block.
      expect(acceptedBlocks).to.be.within(availableBlocks - 60, availableBlocks);
      return [];
    });
  }, [{ without: 'promised-space', harm: /^accepted data was not stored: fewer blocks are free/ }]);
});
