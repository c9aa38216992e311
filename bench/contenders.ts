/** The filesystems that are compared, each made and mounted with its own defaults. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath, pathToFileURL } from 'node:url';
import * as dcdfs from 'dcdfs';
import { mountAt } from '../src/os/mount-table.js';
import { run, syncFile } from './shell.js';
import { appendsAndFlushes, type Workload } from './workloads.js';

export const CLI = fileURLToPath(new URL('../dist/src/cli/bin/dcdfs.cjs', import.meta.url));

/** `disk` is the simulated reference disk. `lying` ignores flushes, and `uncached` has its write cache turned off. */
export type DriveKind = 'image' | 'disk' | 'lying' | 'uncached';

export interface Mounted {
  /** Of the daemon, if there is one. */
  pid?: number;
  /** Returns once all is durable. */
  unmount(): Promise<unknown>;
}

export interface Contender {
  name: string;
  /** Contenders that agree in this can start from copies of the same images. */
  formatName: string;
  /** In place of the experiment's drive. */
  drive?: DriveKind;
  driveCount?: number;
  /** In place of the experiment's workload. */
  workload?: Workload;
  format(images: string[]): Promise<unknown>;
  /** It remembers reads from one mount to the next, so it takes part in rehearsals. */
  learns?: boolean;
  /** Writes the first contents, if it does not do so itself. */
  filler?: Contender;
  /** The last step in making the images, such as what a rest would have done to them. */
  settle?(images: string[]): Promise<unknown>;
  mount(drives: string[], folder: string): Promise<Mounted>;
}

function kernel(name: string, mkfs: string[]): Contender {
  return {
    name,
    formatName: name,
    format: ([image]) => run(`mkfs.${name}`, [...mkfs, image]),
    async mount([drive], folder) {
      await run('mount', ['-t', name, '-o', 'loop', drive, folder]);
      return { unmount: () => run('umount', [folder]) };
    },
  };
}

function fusePeer(name: string, format: Contender['format'], args: string[]): Contender {
  return {
    name,
    formatName: name,
    format,
    async mount([drive], folder) {
      const daemon = spawn(name, [drive, folder, ...args], { stdio: 'ignore' });
      const exited = once(daemon, 'exit');
      while (!mountAt(folder))
        if (await Promise.race([exited, setTimeout(5)])) throw new Error(`${name} did not mount`);
      const unmount = async (): Promise<void> => {
        await run('umount', [folder]);
        await exited;
        syncFile(drive);
      };
      return { pid: daemon.pid, unmount };
    },
  };
}

// Left lazy, ext4 would zero its inode tables in the background of the measurement.
export const ext4 = kernel('ext4', ['-qF', '-b', '4096', '-E', 'lazy_itable_init=0,lazy_journal_init=0']);
export const xfs = kernel('xfs', ['-qf']);
export const btrfs = kernel('btrfs', ['-qf']);
export const fuse2fs = fusePeer('fuse2fs', ext4.format, ['-f']);
export const ntfs3g = fusePeer('ntfs-3g', ([image]) => run('mkntfs', ['-qFQ', image]), ['-o', 'no_detach']);

/** No filesystem at all: what one append and one flush cost on the simulated disk as it is served here. */
export const bareDisk: Contender = {
  name: 'bare disk',
  formatName: 'bare',
  workload: appendsAndFlushes(),
  format: async () => {},
  async mount([drive], folder) {
    fs.symlinkSync(drive, `${folder}/disk`);
    return { unmount: async () => fs.unlinkSync(`${folder}/disk`) };
  },
};

interface Setup {
  drive?: DriveKind;
  hasLogDrive?: boolean;
}

async function mountWith(library: typeof dcdfs, drives: string[], folder: string, options: string): Promise<Mounted> {
  const { pid } = await library.mount(drives.join(':'), folder, [options]);
  return { pid, unmount: () => library.unmount(folder) };
}

/** Only a discreet volume gets a flush workload, since one that has it evicts by default. */
export function ours(options = '', { drive, hasLogDrive }: Setup = {}): Contender {
  const flush = options.includes('discreet') ? ['--flush', '1x2560K'] : [];
  return {
    name: ['dcdfs', options, hasLogDrive && 'log drive', drive === 'uncached' && '(uncached)']
      .filter(Boolean)
      .join(' '),
    formatName: ['dcdfs', ...flush, hasLogDrive && 'log'].filter(Boolean).join(''),
    drive,
    learns: !options.includes('noodsc'),
    driveCount: hasLogDrive ? 2 : 1,
    format: ([image, log]) =>
      run(process.execPath, [CLI, 'mkfs', ...flush, ...(log ? ['--log-device', log] : []), image]),
    settle: (images) => run(process.execPath, [CLI, 'destage', images.join(':')]),
    mount: (drives, folder) => mountWith(dcdfs, drives, folder, options),
  };
}

/** An ext4 that Linux made and filled, and that dcdfs then adopted. */
export const adopted: Contender = {
  ...ours(),
  name: 'adopted',
  formatName: 'adopted',
  format: ext4.format,
  filler: ext4,
  settle: ([image]) => run(process.execPath, [CLI, 'adopt', image]),
};

/** Another build of dcdfs, from the folder that holds its programs. */
export async function released(programs: string): Promise<Contender> {
  const cli = fs.realpathSync(path.join(programs, 'dcdfs'));
  const library = await import(pathToFileURL(path.join(cli, '../../../index.js')).href);
  return {
    name: 'release',
    formatName: 'release',
    learns: true,
    format: ([image]) => run(process.execPath, [cli, 'mkfs', image]),
    settle: ([image]) => run(process.execPath, [cli, 'destage', image]),
    mount: (drives, folder) => mountWith(library, drives, folder, ''),
  };
}

export function makeImage(file: string, sizeBytes: number): void {
  fs.writeFileSync(file, '');
  fs.truncateSync(file, sizeBytes);
}
