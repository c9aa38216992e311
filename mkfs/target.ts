/** Opens a file or device that is about to be overwritten, and refuses one that holds something. */
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';

import { BLOCK_BYTES, isZero, MIB, type Run } from '../src/base/blocks.js';
import { codeOf, messageOf, Refusal } from '../src/base/errors.js';
import { protections } from '../src/base/protections.js';
import { formatBlocks } from '../src/base/text.js';
import { writeZeros } from '../src/device/block-device.js';
import { FileDevice } from '../src/device/file-device.js';
import { copyingHostOf, forbidCopying, freeBytesOnHost } from '../src/os/copy-on-write.js';
import { isFullyAllocated, sizeOfFile, syncFilesystem, syncFolderOf } from '../src/os/storage.js';
import { lock } from '../src/volume/drive-lock.js';
import { LEAD_BLOCKS } from '../src/volume/layout.js';
import { refuseSecondPath } from '../src/volume/second-path.js';

const HOST_SPARE_BYTES = 16 * MIB;

function describeContents(path: string, lead: Buffer): string {
  if (lead.toString('latin1', 0, 5) === 'dcdfs') return 'a dcdfs volume';
  const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  const found =
    spawnSync('blkid', ['-p', '-o', 'export', path], { encoding: 'utf8', env, timeout: 10_000 }).stdout ?? '';
  const [, key, type] = /^(TYPE|PTTYPE)=(.+)$/m.exec(found) ?? [];
  return type ? `${key === 'TYPE' ? 'a filesystem' : 'a partition table'} (${type})` : 'data';
}

export class Target {
  /** The size that it will have. */
  blockCount = 0;

  private constructor(
    readonly device: FileDevice,
    private readonly isNew: boolean,
  ) {}

  /** Creates the file if there is none and `mayCreate` is set. Nothing else is changed yet. */
  static async open(path: string, { mayCreate, force }: { mayCreate: boolean; force: boolean }): Promise<Target> {
    const isNew = !fs.existsSync(path);
    if (isNew && !mayCreate) throw new Refusal(`${path} does not exist; give --size to create it`);
    if (isNew && path.startsWith('/dev/') && !path.startsWith('/dev/shm/'))
      throw new Refusal(`there is no device ${path}`);
    try {
      if (isNew) fs.closeSync(fs.openSync(path, 'wx', 0o600));
    } catch (error) {
      throw new Refusal(
        `cannot create ${path}: ${codeOf(error) === 'ENOENT' ? 'its folder does not exist' : messageOf(error)}`,
      );
    }
    const target = new Target(FileDevice.open(path, { readOnly: false }), isNew);
    try {
      await lock(target.device, { shared: false });
      if (protections.isOn('second-path')) await refuseSecondPath([path]);
      const contents = force ? undefined : target.contents();
      if (contents) throw new Refusal(`${path} already holds ${contents}; pass --force to erase it`);
    } catch (error) {
      target.abort();
      throw error;
    }
    target.blockCount = target.device.blockCount;
    return target;
  }

  get name(): string {
    return this.device.path;
  }

  planSize(blockCount: number): void {
    if (this.device.isBlockDevice && blockCount > this.device.blockCount) {
      throw new Refusal(
        `${this.name} has only ${formatBlocks(this.device.blockCount)}, and ${formatBlocks(blockCount)} are needed`,
      );
    }
    this.blockCount = blockCount;
  }

  /** The first change: gives an image its size and empties it, and gives the flushzone real space. */
  async prepare(flushzone?: Run, { isDiscreet = false } = {}): Promise<void> {
    const { device } = this;
    if (device.isBlockDevice) device.blockCount = this.blockCount;
    else if (isDiscreet && this.canWriteInPlace()) await this.fillInPlace();
    else await this.empty();
    if (flushzone) await device.allocate(flushzone);
    if (this.isNew) syncFolderOf(this.name);
  }

  /** Closes it, and removes a file that was made for it. */
  abort(): void {
    this.device.close();
    if (this.isNew) fs.rmSync(this.name, { force: true });
  }

  /** An image that has all its space, and keeps its size, has it afterwards too. */
  private async empty(): Promise<void> {
    const { device } = this;
    const sizeBytes = this.blockCount * BLOCK_BYTES;
    const keepsSize = Math.floor(sizeOfFile(device.fd) / BLOCK_BYTES) === this.blockCount;
    const staysAllocated = keepsSize && isFullyAllocated(device.fd);
    if (sizeOfFile(device.fd) !== sizeBytes) device.resize(this.blockCount);
    device.passesDiscards = true;
    if (!this.isNew) await device.discard(0, this.blockCount);
    if (staysAllocated && !isFullyAllocated(device.fd)) await device.allocate({ start: 0, count: this.blockCount });
    device.passesDiscards = !staysAllocated;
  }

  private canWriteInPlace(): boolean {
    const { fd } = this.device;
    const fits = this.blockCount * BLOCK_BYTES + HOST_SPARE_BYTES <= freeBytesOnHost(fd);
    return copyingHostOf(fd) === 'btrfs' && fits && protections.isOn('image-in-place');
  }

  /**
   * The image's data then needs none of the metadata that btrfs writes after an eviction. Allocating is not enough:
   * the first write to each block would still change that metadata.
   */
  private async fillInPlace(): Promise<void> {
    const { device } = this;
    const whole = { start: 0, count: this.blockCount };
    device.resize(0);
    forbidCopying(device.fd);
    device.resize(this.blockCount);
    device.passesDiscards = false;
    await device.allocate(whole);
    await writeZeros(device, whole);
    // This commits the host's own transaction, where an fsync would only add to its log.
    await syncFilesystem(this.name);
  }

  private contents(): string | undefined {
    const lead = Buffer.alloc(LEAD_BLOCKS * BLOCK_BYTES);
    const fd = fs.openSync(this.name, 'r');
    try {
      fs.readSync(fd, lead, 0, lead.length, 0);
    } finally {
      fs.closeSync(fd);
    }
    return isZero(lead) ? undefined : describeContents(this.name, lead);
  }
}
