/** An image file or block device, with direct I/O where the host allows it, so that the host absorbs no write. */
import fs from 'node:fs';
import { promisify } from 'node:util';
import { BLOCK_BYTES, blocksFor, type Run } from '../base/blocks.js';
import { codeOf, DeviceError, messageOf, Refusal } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { identityOf, isWriteProtected, loopsOver } from '../os/block-devices.js';
import { isAligned, withScratch } from '../os/memory.js';
import { allocateRange, discardRange, isFullyAllocated, nextData, punchRange, sizeOfFile } from '../os/storage.js';
import { type BackingFile, openBackingFiles } from './backing.js';
import { type BlockDevice, writeZeros } from './block-device.js';
import { DurableDescriptor } from './durable-descriptor.js';

const { O_RDONLY, O_RDWR, O_DIRECT, O_EXCL } = fs.constants;
const fdatasync = promisify(fs.fdatasync);

/** The codes of a refusal to open for writing, by the system's own. */
const WRITE_REFUSALS: Record<string, string> = {
  EROFS: 'write-protected',
  EACCES: 'not-allowed',
  EPERM: 'not-allowed',
};

function openDirect(path: string, flags: number): { fd: number; isDirect: boolean } {
  try {
    return { fd: fs.openSync(path, flags | O_DIRECT), isDirect: true };
  } catch (error) {
    if (codeOf(error) !== 'EINVAL') throw error;
    return { fd: fs.openSync(path, flags), isDirect: false };
  }
}

/** Returns the descriptor that holds the claim. */
function claimNode(path: string): number | 'busy' | 'unknown' {
  try {
    return fs.openSync(path, O_RDONLY | O_EXCL);
  } catch (error) {
    return codeOf(error) === 'EBUSY' ? 'busy' : 'unknown';
  }
}

function isClaimed(path: string): boolean {
  const claim = claimNode(path);
  if (typeof claim === 'number') fs.closeSync(claim);
  return claim === 'busy';
}
/** A quota that is used up is a full host too. */
const causeOf = (error: unknown): string | undefined => (codeOf(error) === 'EDQUOT' ? 'ENOSPC' : codeOf(error));

export class FileDevice implements BlockDevice {
  blockCount: number;
  readonly fd: number;
  readonly isDirect: boolean;
  readonly isBlockDevice: boolean;
  readonly backingFiles: BackingFile[];
  /** By default, discards make no holes in an image that had none. */
  passesDiscards: boolean;
  private canDiscard = true;
  private claimFd: number | undefined;
  private readonly durable = new DurableDescriptor(this);

  private constructor(
    readonly path: string,
    { readOnly }: { readOnly: boolean },
  ) {
    const { fd, isDirect } = openDirect(path, readOnly ? O_RDONLY : O_RDWR);
    this.fd = fd;
    this.isDirect = isDirect;
    this.isBlockDevice = fs.fstatSync(fd).isBlockDevice();
    this.blockCount = Math.floor(sizeOfFile(fd) / BLOCK_BYTES);
    this.backingFiles = openBackingFiles(fd, { readOnly });
    this.passesDiscards = !(isFullyAllocated(this.lowestFd) && protections.isOn('keep-allocated'));
  }

  static open(path: string, { readOnly }: { readOnly: boolean }): FileDevice {
    const refusal = (cause: string, code?: string): Refusal =>
      new Refusal(`cannot open ${path}${readOnly ? '' : ' for writing'}: ${cause}`, { code });
    let device: FileDevice;
    try {
      const stat = fs.statSync(path);
      if (!stat.isFile() && !stat.isBlockDevice()) throw new Error('it is neither an image file nor a block device');
      device = new FileDevice(path, { readOnly });
    } catch (error) {
      throw refusal(messageOf(error), WRITE_REFUSALS[codeOf(error) ?? '']);
    }
    // Linux opens such a device for writing, and then fails each write.
    if (!readOnly && device.isBlockDevice && isWriteProtected(device.fd)) {
      device.close();
      throw refusal('it is write-protected', 'write-protected');
    }
    return device;
  }

  get identity(): string {
    return identityOf(this.fd);
  }

  /** The file or device that really holds the bytes, under any loop devices. */
  get lowestFd(): number {
    return this.backingFiles.at(-1)?.fd ?? this.fd;
  }

  /**
   * Keeps mounts and other mkfs programs off a block device. Returns false if the kernel already uses it, or a loop
   * device over this image, for a mount, a swap area or the like.
   */
  claim(): boolean {
    if (!this.isBlockDevice) return !(protections.isOn('lock-under-loop') && loopsOver(this.path).some(isClaimed));
    const claim = this.claimFd ?? claimNode(this.path);
    if (typeof claim === 'number') this.claimFd = claim;
    return claim !== 'busy';
  }

  unclaim(): void {
    if (this.claimFd !== undefined) fs.closeSync(this.claimFd);
    this.claimFd = undefined;
  }

  read(block: number, into: Buffer): Promise<void> {
    if (!this.isDirect || isAligned(into)) return this.transfer('read', block, into);
    return withScratch(into.length, async (aligned) => {
      await this.transfer('read', block, aligned);
      into.set(aligned);
    });
  }

  write(block: number, data: Buffer): Promise<void> {
    if (!this.isDirect || isAligned(data)) return this.transfer('write', block, data);
    return withScratch(data.length, (aligned) => {
      aligned.set(data);
      return this.transfer('write', block, aligned);
    });
  }

  /** It takes aligned memory only. */
  get writeDurably(): BlockDevice['writeDurably'] {
    const { fd } = this.durable;
    return fd === undefined ? undefined : (block, data) => this.transfer('write', block, data, fd);
  }

  async discard(block: number, count: number): Promise<void> {
    if (!this.passesDiscards || !this.canDiscard) return;
    try {
      await (this.isBlockDevice ? discardRange : punchRange)(this.fd, block * BLOCK_BYTES, count * BLOCK_BYTES);
    } catch (error) {
      // A discard is only advice. A full host disk may refuse one and take the next.
      this.canDiscard = codeOf(error) === 'ENOSPC';
    }
  }

  order(): Promise<void> {
    return this.sync();
  }

  async sync(): Promise<void> {
    try {
      await fdatasync(this.fd);
    } catch (error) {
      throw new DeviceError(`${this.path}: flush failed: ${messageOf(error)}`, { code: causeOf(error) });
    }
  }

  resize(blockCount: number): void {
    try {
      fs.ftruncateSync(this.fd, blockCount * BLOCK_BYTES);
    } catch (error) {
      throw new Refusal(`cannot set the size of ${this.path}: ${messageOf(error)}`);
    }
    this.blockCount = blockCount;
  }

  /** Gives a region of a sparse image real space on the host. Its contents are undefined afterwards. */
  async allocate(region: Run): Promise<void> {
    if (this.isBlockDevice) return;
    await allocateRange(this.fd, region.start * BLOCK_BYTES, region.count * BLOCK_BYTES).catch(() =>
      writeZeros(this, region),
    );
  }

  /** The parts of a region that are not holes. */
  *dataRuns(region: Run): Generator<Run> {
    const end = region.start + region.count;
    for (let block = region.start; block < end; ) {
      const found = nextData(this.fd, block * BLOCK_BYTES);
      if (!found || found[0] >= end * BLOCK_BYTES) return;
      const start = Math.floor(found[0] / BLOCK_BYTES);
      block = Math.min(end, Math.max(start + 1, blocksFor(found[1])));
      yield { start, count: block - start };
    }
  }

  close(): void {
    this.unclaim();
    this.durable.close();
    for (const { fd } of [...this.backingFiles, this]) fs.closeSync(fd);
  }

  /** Goes on after a short transfer, which the host may make at any time. */
  private transfer(verb: 'read' | 'write', block: number, data: Buffer, fd = this.fd): Promise<void> {
    const call = (verb === 'read' ? fs.read : fs.write) as typeof fs.read<Buffer>;
    return new Promise((resolve, reject) => {
      const resume = (doneBytes: number): void =>
        call(fd, data, doneBytes, data.length - doneBytes, block * BLOCK_BYTES + doneBytes, (error, moved) => {
          if (error || moved === 0) {
            const place = block + Math.floor(doneBytes / BLOCK_BYTES);
            const cause = error ? messageOf(error) : 'it lies past the end';
            reject(
              new DeviceError(`${this.path}: ${verb} of block ${place} failed: ${cause}`, { code: causeOf(error) }),
            );
          } else if (doneBytes + moved < data.length) resume(doneBytes + moved);
          else resolve();
        });
      resume(0);
    });
  }
}
