/** The library: make, mount, unmount and check volumes, and run a simulated drive to test crash safety on. */
import path from 'node:path';
import { describeFinding } from '../fsck/findings.js';
import { fsck } from '../fsck/fsck.js';
import { ExitCode } from '../fsck/outcome.js';
import { mkfs } from '../mkfs/mkfs.js';
import { ignore } from './base/errors.js';
import { parseSize } from './base/text.js';
import { parseWorkload } from './cce/workload.js';
import { ask, findMount } from './daemon/control.js';
import { startJob } from './daemon/job.js';
import { unmount as unmountAndWait } from './daemon/unmount.js';
import { onThisMachine, VolumeFiles } from './volume/files.js';

export type { Access, AccessRecord, StripeInfo, TierControls, TierPolicy, TierSummary } from './tiers/policy.js';

/** A number of bytes, or a size as people type it, like `'2G'`. */
export type Size = number | string;

const bytesOf = (size: Size | undefined): number | undefined =>
  size === undefined ? undefined : parseSize(String(size));

export interface MakeOptions {
  /** Creates the image if there is none. */
  size?: Size;
  label?: string;
  /** The flush workload that discreet mode needs, like `'1x2560K'`. */
  flush?: string;
  /** Overwrite whatever is there. */
  force?: boolean;
}

/** Like `mkfs.dcdfs`. */
export async function makeVolume(volume: string, { size, label, flush, force }: MakeOptions = {}): Promise<void> {
  await mkfs(volume, {
    sizeBytes: bytesOf(size),
    name: label,
    workload: flush === undefined ? undefined : parseWorkload(flush),
    force,
  });
}

/** Like `dcdfs mount`. The daemon runs in a process of its own, whose id is returned. */
export async function mount(
  volume: string,
  directory: string,
  options: readonly string[] = [],
): Promise<{ pid: number }> {
  return { pid: await startJob({ kind: 'mount', source: volume, directory, options: options.join(',') }, ignore) };
}

/** Resolves once the volume is durable and closed. If it could not be, the folder is still unmounted, and this rejects. */
export async function unmount(directory: string): Promise<void> {
  await unmountAndWait(directory);
}

export interface CheckResult {
  status: 'clean' | 'repaired' | 'damaged';
  problems: string[];
}

/** Like `fsck.dcdfs -fn`, or with `repair` like `fsck.dcdfs -fy`. */
export function checkVolume(volume: string, { repair = false } = {}): Promise<CheckResult> {
  return VolumeFiles.with(volume, repair ? 'write' : 'read', async ({ drives }) => {
    const { code, findings, summary } = await fsck(drives, {
      ...onThisMachine(),
      force: true,
      approve: repair ? async () => true : undefined,
    });
    const problems = findings.map((finding) => describeFinding(finding, { isRepaired: code === ExitCode.Repaired }));
    if (code === ExitCode.Unrepaired) return { status: 'damaged', problems: problems.length > 0 ? problems : summary };
    return { status: code === ExitCode.Repaired ? 'repaired' : 'clean', problems };
  });
}

export interface DriveSettings {
  /** Acknowledge flushes without performing them. */
  lying?: boolean;
  /** The write cache. The default is 2 MiB. */
  cache?: Size;
  replacement?: 'lru' | 'fifo' | 'random' | 'segmented';
  /** Answer at once, not as slowly as a 7200 rpm disk. */
  instant?: boolean;
  /** Decides what lands at a power cut. */
  seed?: number;
}

export interface DriveCounters {
  reads: number;
  readBytes: number;
  writes: number;
  writtenBytes: number;
  flushes: number;
  seeks: number;
  busyMs: number;
  cachedBytes: number;
}

export interface SimulatedDrive {
  /** The file that stands for the drive. */
  readonly path: string;
  /** Loses some of what is in the cache. Every request fails from then on. */
  cutPower(): Promise<void>;
  counters(): Promise<DriveCounters>;
  /** Without a cut before it, the cache is written to the image. */
  stop(): Promise<void>;
}

/** Like `dcdfs sim`: serves a drive, whose platters are `image`, as the file `disk` in `directory`. */
export async function simulateDrive(
  image: string,
  directory: string,
  settings: DriveSettings = {},
): Promise<SimulatedDrive> {
  const { lying = false, cache = '2M', replacement = 'lru', instant = false, seed = 1 } = settings;
  const drive = { lying, cacheBytes: cache === 0 ? 0 : bytesOf(cache), replacement, timed: !instant, seed };
  await startJob({ kind: 'sim', source: path.resolve(image), directory, drive }, ignore);
  const entry = findMount(directory);
  return {
    path: path.join(entry.target, 'disk'),
    cutPower: () => ask(entry, 'cut'),
    counters: async () => (await ask<{ drive: DriveCounters }>(entry, 'stats')).drive,
    stop: () => unmount(entry.target),
  };
}
