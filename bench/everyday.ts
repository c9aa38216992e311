/** What people do with a hard disk on an ordinary day. Most of it is a line of shell. */
import fs from 'node:fs';
import { KIB, MIB, range } from '../src/base/blocks.js';
import { Random } from '../src/sim/random.js';
import { run, shell } from './shell.js';
import { archiveOf, type Contents, oneFile, PHOTO_BYTES, photos, sourceTree, TREE_FILE_BYTES } from './trees.js';
import { varmail, type Workload } from './workloads.js';

function inTree(fileCount: number, script: string): Workload {
  return {
    contents: sourceTree(fileCount),
    footprintBytes: fileCount * TREE_FILE_BYTES,
    start: async () => (folder) => shell(script, folder),
  };
}

function unpacking(contents: Contents, footprintBytes: number): Workload {
  return {
    footprintBytes,
    async start(scratch) {
      const archive = await archiveOf(contents, scratch);
      return (folder) => run('tar', ['-xf', archive], { cwd: folder });
    },
  };
}

// Given /dev/null as its archive, tar would not read the files.
export const tarTree = (fileCount: number): Workload => inTree(fileCount, 'tar -cf - tree | cat >/dev/null');
export const findBySize = (fileCount: number): Workload => inTree(fileCount, 'find tree -size +20k >/dev/null');
export const removeTree = (fileCount: number): Workload => inTree(fileCount, 'rm -r tree');
export const unpackTree = (fileCount: number): Workload =>
  unpacking(sourceTree(fileCount), fileCount * TREE_FILE_BYTES);
export const writePhotos = (count: number): Workload => unpacking(photos(count), count * PHOTO_BYTES);

export function readPhotos(count: number): Workload {
  return {
    contents: photos(count),
    footprintBytes: count * PHOTO_BYTES,
    start: async () => (folder) => shell('cat tree/* >/dev/null', folder),
  };
}

export function sqliteCommits(count: number): Workload {
  const inserts = range(count).map(() => 'insert into notes values (randomblob(500));');
  const script = ['create table notes (body);', ...inserts].join('');
  return { start: async () => (folder) => run('sqlite3', ['notes.db', script], { cwd: folder }) };
}

function atRandomBlocks(sizeMib: number, count: number, visit: (fd: number, offset: number) => void): Workload {
  return {
    contents: oneFile(sizeMib * MIB),
    footprintBytes: sizeMib * MIB,
    start: async () => async (folder) => {
      const random = new Random('blocks');
      const fd = fs.openSync(`${folder}/file`, 'r+');
      for (const _ of range(count)) visit(fd, random.below(sizeMib * 256) * 4 * KIB);
      fs.closeSync(fd);
    },
  };
}

export function randomReads(sizeMib: number, count: number): Workload {
  const block = Buffer.alloc(4 * KIB);
  return atRandomBlocks(sizeMib, count, (fd, offset) => fs.readSync(fd, block, 0, block.length, offset));
}

/** Every tenth is followed by an fsync. */
export function randomOverwrites(sizeMib: number, count: number): Workload {
  const block = Buffer.alloc(4 * KIB, 1);
  let written = 0;
  return atRandomBlocks(sizeMib, count, (fd, offset) => {
    fs.writeSync(fd, block, 0, block.length, offset);
    written++;
    if (written % 10 === 0) fs.fsyncSync(fd);
  });
}

export function fsyncsBesideCopy(fsyncs: number, sizeMib: number): Workload {
  const mail = varmail(1, fsyncs);
  return {
    contents: mail.contents,
    async start(scratch) {
      const deliver = await mail.start(scratch);
      return async (folder) => {
        await Promise.all([deliver(folder), shell(`dd if=/dev/zero of=copy bs=1M count=${sizeMib}`, folder)]);
      };
    },
  };
}
