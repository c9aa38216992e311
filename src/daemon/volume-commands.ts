/** The controls that a mounted filesystem and a raw disk have in common. */
import { Mutex } from 'async-mutex';
import { InFlight } from '../base/async.js';
import { Refusal } from '../base/errors.js';
import type { Progress } from '../base/text.js';
import { OdscControls } from '../odsc/controls.js';
import { TIER_METHODS } from '../tiers/policy.js';
import type { VolumeFiles } from '../volume/files.js';
import type { Volume } from '../volume/volume.js';
import type { Commands } from './control.js';

const ODSC_METHODS = ['start', 'stop', 'add', 'list', 'remove', 'clear', 'save', 'translate'] as const;

const READING_METHODS: string[] = ['list', 'translate', 'summary', 'map', 'accesses'];

interface ReplaceCall {
  path: string;
  old?: string;
  force: boolean;
}

export class VolumeCommands {
  private readonly underWay = new InFlight();
  private readonly odsc: OdscControls | undefined;
  private readonly replacing = new Mutex();
  private isClosing = false;

  constructor(
    private readonly volume: Volume,
    private readonly files: VolumeFiles,
    private readonly isReadOnly: boolean,
  ) {
    this.odsc = volume.odsc && new OdscControls(volume.odsc);
  }

  /** `sync` pushes down whatever lies above the volume. */
  table(sync: () => Promise<void>): Commands {
    const { volume } = this;
    return {
      destage: () => this.run({ writes: true }, () => sync().then(() => this.destage())),
      'device-check': (repairs: boolean, progress) =>
        this.run({ writes: repairs }, async () =>
          (await import('../../fsck/device-check.js')).checkMounted(volume, repairs, this.untilClosing(progress)),
        ),
      replace: (request: ReplaceCall, progress) => this.run({ writes: true }, () => this.replace(request, progress)),
      odsc: (call: [string, ...unknown[]]) =>
        this.call(this.odsc, ODSC_METHODS, call, 'this mount has no ODSC; mount it without noodsc'),
      tier: (call: [string, ...unknown[]]) =>
        this.call(volume.tiers?.controls, TIER_METHODS, call, 'a volume on one drive has no tiers'),
    };
  }

  /** Ends the commands that are running, so that the volume can be closed under none. */
  async stop(): Promise<void> {
    this.isClosing = true;
    await this.volume.rebuilder?.stop();
    await this.underWay.settled();
  }

  /** Whoever looks at a sparse image next finds that it has shrunk. */
  private async destage(): Promise<void> {
    await this.volume.dcd?.drain();
    for (const { queue } of this.volume.members.present) await queue?.discardsSent();
  }

  private async replace({ force, ...typed }: ReplaceCall, progress: Progress): Promise<void> {
    const { volume, files } = this;
    const [{ knownNameOf, withNewDrive }, { isBeingRebuilt, replaceMounted }] = await Promise.all([
      import('../upkeep/new-drive.js'),
      import('../upkeep/replace.js'),
    ]);
    const path = knownNameOf(typed.path, volume.members.present);
    const old = typed.old && knownNameOf(typed.old, volume.members.present);
    if (isBeingRebuilt(volume, path)) return volume.rebuilder?.finish(progress);
    if (volume.members.present.some(({ name }) => name === path))
      throw new Refusal(`${path} is a working member of the volume; give a new drive`);
    if (this.replacing.isLocked()) throw new Refusal('a member is being replaced already; wait for that to finish');
    files.release(path);
    const request = { old, force, progress: this.untilClosing(progress) };
    await this.replacing.runExclusive(() =>
      withNewDrive(path, { force, keep: (device) => files.devices.push(device) }, (drive) =>
        replaceMounted(volume, drive, request),
      ),
    );
    if (old) files.release(old);
  }

  private run<T>({ writes }: { writes: boolean }, work: () => Promise<T>): Promise<T> {
    if (this.isClosing) throw new Refusal('the volume is being unmounted');
    if (writes && this.isReadOnly) throw new Refusal('the volume is mounted read-only');
    return this.underWay.track(work());
  }

  private untilClosing(progress: Progress): Progress {
    return (done, total) => {
      if (this.isClosing) throw new Refusal('the volume was unmounted before the work had finished');
      progress(done, total);
    };
  }

  private call(
    controls: object | undefined,
    methods: readonly string[],
    [method, ...args]: [string, ...unknown[]],
    absence: string,
  ): Promise<unknown> {
    if (!controls) throw new Refusal(absence);
    if (!methods.includes(method)) throw new Refusal(`there is no control '${method}'`);
    return this.run({ writes: !READING_METHODS.includes(method) }, async () =>
      (controls as Record<string, (...args: unknown[]) => unknown>)[method](...args),
    );
  }
}
