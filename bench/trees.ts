/** The files that workloads start from. */
import fs from 'node:fs';
import path from 'node:path';
import { KIB, range } from '../src/base/blocks.js';
import { Random } from '../src/sim/random.js';
import { run } from './shell.js';

/** What a volume holds before the measured mount. Volumes with contents of the same name are made once, and copied. */
export interface Contents {
  name: string;
  fill(folder: string, scratch: string): Promise<unknown>;
}

/** About what a file of a tree takes on a volume. */
export const TREE_FILE_BYTES = 15 * KIB;
export const PHOTO_BYTES = 1_600_000;

/** Fifty files to a folder, and ten folders to the next. */
export function treePaths(fileCount: number): string[] {
  return range(fileCount).map((index) => `tree/d${Math.floor(index / 500)}/e${Math.floor(index / 50)}/f${index}`);
}

/** Files of 1 to 24 KiB. */
export function sourceTree(fileCount: number): Contents {
  return {
    name: `tree-${fileCount}`,
    async fill(folder) {
      const random = new Random('tree');
      for (const file of treePaths(fileCount)) {
        fs.mkdirSync(path.dirname(`${folder}/${file}`), { recursive: true });
        fs.writeFileSync(`${folder}/${file}`, random.bytes(KIB + random.below(23 * KIB)));
      }
    },
  };
}

/** Files of 0.2 to 3 MB in one folder, written in the order of their names. */
export function photos(count: number): Contents {
  return {
    name: `photos-${count}`,
    async fill(folder) {
      const random = new Random('photos');
      fs.mkdirSync(`${folder}/tree`);
      for (const index of range(count)) {
        const name = `IMG_${String(index).padStart(4, '0')}.jpg`;
        fs.writeFileSync(`${folder}/tree/${name}`, random.bytes(200_000 + random.below(2_800_000)));
      }
    },
  };
}

export function oneFile(sizeBytes: number): Contents {
  return {
    name: `file-${sizeBytes}`,
    async fill(folder) {
      const random = new Random('file');
      const pieceBytes = Math.min(sizeBytes, 1024 * KIB);
      const fd = fs.openSync(`${folder}/file`, 'w');
      for (const _ of range(sizeBytes / pieceBytes)) fs.writeFileSync(fd, random.bytes(pieceBytes));
      fs.closeSync(fd);
    },
  };
}

/** Packs the folder `tree` of the contents, once, and returns the archive's path. */
export async function archiveOf(contents: Contents, scratch: string): Promise<string> {
  const file = path.join(scratch, `${contents.name}.tar`);
  if (fs.existsSync(file)) return file;
  const source = fs.mkdtempSync(`${file}-`);
  await contents.fill(source, scratch);
  await run('tar', ['-cf', file, '--sort=name', '-C', source, 'tree']);
  fs.rmSync(source, { recursive: true });
  return file;
}
