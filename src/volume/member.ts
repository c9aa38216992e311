/** One member of an open volume: its drive, under a write queue and perhaps a CCE. */
import { BLOCKS_PER_MIB, clamp, sum } from '../base/blocks.js';
import type { Environment } from '../base/environment.js';
import { Cce } from '../cce/cce.js';
import type { BlockDevice } from '../device/block-device.js';
import { Overlay } from '../device/overlay.js';
import { WriteQueue } from '../device/write-queue.js';
import { Bay } from './bay.js';
import { flushzoneOf, memberCountOf, type OwnFields, type SharedFields } from './label.js';

export interface MemberOptions {
  environment: Environment;
  readOnly?: boolean;
  /** Take a CCE for every flush, on each member that has a flush workload. */
  usesCce: boolean;
  /** Fail at the first member that does, however many the volume could do without. */
  dropsNone?: boolean;
  report?: (message: string) => void;
}

export interface Member {
  name: string;
  own: OwnFields;
  /** Its `sync()` is as real as the options make it. */
  device: BlockDevice;
  queue?: WriteQueue;
  cce?: Cce;
  /** On a writable volume of several members. */
  bay?: Bay;
}

export function stackMember(
  { name, device: drive }: { name: string; device: BlockDevice },
  { member: number, memberBlocks, workload }: OwnFields,
  shared: SharedFields,
  { readOnly, usesCce, environment }: MemberOptions,
): Member {
  const own = { member: number, memberBlocks, workload };
  if (readOnly) return { name, own, device: new Overlay(drive) };
  const ringBlocks = clamp(
    Math.min(drive.blockCount >>> 6, (16 * BLOCKS_PER_MIB) / shared.driveCount),
    64,
    8 * BLOCKS_PER_MIB,
  );
  const bay = memberCountOf(shared) > 1 ? new Bay(drive) : undefined;
  const queue = new WriteQueue(bay ?? drive, Math.floor(ringBlocks));
  const cce =
    usesCce && workload.count > 0 ? new Cce(queue, flushzoneOf(shared, number), workload, environment) : undefined;
  return { name, own, device: cce ?? queue, queue, cce, bay };
}

export function statsOf(members: Member[]) {
  const ofQueues = (key: keyof WriteQueue['stats']): number => sum(members.map(({ queue }) => queue?.stats[key] ?? 0));
  const ofCces = (key: keyof Cce['stats']): number => sum(members.map(({ cce }) => cce?.stats[key] ?? 0));
  return {
    drives: {
      readBytes: ofQueues('readBytes'),
      writtenBytes: ofQueues('writtenBytes'),
      flushes: ofQueues('flushes'),
    },
    cce: {
      count: ofCces('count'),
      totalMs: ofCces('totalMs'),
      flushzoneBlocks: ofCces('flushzoneBlocks'),
      creditedBlocks: ofCces('creditedBlocks'),
    },
  };
}
