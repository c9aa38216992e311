/** Makes up for what the kernel's writeback cache hides from the daemon, and from the writer. */
import { MIB } from '../../base/blocks.js';
import { Errno } from '../../base/errors.js';
import type { Filesystem } from '../../fs/filesystem.js';
import type { Connection } from './connection.js';

const RUNAWAY_BYTES = 4 * MIB;
const RUNAWAY_MS = 1000;

export class Writeback {
  /** The files whose pages are being refused. */
  private readonly refused = new Map<number, { bytes: number; lastMs: number; error: unknown }>();

  constructor(
    private readonly filesystem: Filesystem,
    private readonly connection: Connection,
  ) {}

  /** The kernel takes a short count for success here, so a write that does not fit fails whole. */
  async write(ino: number, offsetBytes: number, data: Buffer): Promise<void> {
    try {
      if ((await this.filesystem.write(ino, offsetBytes, data)) < data.length) throw new Errno('ENOSPC');
    } catch (error) {
      const nowMs = performance.now();
      for (const [other, { lastMs }] of this.refused) if (nowMs - lastMs > RUNAWAY_MS) this.refused.delete(other);
      const bytes = (this.refused.get(ino)?.bytes ?? 0) + data.length;
      this.refused.set(ino, { bytes, lastMs: nowMs, error });
      if (bytes >= RUNAWAY_BYTES) void this.connection.invalidate(ino, -1);
      throw error;
    }
  }

  /**
   * The kernel reports refused pages only at fsync or close, so `cat /dev/zero > file` would never end. But write()
   * first asks for attributes that have been invalidated, and fails if that does.
   */
  stopRunawayWriter(ino: number): void {
    const refused = this.refused.get(ino);
    if (!refused || refused.bytes < RUNAWAY_BYTES) return;
    this.refused.delete(ino);
    if (performance.now() - refused.lastMs <= RUNAWAY_MS) throw refused.error;
  }

  /** Truncating the file starts its writer afresh. */
  forgive(ino: number): void {
    if (this.refused.size > 0) this.refused.delete(ino);
  }

  /** The kernel may hold dirty pages over what we think is a hole, so each hole is written back before it is believed. */
  async seek(ino: number, offsetBytes: number, what: 'data' | 'hole'): Promise<number> {
    if (offsetBytes < 0) throw new Errno('ENXIO');
    let believedBytes = -1;
    for (;;) {
      const { fromBytes, toBytes, sizeBytes } = await this.filesystem.nextHole(ino, offsetBytes);
      if (what === 'data' && fromBytes > offsetBytes) return offsetBytes;
      if (fromBytes <= believedBytes) {
        if (offsetBytes >= sizeBytes || (what === 'data' && toBytes === Infinity)) throw new Errno('ENXIO');
        return what === 'data' ? toBytes : fromBytes;
      }
      await this.connection.invalidate(ino, fromBytes, toBytes === Infinity ? 0 : toBytes - fromBytes);
      believedBytes = fromBytes;
    }
  }
}
