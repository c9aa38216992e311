/**
 * An anchor is a snapshot of the log's map and head. Recovery starts from it, so it never looks at a freed segment
 * or a superseded copy, and segments can be freed in any order. It is kept twice.
 */
import { BLOCK_BYTES, blockAt, blocksFor, blocksIn, newBlocks, range } from '../base/blocks.js';
import { crc32c, isSealed, seal } from '../base/crc.js';
import { invariant } from '../base/errors.js';
import type { Accept, BlockDevice } from '../device/block-device.js';
import { type ConfirmLoss, readOrConfirmLoss } from '../device/salvage.js';
import {
  ANCHOR_MAGIC,
  AnchorEntry,
  AnchorHeader,
  EntryKind,
  type LogGeometry,
  lostEntryRoom,
  startsWithMagic,
} from './format.js';
import { Head } from './head.js';
import { LogMap, SlotState } from './log-map.js';

export interface LogState {
  generation: number;
  /** No record follows this anchor. */
  closed: boolean;
  head: Head;
  map: LogMap;
}

export function emptyLog(geometry: LogGeometry): LogState {
  const head = new Head(geometry, 1, 1, range(geometry.segmentCount), 0);
  return { generation: 1, closed: true, head, map: new LogMap(geometry) };
}

function bodyBlocks(planCount: number, entryCount: number): number {
  return Math.max(1, blocksFor(4 * planCount + AnchorEntry.sizeBytes * entryCount));
}

/** `freed` are segments that join the plan once this anchor is durable. */
export function encodeAnchor({ generation, closed, head, map }: LogState, freed: readonly number[] = []): Buffer {
  const plan = [...head.plan, ...freed];
  const entryCount = map.pendingBlocks + map.lost.size;
  const data = newBlocks(1 + bodyBlocks(plan.length, entryCount));
  invariant(blocksIn(data) <= map.geometry.anchorBlocks, 'an anchor fits in its place');
  let at = BLOCK_BYTES;
  for (const segment of plan) at = data.writeUInt32LE(segment, at);
  for (const slot of map.pendingSegments().flatMap((segment) => map.slotsIn(segment, SlotState.Pending))) {
    const entry = AnchorEntry.at(data, at);
    entry.homeBlock = map.homeBlock[slot];
    entry.kind = map.kind[slot];
    entry.value = map.hash[slot];
    entry.slot = slot;
    at += AnchorEntry.sizeBytes;
  }
  for (const homeBlock of map.lost) {
    Object.assign(AnchorEntry.at(data, at), { homeBlock, kind: EntryKind.Lost });
    at += AnchorEntry.sizeBytes;
  }
  Object.assign(AnchorHeader.at(data), {
    magic: ANCHOR_MAGIC,
    generation,
    epoch: head.epoch,
    nextSequence: head.sequence,
    headOffset: head.offset,
    planCount: plan.length,
    entryCount,
    bodyCrc: crc32c(data.subarray(BLOCK_BYTES)),
    closed,
  });
  seal(blockAt(data, 0), map.geometry.seed);
  return data;
}

export async function readAnchor(
  log: BlockDevice,
  geometry: LogGeometry,
  copy: number,
  homeBlocks: number,
  confirmLoss?: ConfirmLoss,
): Promise<LogState | undefined> {
  const read = async (block: number, count: number, accept: Accept): Promise<Buffer | undefined> => {
    const data = newBlocks(count);
    const isRead = await readOrConfirmLoss(log, copy * geometry.anchorBlocks + block, data, { accept, confirmLoss });
    return isRead && accept(data) ? data : undefined;
  };
  const first = await read(0, 1, (data) => startsWithMagic(data, ANCHOR_MAGIC) && isSealed(data, geometry.seed));
  if (!first) return undefined;
  const header = AnchorHeader.decode(first);
  const blockCount = bodyBlocks(header.planCount, header.entryCount);
  if (blockCount >= geometry.anchorBlocks || header.headOffset >= geometry.segmentBlocks - 1) return undefined;
  if (Math.max(header.generation, header.epoch, header.nextSequence) > 2 ** 52) return undefined;
  const body = await read(1, blockCount, (data) => crc32c(data) === header.bodyCrc);
  if (!body) return undefined;

  const plan = range(header.planCount).map((index) => body.readUInt32LE(4 * index));
  const planned = new Set(plan);
  if (planned.size < plan.length || plan.some((segment) => segment >= geometry.segmentCount)) return undefined;
  if (plan.length === 0 && header.headOffset > 0) return undefined;
  const head = new Head(geometry, header.epoch, header.nextSequence, plan, header.headOffset);
  const map = new LogMap(geometry);
  for (let index = 0; index < header.entryCount; index++) {
    const entry = AnchorEntry.at(body, 4 * plan.length + index * AnchorEntry.sizeBytes);
    if (entry.kind === EntryKind.Lost && entry.homeBlock < homeBlocks && map.lost.size < lostEntryRoom(geometry)) {
      map.lost.add(entry.homeBlock);
      continue;
    }
    const segment = map.segmentOf(entry.slot);
    const isAhead = segment === plan[0] ? entry.slot >= head.slot : planned.has(segment);
    const isBlock = entry.kind === EntryKind.Block || entry.kind === EntryKind.EscapedBlock;
    if (isAhead || !isBlock || map.state[entry.slot] !== SlotState.Dead || entry.homeBlock >= homeBlocks)
      return undefined;
    map.put(entry.slot, entry);
  }
  return { generation: header.generation, closed: header.closed, head, map };
}
