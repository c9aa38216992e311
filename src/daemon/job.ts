/** What a daemon is asked to serve, and the two ways to run one. */
import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { Refusal } from '../base/errors.js';
import { startMarked } from '../os/io-flusher.js';
import type { DriveOptions } from '../sim/drive.js';
import type { Report, Service } from './serve.js';

export type Job = { source: string; directory: string } & (
  | { kind: 'mount' | 'disk'; options: string; sloppy?: boolean; isForMount8?: boolean }
  | { kind: 'sim'; drive: Partial<DriveOptions> }
);

export type DaemonMessage = { mounted: true } | { warning: string } | { error: string };

/** V8 would give short-lived objects 32 MiB or more, and be no faster. See `load` in launch.cts too. */
export const NODE_FLAGS = ['--max-semi-space-size=4'];

/** Serves in this process, and resolves when the volume is closed. */
export async function runJob(job: Job, onMounted: (target: string) => void, report: Report): Promise<void> {
  const { checkMountPoint, serve } = await import('./serve.js');
  let open: () => Promise<Service>;
  if (job.kind === 'sim') open = async () => (await import('./sim-service.js')).simService(job.source, job.drive);
  else {
    const options = (await import('./options.js')).parseMountOptions(job.options, job);
    options.isForMount8 = job.isForMount8;
    const service =
      job.kind === 'disk'
        ? (await import('./disk-service.js')).diskService
        : (await import('./filesystem-service.js')).filesystemService;
    open = () => service(job.source, options, report);
  }
  const target = checkMountPoint(job.directory);
  await serve(target, open, () => onMounted(target), report);
}

/** Starts a daemon that outlives this process, and resolves to its process id once it has mounted. */
export function startJob(job: Job, warn: Report): Promise<number> {
  const program = fileURLToPath(new URL('../cli/bin/daemon.cjs', import.meta.url));
  const daemon = startMarked(() =>
    spawn(process.execPath, [...NODE_FLAGS, program, job.kind, job.source, job.directory], {
      detached: true,
      stdio: ['ignore', 'ignore', process.env.DEBUG ? 'inherit' : 'ignore', 'ipc'],
      serialization: 'advanced',
      // Node would parse every extra certificate before it starts, and a daemon needs none.
      env: { UV_THREADPOOL_SIZE: '24', ...process.env, NODE_EXTRA_CA_CERTS: undefined },
    }),
  );
  daemon.send(job);
  return new Promise((resolve, reject) => {
    let failure: string | undefined;
    daemon.on('error', reject);
    daemon.on('exit', (code, signal) =>
      reject(new Refusal(failure ?? `the daemon ended with ${signal ?? `status ${code}`} before it had mounted`)),
    );
    daemon.on('message', (message: DaemonMessage) => {
      if ('warning' in message) warn(message.warning);
      else if ('error' in message) {
        failure = message.error;
        daemon.disconnect();
      } else {
        daemon.disconnect();
        daemon.unref();
        resolve(daemon.pid as number);
      }
    });
  });
}
