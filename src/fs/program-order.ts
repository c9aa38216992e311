/**
 * Makes every commit a picture of one instant. Held data would otherwise lag behind names and other files, so a crash
 * could leave a name that was given last with none of the data that was written first. Here each change first places
 * what earlier writes left held. Only the file that is being written keeps its data in memory.
 */
import { ignore } from '../base/errors.js';
import { protections } from '../base/protections.js';
import type { HeldData } from './held-data.js';
import type { Placer } from './placer.js';

/** Returns a promise while no new change may begin. */
export type Holdup = () => Promise<void> | undefined;

export class ProgramOrder {
  constructor(
    private readonly held: HeldData,
    private readonly placer: Placer,
    private readonly holdup: Holdup,
  ) {}

  /** Whether `beforeChange` would have anything to do for a write. */
  mustWait(writtenIno: number): boolean {
    const { files } = this.held;
    return this.holdup() !== undefined || files.size > (files.has(writtenIno) ? 1 : 0);
  }

  /** `writtenIno` is given for a write. The caller holds no file's lock. */
  async beforeChange(writtenIno?: number): Promise<void> {
    for (let closed = this.holdup(); closed; closed = this.holdup()) await closed;
    if (!protections.isOn('program-order')) return;
    for (const ino of [...this.held.files.keys()]) {
      // A failure has turned the volume read-only, which the change finds out for itself.
      if (ino !== writtenIno) await this.placer.placeFile(ino, { isBulk: true }).catch(ignore);
    }
  }
}
