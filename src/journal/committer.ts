/** Runs one round of commit, sync and checkpoint at a time, for as long as anyone wants one. */
import { InFlight, Signal } from '../base/async.js';
import { ignore } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { CommitTimer, type TimerOptions } from './commit-timer.js';
import type { Health } from './health.js';
import type { Ring } from './ring.js';
import { Transaction } from './step.js';
import { Syncers, type SyncGroup } from './syncers.js';

export class Committer {
  /** The transaction that steps join. */
  running = new Transaction(1);
  /** Blocks freed by transactions up to this one may be used again. */
  releasedId = 0;
  /** File data on its way to the device, which a commit must wait for. */
  readonly dataWrites = new InFlight();
  readonly timer: CommitTimer;
  private readonly syncers: Syncers;
  private readonly progressed = new Signal();
  private wantsCommit = false;
  private rounds: Promise<void> | undefined;

  constructor(
    private readonly device: BlockDevice,
    private readonly ring: Ring,
    private readonly health: Health,
    private readonly options: TimerOptions,
  ) {
    this.syncers = new Syncers(options.clock);
    this.timer = new CommitTimer(options, () => {
      if (!this.syncers.areWaiting) this.sync().catch(ignore);
    });
  }

  async commit(): Promise<void> {
    const id = this.running.isEmpty ? this.running.id - 1 : this.running.id;
    while (this.releasedId < id) {
      this.health.checkWrites();
      if (this.running.id === id) this.wantsCommit = true;
      this.wake();
      await this.progressed.wait();
    }
  }

  sync(): Promise<void> {
    if (this.health.writeFailure) return Promise.reject(this.health.writeFailure);
    const served = this.syncers.join();
    this.wake();
    return served;
  }

  /** Commits what is left, and resolves when no round is under way. */
  async finish(): Promise<void> {
    this.timer.stop();
    await this.commit();
    while (this.rounds) await this.rounds;
    this.health.checkWrites();
  }

  private wake(): void {
    this.rounds ??= Promise.resolve().then(() => this.runWhileWanted());
  }

  private async runWhileWanted(): Promise<void> {
    let group: SyncGroup | undefined;
    try {
      while (this.wantsCommit || this.syncers.areWaiting) {
        if (!this.wantsCommit) await this.syncers.gather();
        group = this.syncers.take();
        await this.round(group);
      }
    } catch (error) {
      this.health.failWrites(error);
      group?.done.reject(error);
      this.syncers.take()?.done.reject(error);
    }
    this.rounds = undefined;
    this.progressed.raise();
  }

  private async round(group: SyncGroup | undefined): Promise<void> {
    const startMs = this.options.clock.nowMs();
    this.health.checkWrites();
    this.wantsCommit = false;
    if (group) this.timer.noteSync();

    if (!this.running.isEmpty) await this.commitRunning();
    if (group) await this.syncFor(group, startMs);
    if (this.ring.needsCheckpoint) await this.ring.checkpoint();
  }

  private async commitRunning(): Promise<void> {
    const transaction = this.running;
    this.running = new Transaction(transaction.id + 1);
    await this.ring.commit(transaction, () => this.awaitData());
    this.releasedId = transaction.id;
    this.progressed.raise();
  }

  private async awaitData(): Promise<void> {
    await this.dataWrites.settled();
    this.health.checkWrites();
  }

  private async syncFor(group: SyncGroup, startMs: number): Promise<void> {
    await this.device.sync();
    this.syncers.release(group, this.options.clock.nowMs() - startMs);
  }
}
