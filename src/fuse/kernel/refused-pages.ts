/**
 * The kernel copies a write into its cache before it asks us, and may keep those pages whatever we answer. This takes
 * refused bytes out again, so that no reader sees them.
 *
 * Dropping a page waits for its lock. So the reply comes first for the one page that a write may keep locked until
 * then: its last, if it leaves out either end of that.
 */
import { setTimeout } from 'node:timers/promises';
import { protections } from '../../base/protections.js';
import { c } from '../../os/libc.js';
import type { Connection } from './connection.js';
import { Opcode } from './protocol.js';

/** Before Linux 5.13 all the pages of a write stay locked. */
const PATIENCE_MS = 200;

export interface Refused {
  node: number;
  fromBytes: number;
  toBytes: number;
}

export class RefusedPages {
  private readonly pageBytes: number = c.getPageSize()();
  private lastDrop = '';

  constructor(private readonly connection: Connection) {}

  /** All but a last page that the write fills in part. */
  async dropBeforeReply(refused: Refused): Promise<void> {
    const { node, fromBytes } = refused;
    const lengthBytes = this.startOfPartialPage(refused) - fromBytes;
    if (lengthBytes <= 0 || !protections.isOn('refused-bytes-leave-the-cache')) return;
    const dropped = this.connection.invalidate(node, fromBytes, lengthBytes);
    await Promise.race([dropped, setTimeout(PATIENCE_MS, undefined, { ref: false })]);
  }

  /** That last page, if its refused bytes lie inside the file. Call it last before the reply. */
  dropAfterReply(refused: Refused, fileBytes: number): void {
    const { node, toBytes } = refused;
    const startBytes = this.startOfPartialPage(refused);
    if (startBytes >= Math.min(toBytes, fileBytes) || this.isRetry(node, startBytes)) return;
    setImmediate(() => void this.connection.invalidate(node, startBytes, toBytes - startBytes));
  }

  /** Then nothing has brought the page back, and the next try would be holding its lock. */
  private isRetry(node: number, startBytes: number): boolean {
    const { counts } = this.connection;
    const dropAfter = (writes: number): string => [node, startBytes, counts[Opcode.Read], writes].join();
    const isSame = this.lastDrop === dropAfter(counts[Opcode.Write] - 1);
    this.lastDrop = dropAfter(counts[Opcode.Write]);
    return isSame;
  }

  /** Where the refused bytes of a partly filled last page begin. With a whole last page, it is where they all end. */
  private startOfPartialPage({ fromBytes, toBytes }: Refused): number {
    const lastPageBytes = toBytes - 1 - ((toBytes - 1) % this.pageBytes);
    const startBytes = Math.max(fromBytes, lastPageBytes);
    return toBytes - startBytes === this.pageBytes ? toBytes : startBytes;
  }
}
