import { BLOCK_BYTES, BLOCKS_PER_MIB, blocksFor, MIB } from '../base/blocks.js';
import { Refusal } from '../base/errors.js';
import { oneOf, parseSize } from '../base/text.js';

/** What one CCE writes: `count` writes of `blocksEach` blocks, at scattered places. */
export interface Workload {
  count: number;
  blocksEach: number;
}

const MAX_WORKLOAD_WRITES = 65536;
const MAX_WORKLOAD_BLOCKS = 1024 * BLOCKS_PER_MIB;

/** Writes and total megabytes for nine drives, from Table IV of the CCE paper. */
const PROFILES = {
  'hitachi-8': [1, 2.38],
  'hitachi-32': [1, 11],
  'samsung-8': [128, 49],
  'samsung-16': [512, 128],
  'wd-16': [1792, 19],
  'wd-64': [256, 1],
  'seagate-8': [256, 31],
  'seagate-16': [128, 17],
  'seagate-32': [128, 37],
} as const;

export const PROFILE_NAMES = Object.keys(PROFILES) as (keyof typeof PROFILES)[];

export function profileWorkload(name: string): Workload {
  const [count, totalMib] = PROFILES[oneOf('the flush profile', name.trim().toLowerCase(), PROFILE_NAMES)];
  return { count, blocksEach: blocksFor((totalMib * MIB) / count) };
}

export function isSensible({ count, blocksEach }: Workload): boolean {
  return count >= 1 && blocksEach >= 1 && count <= MAX_WORKLOAD_WRITES && count * blocksEach <= MAX_WORKLOAD_BLOCKS;
}

export function parseWorkload(typed: string): Workload {
  const match = /^(\d+)\s*[x×*]\s*(.+)$/i.exec(typed.normalize('NFKC').trim());
  if (!match) throw new Refusal(`'${typed}' is not a flush workload; write it as COUNTxSIZE, like 1x2560K or 128x136K`);
  const workload = { count: Number(match[1]), blocksEach: blocksFor(parseSize(match[2])) };
  if (!isSensible(workload)) {
    throw new Refusal(`the flush workload '${typed}' must have 1 to ${MAX_WORKLOAD_WRITES} writes and at most 1 GiB`);
  }
  return workload;
}

export function formatWorkload({ count, blocksEach }: Workload): string {
  return `${count}x${(blocksEach * BLOCK_BYTES) / 1024}K`;
}

/**
 * Rewriting a block that the drive still caches evicts nothing, so the zone holds two workloads which alternate.
 * A spare block after each write keeps neighbours from merging.
 */
export function zoneBlocksFor({ count, blocksEach }: Workload): number {
  return 2 * count * (blocksEach + 1);
}
