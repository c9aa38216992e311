/** One contender's drives and mounts for one measurement. */
import fs from 'node:fs';
import path from 'node:path';
import { type DriveCounters, type SimulatedDrive, simulateDrive } from 'dcdfs';
import { range } from '../src/base/blocks.js';
import { ask, findMount } from '../src/daemon/control.js';
import { type Contender, type DriveKind, type Mounted, makeImage } from './contenders.js';
import { evict, run, timed } from './shell.js';

type Work = (folder: string, mounted: Mounted) => Promise<unknown>;

export class Stage {
  readonly folder: string;
  readonly images: string[];
  private simulated: SimulatedDrive[] = [];

  constructor(
    private readonly scratch: string,
    readonly contender: Contender,
    private readonly drive: DriveKind,
  ) {
    this.folder = path.join(scratch, 'mount');
    this.images = range(contender.driveCount ?? 1).map((index) => path.join(scratch, `drive${index}.img`));
    fs.mkdirSync(this.folder, { recursive: true });
  }

  get drives(): string[] {
    return this.drive === 'image' ? this.images : this.simulated.map((drive) => drive.path);
  }

  async prepare(sizeBytes: number, fill?: Work): Promise<void> {
    await this.format(sizeBytes);
    if (fill) await this.fill(fill);
    await this.contender.settle?.(this.images);
    await this.start();
  }

  async format(sizeBytes: number): Promise<void> {
    for (const image of this.images) makeImage(image, sizeBytes);
    await this.contender.format(this.images);
  }

  /** It works on the bare images, which saves simulated time. */
  async fill(work: Work): Promise<void> {
    const { filler = this.contender } = this.contender;
    const mounted = await filler.mount(this.images, this.folder);
    await work(this.folder, mounted).finally(mounted.unmount);
  }

  /** Calls `make` the first time that images of this name are wanted, and copies its result from then on. */
  async reuse(name: string, make: () => Promise<void>): Promise<void> {
    const kept = this.images.map((_, index) =>
      path.join(this.scratch, `${this.contender.formatName}-${name}.${index}`),
    );
    const isKept = fs.existsSync(kept[0]);
    if (!isKept) await make();
    const [from, to] = isKept ? [kept, this.images] : [this.images, kept];
    for (const index of from.keys()) await run('cp', ['--sparse=always', from[index], to[index]]);
  }

  /** Puts the images into simulated drives, if the experiment has such. */
  async start(): Promise<void> {
    if (this.drive === 'image') return;
    const settings = { lying: this.drive === 'lying', cache: this.drive === 'uncached' ? 0 : '2M' };
    for (const image of this.images) {
      fs.mkdirSync(`${image}.sim`, { recursive: true });
      this.simulated.push(await simulateDrive(image, `${image}.sim`, settings));
    }
  }

  /** Starts cold. Returns the seconds from mounted to unmounted and durable. */
  async mounted(work: Work): Promise<number> {
    // A simulated drive is not cached by the host, and its platters had better be, or it could not keep its time.
    if (this.drive === 'image') for (const image of this.images) await evict(image);
    const mounted = await this.contender.mount(this.drives, this.folder);
    return timed(() => work(this.folder, mounted).finally(mounted.unmount));
  }

  /** Those of the first drive, if it is simulated. */
  async counters(): Promise<DriveCounters | undefined> {
    return this.simulated.at(0)?.counters();
  }

  /** The distances, in blocks, of the simulated drive's seeks since the last call. */
  async takeSeeks(): Promise<number[]> {
    return this.drive === 'image' ? [] : ask(findMount(path.dirname(this.simulated[0].path)), 'seeks');
  }

  async clear(): Promise<void> {
    for (const drive of this.simulated.splice(0)) await drive.stop();
    for (const image of this.images) fs.rmSync(image, { force: true });
  }
}
