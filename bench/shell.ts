import { execFile } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { promisify } from 'node:util';

const TIMEOUT_MS = 20 * 60_000;

export async function run(command: string, args: string[], options: { cwd?: string } = {}): Promise<string> {
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  const { stdout } = await promisify(execFile)(command, args, {
    ...options,
    env,
    timeout: TIMEOUT_MS,
    maxBuffer: 2 ** 28,
  });
  return stdout.trim();
}

export function shell(script: string, cwd: string): Promise<string> {
  return run('sh', ['-ec', script], { cwd });
}

export async function inScratch(work: (scratch: string) => Promise<void>): Promise<void> {
  const scratch = fs.mkdtempSync(path.join(os.tmpdir(), 'dcdfs-bench-'));
  await work(scratch);
  // After a failure it stays, because something may still be mounted in it.
  fs.rmSync(scratch, { recursive: true });
}

export function syncFile(file: string): void {
  const fd = fs.openSync(file, 'r');
  fs.fsyncSync(fd);
  fs.closeSync(fd);
}

/** Drops one file from the host's page cache, so that every contender starts as cold as dcdfs, which bypasses it. */
export async function evict(file: string): Promise<void> {
  syncFile(file);
  await run('dd', [`if=${file}`, 'iflag=nocache', 'count=0']);
}

export async function timed(work: () => Promise<unknown>): Promise<number> {
  const startMs = performance.now();
  await work();
  return (performance.now() - startMs) / 1000;
}
