/** `SEEK_DATA` and `SEEK_HOLE`. Unwritten space is a hole, and a held block is data. The caller holds the file's lock. */
import { BLOCK_BYTES, blocksFor } from '../base/blocks.js';
import { Errno } from '../base/errors.js';
import { endOf } from '../ext4/extent.js';
import { blockOf, type FileData } from './file-data.js';

export async function seek(file: FileData, offsetBytes: number, what: 'data' | 'hole'): Promise<number> {
  const sizeBytes = await file.size();
  if (offsetBytes < 0 || offsetBytes >= sizeBytes) throw new Errno('ENXIO');
  const find = what === 'data' ? nextData : nextHole;
  const logical = await find(file, blockOf(offsetBytes), blocksFor(sizeBytes));
  const foundBytes = Math.max(offsetBytes, logical * BLOCK_BYTES);
  if (what === 'data' && foundBytes >= sizeBytes) throw new Errno('ENXIO');
  return Math.min(foundBytes, sizeBytes);
}

async function nextData(file: FileData, from: number, end: number): Promise<number> {
  if (file.held?.blocks.has(from)) return from;
  let firstHeld = end;
  for (const logical of file.held?.blocks.keys() ?? []) if (logical > from) firstHeld = Math.min(firstHeld, logical);
  for (let logical = from; logical < firstHeld; ) {
    const next = await file.run((_, tree) => tree.from(logical));
    if (!next) break;
    if (!next.unwritten) return Math.min(firstHeld, Math.max(logical, next.logical));
    logical = endOf(next);
  }
  return firstHeld;
}

async function nextHole(file: FileData, from: number, end: number): Promise<number> {
  const { held } = file;
  for (let logical = from; ; ) {
    while (held?.blocks.has(logical)) logical++;
    if (logical >= end) return end;
    const extent = await file.run((_, tree) => tree.at(logical, end - logical));
    if (!extent || extent.unwritten) return logical;
    logical = endOf(extent);
  }
}
