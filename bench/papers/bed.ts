/** A volume of 1 GiB on the reference disk, in this process and on a virtual clock, where only the disk takes time. */
import { formatExt4 } from '../../mkfs/ext4.js';
import { formatVolume } from '../../mkfs/format.js';
import { BLOCKS_PER_MIB, sum } from '../../src/base/blocks.js';
import { sleep } from '../../src/base/environment.js';
import { parseWorkload } from '../../src/cce/workload.js';
import { parseMountOptions } from '../../src/daemon/options.js';
import { FileType } from '../../src/ext4/inode.js';
import { Filesystem } from '../../src/fs/filesystem.js';
import { seededEnvironment } from '../../src/sim/clocks.js';
import { SimulatedDrive } from '../../src/sim/drive.js';
import { MemoryMedium } from '../../src/sim/medium.js';
import { planRegions } from '../../src/volume/layout.js';
import { openSession, type Session } from '../../src/volume/session.js';

const DRIVE_BLOCKS = 1024 * BLOCKS_PER_MIB;

export const mean = (values: readonly number[]): number => sum(values) / values.length;

export class Bed {
  private readonly environment = seededEnvironment(1);
  private readonly medium = new MemoryMedium(DRIVE_BLOCKS);

  static async format(flush?: string): Promise<Bed> {
    const bed = new Bed();
    const { environment } = bed;
    const shape = { raid: 0, driveCount: 1, workload: flush ? parseWorkload(flush) : undefined };
    const request = { ...shape, ...planRegions({ ...shape, driveBlocks: DRIVE_BLOCKS }), isRaw: false, name: '' };
    const device = new SimulatedDrive(bed.medium, environment.clock, { timed: false, cacheBytes: 0 });
    await environment.clock.run(
      formatVolume([{ name: 'drive', device }], request, environment, (home, uuid) =>
        formatExt4(home, { uuid, name: '', uid: 0, gid: 0 }, environment),
      ),
    );
    return bed;
  }

  /** Mounts with these `-o` options, runs `work`, and unmounts. */
  mounted<T>(options: string, work: (session: Session) => Promise<T>): Promise<T> {
    const { environment } = this;
    const device = new SimulatedDrive(this.medium, environment.clock, { lying: options.includes('discreet') });
    const machine = { environment, host: { hostName: 'bench', machineId: '' } };
    const mountAndWork = async (): Promise<T> => {
      const session = await openSession([{ name: 'drive', device }], {
        ...parseMountOptions(options).session,
        ...machine,
      });
      const result = await work(session);
      await session.close();
      device.writeBack();
      return result;
    };
    return environment.clock.run(mountAndWork());
  }

  /** Makes files of these sizes, with nothing left in the log. Returns their inode numbers. */
  async fill(sizesBytes: number[]): Promise<number[]> {
    return this.mounted('nodcd', async ({ fs }) => {
      const inos: number[] = [];
      for (const sizeBytes of sizesBytes) inos.push(await put(fs, `old${inos.length}`, Buffer.alloc(sizeBytes, 1)));
      return inos;
    });
  }

  pause(delayMs: number): Promise<void> {
    return sleep(this.environment.clock, delayMs);
  }

  async timeMs(work: () => Promise<unknown>): Promise<number> {
    const startMs = this.environment.clock.nowMs();
    await work();
    return this.environment.clock.nowMs() - startMs;
  }
}

export async function put(fs: Filesystem, name: string, data: Buffer): Promise<number> {
  const { ino } = await fs.create(Filesystem.ROOT, Buffer.from(name), {
    mode: FileType.Regular | 0o644,
    uid: 0,
    gid: 0,
  });
  await fs.write(ino, 0, data);
  return ino;
}

export async function writeAndSync(fs: Filesystem, ino: number, offsetBytes: number, data: Buffer): Promise<void> {
  await fs.write(ino, offsetBytes, data);
  await fs.sync(ino);
}
