/** The filesystems that are compared, each made and mounted with its own defaults. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import * as dcdfs from 'dcdfs';
import { mountAt } from '../src/os/mount-table.js';
import { run, syncFile } from './shell.js';
import { appendsAndFlushes, type Workload } from './workloads.js';

export const CLI = fileURLToPath(new URL('../dist/src/cli/bin/dcdfs.cjs', import.meta.url));

/** `disk` is the simulated reference disk. `lying` ignores flushes, and `uncached` has its write cache turned off. */
export type DriveKind = 'image' | 'disk' | 'lying' | 'uncached';

export interface Contender {
  name: string;
  /** In place of the experiment's drive. */
  drive?: DriveKind;
  driveCount?: number;
  /** In place of the experiment's workload. */
  workload?: Workload;
  format(images: string[]): Promise<unknown>;
  /** Returns a function that unmounts, and returns once all is durable. */
  mount(drives: string[], folder: string): Promise<() => Promise<unknown>>;
}

function kernel(name: string, mkfs: string[]): Contender {
  return {
    name,
    format: ([image]) => run(`mkfs.${name}`, [...mkfs, image]),
    async mount([drive], folder) {
      await run('mount', ['-t', name, '-o', 'loop', drive, folder]);
      return () => run('umount', [folder]);
    },
  };
}

function fusePeer(name: string, format: Contender['format'], args: string[]): Contender {
  return {
    name,
    format,
    async mount([drive], folder) {
      const daemon = spawn(name, [drive, folder, ...args], { stdio: 'ignore' });
      const exited = once(daemon, 'exit');
      while (!mountAt(folder))
        if (await Promise.race([exited, setTimeout(5)])) throw new Error(`${name} did not mount`);
      return async () => {
        await run('umount', [folder]);
        await exited;
        syncFile(drive);
      };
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
  workload: appendsAndFlushes(),
  format: async () => {},
  async mount([drive], folder) {
    fs.symlinkSync(drive, `${folder}/disk`);
    return async () => fs.unlinkSync(`${folder}/disk`);
  },
};

export function ours(
  options = '',
  { drive, hasLogDrive }: { drive?: DriveKind; hasLogDrive?: boolean } = {},
): Contender {
  return {
    name: ['dcdfs', options, hasLogDrive && 'log drive', drive && `(${drive})`].filter(Boolean).join(' '),
    drive,
    driveCount: hasLogDrive ? 2 : 1,
    format: ([image, log]) =>
      run(process.execPath, [CLI, 'mkfs', '--flush', '1x2560K', ...(log ? ['--log-device', log] : []), image]),
    async mount(drives, folder) {
      await dcdfs.mount(drives.join(':'), folder, [options]);
      return () => dcdfs.unmount(folder);
    },
  };
}

export function makeImage(file: string, sizeBytes: number): void {
  fs.writeFileSync(file, '');
  fs.truncateSync(file, sizeBytes);
}
