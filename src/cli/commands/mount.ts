import path from 'node:path';
import { oneOf, parseSize } from '../../base/text.js';
import { type Job, NODE_FLAGS, runJob, startJob } from '../../daemon/job.js';
import { parseMountOptions } from '../../daemon/options.js';
import { restartMarked } from '../../os/io-flusher.js';
import { REPLACEMENTS } from '../../sim/replacement.js';
import { complain, say, UsageError, withProgress } from '../terminal.js';

interface ServeOptions {
  foreground?: boolean;
  options?: string;
}

interface MountCall extends ServeOptions {
  sloppy?: boolean;
  isForMount8?: boolean;
}

interface SimOptions extends ServeOptions {
  lying?: boolean;
  cache?: string;
  replacement?: string;
  segments?: string;
  stream?: string;
  instant?: boolean;
  seed?: string;
  cut?: boolean;
  fail?: string;
  badBlock?: string;
}

async function run(job: Job, { foreground }: ServeOptions): Promise<void> {
  if (!foreground) return void (await withProgress('mounting', () => startJob(job, complain)));
  restartMarked(NODE_FLAGS);
  await runJob(job, (target) => say(`mounted at ${target}; Ctrl-C or 'dcdfs unmount' ends it`), complain);
}

async function mount(
  [source, directory]: [string, string],
  { foreground, options = '', sloppy, isForMount8 }: MountCall,
): Promise<void> {
  const parsed = parseMountOptions(options, { sloppy });
  if (parsed.remount) return (await import('../../daemon/remount.js')).remountVolume(directory, parsed, complain);
  if (isForMount8) {
    const { joinMount } = await import('../../daemon/second-mount.js');
    if (await joinMount(source, directory, parsed)) return;
  }
  await run({ kind: 'mount', source, directory, options, sloppy, isForMount8 }, { foreground });
}

async function controlSim(directory: string, { cut, fail, badBlock }: SimOptions): Promise<void> {
  const { ask, findMount } = await import('../../daemon/control.js');
  if (fail !== undefined)
    await ask(findMount(directory), 'fail', oneOf('--fail', fail, ['read', 'write', 'flush', 'all', 'none']));
  if (badBlock !== undefined) {
    const { parseCount } = await import('../arguments.js');
    await ask(findMount(directory), 'spoil', parseCount('--bad-block', badBlock));
  }
  if (cut) await ask(findMount(directory), 'cut');
}

export const actions = {
  mount,

  async 'mount.dcdfs'(
    args: [string, string],
    { options = '', fake, sloppy, verbose }: MountCall & { fake?: boolean; verbose?: boolean },
  ): Promise<void> {
    if (fake) parseMountOptions(options, { sloppy });
    else await mount(args, { options, sloppy, isForMount8: true });
    if (verbose) say(`${args[0]} ${fake ? 'would be' : 'is'} mounted on ${args[1]}`);
  },

  async unmount([directory]: [string]): Promise<void> {
    const { unmount } = await import('../../daemon/unmount.js');
    if ((await withProgress('unmounting', () => unmount(directory))) === 'cleared')
      say(`cleared ${directory}, whose daemon had died; the next mount recovers the volume`);
  },

  disk: ([source, directory]: [string, string], { foreground, options = '' }: ServeOptions) =>
    run({ kind: 'disk', source, directory, options }, { foreground }),

  async sim([first, directory]: (string | undefined)[], options: SimOptions): Promise<void> {
    const isControl = options.cut || options.fail !== undefined || options.badBlock !== undefined;
    if (first === undefined || isControl !== (directory === undefined))
      throw new UsageError('give IMAGE and DIR to start a drive, or only DIR with --cut, --fail or --bad-block');
    if (directory === undefined) return controlSim(first, options);
    const { parseCount } = await import('../arguments.js');
    const { cache = '2M', replacement = 'lru', segments = '16', seed = '1', stream } = options;
    const drive = {
      lying: options.lying ?? false,
      cacheBytes: cache === '0' ? 0 : parseSize(cache),
      replacement: oneOf('--replacement', replacement, REPLACEMENTS),
      segments: parseCount('--segments', segments, 1, 65536),
      streamBytes: stream === undefined ? Infinity : parseSize(stream),
      timed: !options.instant,
      seed: parseCount('--seed', seed),
    };
    await run({ kind: 'sim', source: path.resolve(first), directory, drive }, options);
  },
};
