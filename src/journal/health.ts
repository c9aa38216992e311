/** Whether the journal may still change anything, and whether it may still write. Neither ever comes back. */
import { DeviceError, Errno, isBug } from '../base/errors.js';

export class Health {
  isReadOnly = false;
  /** Not even what is owed to writes that have returned may be changed. */
  isStopped = false;
  /** Once this is set, nothing more is committed, and whoever waits for a commit is given it. */
  writeFailure: unknown;

  constructor(private readonly onFailure?: (error: unknown) => void) {}

  /** Refuses every change from now on. Finished steps are sound, so they are still committed. */
  turnReadOnly(cause?: unknown): void {
    this.isReadOnly = true;
    if (cause && isBug(cause)) this.isStopped = true;
    if (cause) this.onFailure?.(cause);
  }

  /** A failed read harms nothing else. Damage, or a bug of ours, must not be built upon. */
  noteError(error: unknown): void {
    const isHarmless = error instanceof Errno || error instanceof DeviceError;
    if (!isHarmless) this.turnReadOnly(error);
  }

  failWrites(error: unknown): void {
    if (this.writeFailure) return;
    this.writeFailure = error;
    this.turnReadOnly(error);
  }

  checkWrites(): void {
    if (this.writeFailure) throw this.writeFailure;
  }

  stop(): void {
    this.isReadOnly = true;
    this.isStopped = true;
  }

  abandon(): void {
    this.stop();
    this.writeFailure ??= new DeviceError('the volume is closed');
  }
}
