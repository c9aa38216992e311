/**
 * The one interface of every layer below the journal: an array of 4 KiB blocks.
 *
 * - A write counts as "earlier" once its promise has resolved. Reads see it from then on, and its buffer is free.
 * - A caller does not change a block while another of its requests for that block is under way.
 * - A write may be acknowledged before the drive has it. If it fails later, every later `sync` fails.
 * - A crash leaves each 512-byte sector of an unsynced block with one of the values written to it.
 */
import { BLOCK_BYTES, blocksIn, newBlocks, type Run, splitRun } from '../base/blocks.js';
import { Damage } from '../base/errors.js';
import type { Activity } from '../base/idle.js';
import { protections } from '../base/protections.js';

/** Tells good data from bad, so that a device with several copies can choose one and mend the others. */
export type Accept = (data: Buffer) => boolean;

/**
 * A device may ignore a hint.
 * - `stream` is file data, which may go straight to its home when one write holds much of it.
 * - `bulk` is part of a large sweep of file data that nobody waits for. It may go home however small the part is.
 * - `noise` is part of a flush workload, which must reach the drive as it is, and in its order.
 */
export type WriteHint = 'stream' | 'bulk' | 'noise';

/** With `flush-only` the caller takes the drive at its word, so no eviction is needed. A device may ignore that too. */
export type SyncHint = 'flush-only';

/** For a sync that something relies on, whatever the mode: the hint is always none. */
export function mustEvict(protection: string): SyncHint | undefined {
  return protections.isOn(protection) ? undefined : 'flush-only';
}

export interface BlockDevice {
  readonly blockCount: number;
  /** When no copy passes `accept`, the read still succeeds, and the caller finds out by checking the result. */
  read(block: number, into: Buffer, accept?: Accept): Promise<void>;
  write(block: number, data: Buffer, hint?: WriteHint): Promise<void>;
  /** Puts one write, and no other, on the medium. Only a drive has it, and only where it is quicker than a sync. */
  writeDurably?(block: number, data: Buffer): Promise<void>;
  /** Gives up the blocks' contents. It is ordered like a write, and what they read as afterwards is undefined. */
  discard(block: number, count: number): Promise<void>;
  /** No later write may survive a crash unless all earlier ones do. */
  order(): Promise<void>;
  /** All earlier writes are on the medium when it returns. */
  sync(hint?: SyncHint): Promise<void>;
}

export async function readBlocks(device: BlockDevice, block: number, count = 1, accept?: Accept): Promise<Buffer> {
  const data = newBlocks(count);
  await device.read(block, data, accept);
  return data;
}

/** Reads blocks and returns them only if they pass `accept`. */
export async function readAccepted(
  device: BlockDevice,
  block: number,
  count: number,
  accept: Accept,
): Promise<Buffer | undefined> {
  const data = await readBlocks(device, block, count, accept);
  return accept(data) ? data : undefined;
}

export async function writeZeros(device: BlockDevice, run: Run): Promise<void> {
  const zeros = newBlocks(Math.min(run.count, 256));
  for (const { start, count } of splitRun(run, 256)) await device.write(start, zeros.subarray(0, count * BLOCK_BYTES));
}

/** A region of a device as a device of its own. Addresses come from untrusted images, so each is checked. */
export function slice(device: BlockDevice, region: Run): BlockDevice {
  const place = (block: number, count: number): number => {
    if (block >= 0 && block + count <= region.count) return region.start + block;
    throw new Damage(`block ${block + count - 1} lies outside a region of ${region.count} blocks`);
  };
  return {
    blockCount: region.count,
    read: async (block, into, accept) => device.read(place(block, blocksIn(into)), into, accept),
    write: async (block, data, hint) => device.write(place(block, blocksIn(data)), data, hint),
    discard: async (block, count) => device.discard(place(block, count), count),
    order: () => device.order(),
    sync: (hint) => device.sync(hint),
  };
}

/** The same device, with every request counted as foreground activity. */
export function foreground(device: BlockDevice, activity: Activity): BlockDevice {
  return {
    blockCount: device.blockCount,
    read: (block, into, accept) => activity.duringRead(device.read(block, into, accept)),
    write: (block, data, hint) => activity.during(device.write(block, data, hint)),
    discard: (block, count) => activity.during(device.discard(block, count)),
    order: () => activity.during(device.order()),
    sync: (hint) => activity.during(device.sync(hint)),
  };
}
