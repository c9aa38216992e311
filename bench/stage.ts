/** One contender's drives and mounts for one measurement. */
import fs from 'node:fs';
import path from 'node:path';
import { type SimulatedDrive, simulateDrive } from 'dcdfs';
import { range } from '../src/base/blocks.js';
import { ask, findMount } from '../src/daemon/control.js';
import { CLI, type Contender, type DriveKind, makeImage } from './contenders.js';
import { evict, run, timed } from './shell.js';

export class Stage {
  readonly folder: string;
  readonly images: string[];
  private simulated: SimulatedDrive[] = [];

  constructor(
    scratch: string,
    private readonly contender: Contender,
    private readonly drive: DriveKind,
  ) {
    this.folder = path.join(scratch, 'mount');
    this.images = range(contender.driveCount ?? 1).map((index) => path.join(scratch, `drive${index}.img`));
    fs.mkdirSync(this.folder, { recursive: true });
  }

  /** It is set up on the bare images, which saves simulated time. */
  async prepare(sizeBytes: number, fill: (folder: string) => Promise<unknown>): Promise<void> {
    for (const image of this.images) makeImage(image, sizeBytes);
    await this.contender.format(this.images);
    const unmount = await this.contender.mount(this.images, this.folder);
    await fill(this.folder).finally(unmount);
    if (this.contender.name.startsWith('dcdfs')) await run(process.execPath, [CLI, 'destage', this.images.join(':')]);
    if (this.drive === 'image') return;
    for (const image of this.images) {
      fs.mkdirSync(`${image}.sim`, { recursive: true });
      this.simulated.push(
        await simulateDrive(image, `${image}.sim`, {
          lying: this.drive === 'lying',
          cache: this.drive === 'uncached' ? 0 : '2M',
        }),
      );
    }
  }

  get drives(): string[] {
    return this.drive === 'image' ? this.images : this.simulated.map((drive) => drive.path);
  }

  /** Starts cold. Returns the seconds from mounted to unmounted and durable. */
  async mounted(work: (folder: string) => Promise<unknown>): Promise<number> {
    for (const image of this.images) await evict(image);
    const unmount = await this.contender.mount(this.drives, this.folder);
    return timed(() => work(this.folder).finally(unmount));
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
