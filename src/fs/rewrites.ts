/**
 * Programs replace a file by truncating it and writing it again, without an fsync. A commit that took the truncation
 * and left the new data held would leave neither version. ext4 places such a file when it is closed. FUSE does not
 * announce a close cheaply, so here it is placed ahead of whatever follows the close: any other change, and any fsync.
 */
import { MIB } from '../base/blocks.js';
import { protections } from '../base/protections.js';
import type { HeldData } from './held-data.js';
import type { Placer } from './placer.js';

const MAX_FILES = 4096;
/** A file of this size is far from empty, and every other change would have to wait for its writer. */
const LARGE_BYTES = 8 * MIB;

export class Rewrites {
  /** Truncated to nothing, and not written since. */
  private readonly emptied = new Set<number>();
  /** Written since, and not yet covered by the commit timer. */
  private readonly written = new Set<number>();
  /** Those of `written` that may have held data. */
  private readonly due = new Set<number>();
  private placing: Promise<void> | undefined;

  constructor(
    private readonly held: HeldData,
    private readonly placer: Placer,
  ) {}

  get isDue(): boolean {
    return this.due.size > 0 || this.placing !== undefined;
  }

  noteEmptied(ino: number): void {
    if (!protections.isOn('rewrite-places-data')) return;
    this.emptied.add(ino);
    if (this.emptied.size < 2 * MAX_FILES) return;
    for (const oldest of this.emptied) if (this.emptied.size > MAX_FILES) this.emptied.delete(oldest);
  }

  noteWritten(ino: number): void {
    if (this.emptied.delete(ino)) this.written.add(ino);
    if (this.written.has(ino)) this.due.add(ino);
  }

  /** The commit timer is about to make all of them durable. */
  expire(): void {
    this.written.clear();
  }

  async place(): Promise<void> {
    if (this.placing) await this.placing;
    if (this.due.size > 0) {
      this.placing ??= this.placeDue().finally(() => {
        this.placing = undefined;
      });
    }
    await this.placing;
  }

  private async placeDue(): Promise<void> {
    const inos = [...this.due];
    this.due.clear();
    for (const ino of inos) {
      if ((this.held.files.get(ino)?.sizeBytes ?? 0) >= LARGE_BYTES) this.written.delete(ino);
      await this.placer.placeFile(ino);
    }
  }
}
