/**
 * Makes every commit a picture of one instant. Held data would otherwise lag behind names and other files, so a crash
 * could leave a name that was given last with none of the data that was written first. Here each change first places
 * what earlier writes left held. Only a run of writes that follow each other in one file stays in memory, since a file
 * is placed from its start to its end.
 */
import { ignore } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { HeldData } from './held-data.js';
import type { Placer } from './placer.js';

/** Returns a promise while no new change may begin. */
export type Holdup = () => Promise<void> | undefined;

export class ProgramOrder {
  private lastWrite = { ino: 0, endBytes: 0 };

  constructor(
    private readonly held: HeldData,
    private readonly placer: Placer,
    private readonly holdup: Holdup,
  ) {}

  /** Whether `beforeChange` would have anything to do. */
  mustWait(keptIno?: number): boolean {
    const { files } = this.held;
    const keptCount = keptIno !== undefined && files.has(keptIno) ? 1 : 0;
    return this.holdup() !== undefined || files.size > keptCount;
  }

  /** The same for `beforeWrite`. If not, `noteWrite` takes its place. */
  mustWaitToWrite(ino: number, offsetBytes: number): boolean {
    return this.mustWait(this.followsLastWrite(ino, offsetBytes) ? ino : undefined);
  }

  noteWrite(ino: number, endBytes: number): void {
    this.lastWrite = { ino, endBytes };
  }

  async beforeWrite(ino: number, offsetBytes: number, lengthBytes: number): Promise<void> {
    await this.beforeChange(this.followsLastWrite(ino, offsetBytes) ? ino : undefined);
    this.noteWrite(ino, offsetBytes + lengthBytes);
  }

  /** The caller holds no file's lock. */
  async beforeChange(keptIno?: number): Promise<void> {
    for (let closed = this.holdup(); closed; closed = this.holdup()) await closed;
    if (!protections.isOn('program-order')) return;
    for (const ino of [...this.held.files.keys()]) {
      // A failure has turned the volume read-only, which the change finds out for itself.
      if (ino !== keptIno) await this.placer.placeFile(ino, { isBulk: true }).catch(ignore);
    }
  }

  private followsLastWrite(ino: number, offsetBytes: number): boolean {
    const { lastWrite } = this;
    if (ino !== lastWrite.ino) return false;
    return offsetBytes === lastWrite.endBytes || !protections.isOn('writes-keep-order');
  }
}
