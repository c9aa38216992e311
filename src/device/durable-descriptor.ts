import fs from 'node:fs';

const { O_WRONLY, O_DIRECT, O_DSYNC } = fs.constants;

/** ext4 and XFS, by statfs. Others, such as FUSE, may pass over O_DSYNC on a direct write. */
const TRUSTED_HOSTS = [0xef53, 0x58465342];

/** A second descriptor of a drive, whose writes are on the medium when they return. That saves a flush its own call. */
export class DurableDescriptor {
  private opened: { fd: number | undefined } | undefined;

  constructor(private readonly drive: { fd: number; isBlockDevice: boolean; isDirect: boolean }) {}

  /** It is opened when first asked for, and is undefined where it cannot be had or trusted. */
  get fd(): number | undefined {
    this.opened ??= { fd: this.open() };
    return this.opened.fd;
  }

  close(): void {
    if (this.opened?.fd !== undefined) fs.closeSync(this.opened.fd);
    this.opened = { fd: undefined };
  }

  private open(): number | undefined {
    const { fd, isBlockDevice, isDirect } = this.drive;
    // The drive's name may lead elsewhere by now.
    const path = `/proc/self/fd/${fd}`;
    try {
      const isTrusted = isBlockDevice || TRUSTED_HOSTS.includes(fs.statfsSync(path).type);
      return isDirect && isTrusted ? fs.openSync(path, O_WRONLY | O_DIRECT | O_DSYNC) : undefined;
    } catch {
      return undefined;
    }
  }
}
