/** Reading around bad sectors, so that one costs the block that it lies in and not the whole request. */
import { blockAt, blocksIn, newBlocks, range } from '../base/blocks.js';
import { codeOf, DeviceError } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { Accept, BlockDevice, WriteHint } from './block-device.js';

type Readable = Pick<BlockDevice, 'read'>;

/** Is called when a block cannot be read. It throws if the drive has dropped out, and so may still have the block. */
export type ConfirmLoss = () => Promise<void>;

/** No copy of a block is left. Like a drive's own read error it means `EIO`, and the volume stays writable. */
export function lostBlock(what: string): DeviceError {
  return new DeviceError(what, { code: 'lost-block' });
}

export function isLostBlock(error: unknown): boolean {
  return codeOf(error) === 'lost-block';
}

/** Returns false if the device cannot give the blocks. */
export async function tryRead(device: Readable, block: number, into: Buffer, accept?: Accept): Promise<boolean> {
  try {
    await device.read(block, into, accept);
    return true;
  } catch (error) {
    if (error instanceof DeviceError) return false;
    throw error;
  }
}

/** The same, but a block counts as unreadable only if it fails again, on a drive that has just answered. */
export async function readOrConfirmLoss(
  device: Readable,
  block: number,
  into: Buffer,
  { accept, confirmLoss }: { accept?: Accept; confirmLoss?: ConfirmLoss },
): Promise<boolean> {
  if (await tryRead(device, block, into, accept)) return true;
  await confirmLoss?.();
  return tryRead(device, block, into, accept);
}

/** Returns the blocks that cannot be read. In their places `into` holds zeros, or a damaged copy if there was one. */
export async function readWhatIsLeft(
  device: Readable,
  start: number,
  into: Buffer,
  confirmLoss?: ConfirmLoss,
): Promise<number[]> {
  if (device instanceof Salvaged) return device.readAndList(start, into);
  if (blocksIn(into) > 1 && (await tryRead(device, start, into))) return [];
  into.fill(0);
  const unreadable: number[] = [];
  for (const index of range(blocksIn(into))) {
    const isRead = await readOrConfirmLoss(device, start + index, blockAt(into, index), { confirmLoss });
    if (!isRead) unreadable.push(start + index);
  }
  return unreadable;
}

/** Tells a drive with bad sectors from one that has dropped out, by reading at places all over it. */
export async function answersReads(device: BlockDevice, spanBlocks = device.blockCount): Promise<boolean> {
  const PLACES = 8;
  for (const place of range(PLACES)) {
    if (await tryRead(device, Math.floor((place * Math.min(spanBlocks, device.blockCount)) / PLACES), newBlocks()))
      return true;
  }
  return !protections.isOn('silent-drive-loses-nothing');
}

export function silentDrive(name: string): DeviceError {
  return new DeviceError(`${name} answers no read; check its cable and its power`);
}

export function confirmLossOn(device: BlockDevice, name: string): ConfirmLoss {
  return async () => {
    if (!(await answersReads(device))) throw silentDrive(name);
  };
}

/** For the tools that must get past bad sectors: a read never fails for one, and `unreadable` lists those met. */
export class Salvaged implements BlockDevice {
  readonly blockCount: number;
  readonly unreadable = new Set<number>();

  constructor(
    private readonly below: BlockDevice,
    private readonly confirmLoss?: ConfirmLoss,
  ) {
    this.blockCount = below.blockCount;
  }

  async read(start: number, into: Buffer): Promise<void> {
    if (protections.isOn('read-past-bad-sectors')) await this.readAndList(start, into);
    else await this.below.read(start, into);
  }

  async readAndList(start: number, into: Buffer): Promise<number[]> {
    const unreadable = await readWhatIsLeft(this.below, start, into, this.confirmLoss);
    for (const block of unreadable) this.unreadable.add(block);
    return unreadable;
  }

  write(block: number, data: Buffer, hint?: WriteHint): Promise<void> {
    return this.below.write(block, data, hint);
  }

  discard(block: number, count: number): Promise<void> {
    return this.below.discard(block, count);
  }

  order(): Promise<void> {
    return this.below.order();
  }

  sync(): Promise<void> {
    return this.below.sync();
  }
}
