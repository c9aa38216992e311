/** Ages a volume by churn, so that its free space lies in scattered holes of all sizes. */
import fs from 'node:fs';
import { KIB, MIB, range } from '../src/base/blocks.js';
import { Random } from '../src/sim/random.js';
import { syncFile } from './shell.js';

const FOLDERS = 100;
const ROUNDS = 4;
const PEAK_SHARE = 0.85;
const TROUGH_SHARE = 0.6;
const FINAL_SHARE = 0.8;
const MAX_FILE_BYTES = MIB;

/** The bytes to add before `share` of the space is in use. Negative when more is. */
function bytesShortOf(share: number, folder: string): number {
  const { blocks, bfree, bsize } = fs.statfsSync(folder);
  return (share * blocks - (blocks - bfree)) * bsize;
}

/** Sizes run from 2 KiB to 1 MiB, with as many files in each octave. */
function addFiles(folder: string, bytes: number, random: Random): void {
  const noise = random.bytes(MAX_FILE_BYTES);
  for (let left = bytes; left > 0; ) {
    const sizeBytes = Math.floor(MAX_FILE_BYTES / 2 ** (9 * random.fraction()));
    fs.writeFileSync(`${folder}/old/${random.below(FOLDERS)}/${random.below(2 ** 32)}`, noise.subarray(0, sizeBytes));
    left -= sizeBytes + 2 * KIB;
  }
  syncFile(folder);
}

function removeFiles(folder: string, bytes: number, random: Random): void {
  const folders = range(FOLDERS).map((index) => `${folder}/old/${index}`);
  const files = folders.flatMap((parent) => fs.readdirSync(parent).map((name) => `${parent}/${name}`));
  let left = bytes;
  for (const file of random.shuffled(files.sort())) {
    if (left <= 0) break;
    left -= fs.statSync(file).blocks * 512;
    fs.unlinkSync(file);
  }
  syncFile(folder);
}

/** Fills the volume to 85%, and then three times removes files at random down to 60% and fills it again. */
export function churn(folder: string): void {
  const random = new Random('churn');
  for (const index of range(FOLDERS)) fs.mkdirSync(`${folder}/old/${index}`, { recursive: true });
  for (const round of range(ROUNDS)) {
    if (round > 0) removeFiles(folder, -bytesShortOf(TROUGH_SHARE, folder), random);
    addFiles(folder, bytesShortOf(PEAK_SHARE, folder), random);
  }
}

/** Removes old files at random, so that the volume is 80% full once it has taken so much more. */
export function makeRoom(folder: string, bytes: number): void {
  removeFiles(folder, bytes - bytesShortOf(FINAL_SHARE, folder), new Random('room'));
}
