/** An image file or block device, with direct I/O where the host allows it, so that the host absorbs no write. */
import fs from 'node:fs';
import { promisify } from 'node:util';
import { BLOCK_BYTES, blocksFor, type Run } from '../base/blocks.js';
import { codeOf, DeviceError, messageOf, Refusal } from '../base/errors.js';
import { isAligned, withScratch } from '../os/memory.js';
import { allocateRange, discardRange, nextData, punchRange, sizeOfFile } from '../os/storage.js';
import { type BlockDevice, writeZeros } from './block-device.js';
import { DurableDescriptor } from './durable-descriptor.js';

const { O_RDONLY, O_RDWR, O_DIRECT, O_EXCL } = fs.constants;
const fdatasync = promisify(fs.fdatasync);

export class FileDevice implements BlockDevice {
  blockCount: number;
  private canDiscard = true;
  private claimFd: number | undefined;
  private readonly durable = new DurableDescriptor(this);

  private constructor(
    readonly path: string,
    readonly fd: number,
    readonly isBlockDevice: boolean,
    readonly isDirect: boolean,
  ) {
    this.blockCount = Math.floor(sizeOfFile(fd) / BLOCK_BYTES);
  }

  static open(path: string, { readOnly }: { readOnly: boolean }): FileDevice {
    try {
      const stat = fs.statSync(path);
      if (!stat.isFile() && !stat.isBlockDevice()) throw new Error('it is neither an image file nor a block device');
      const flags = readOnly ? O_RDONLY : O_RDWR;
      try {
        return new FileDevice(path, fs.openSync(path, flags | O_DIRECT), stat.isBlockDevice(), true);
      } catch (error) {
        if (codeOf(error) !== 'EINVAL') throw error;
        return new FileDevice(path, fs.openSync(path, flags), stat.isBlockDevice(), false);
      }
    } catch (error) {
      throw new Refusal(`cannot open ${path}${readOnly ? '' : ' for writing'}: ${messageOf(error)}`);
    }
  }

  /**
   * Keeps mounts and other mkfs programs off a block device. Returns false if the kernel already uses it,
   * for a mount, a swap area or the like.
   */
  claim(): boolean {
    try {
      if (this.isBlockDevice) this.claimFd ??= fs.openSync(this.path, O_RDONLY | O_EXCL);
      return true;
    } catch (error) {
      return codeOf(error) !== 'EBUSY';
    }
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
    if (!this.canDiscard) return;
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
      throw new DeviceError(`${this.path}: flush failed: ${messageOf(error)}`);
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
    fs.closeSync(this.fd);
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
            reject(new DeviceError(`${this.path}: ${verb} of block ${place} failed: ${cause}`));
          } else if (doneBytes + moved < data.length) resume(doneBytes + moved);
          else resolve();
        });
      resume(0);
    });
  }
}
