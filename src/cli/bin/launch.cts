/**
 * Starts a program from the bundle that the build makes, with the code that V8 compiled then. Finding, linking and
 * compiling two hundred modules would take longer than most commands run.
 * It is CommonJS, because the thread pool's size must be set before the module loader first uses the pool.
 */
import fs from 'node:fs';
import path from 'node:path';
import { Script } from 'node:vm';

type Programs = typeof import('./programs.js');

export const BUNDLE = path.join(__dirname, 'bundle.js');
export const CODE_CACHE = path.join(__dirname, 'bundle.cache');

let loaded: Programs | undefined;

/** A cache from another version of Node is passed over by V8, which then compiles the bundle as it runs. */
export function compile(cachedData?: Buffer): Script {
  return new Script(fs.readFileSync(BUNDLE, 'utf8'), { filename: BUNDLE, cachedData });
}

export function load(): Programs {
  if (loaded) return loaded;
  process.env.UV_THREADPOOL_SIZE ??= '24';
  // A daemon's flag has done its work once the heap is made, and V8 would refuse the cache over it.
  if (process.execArgv.some((flag) => flag.startsWith('--max-semi-space-size=')))
    require('node:v8').setFlagsFromString('--max-semi-space-size=0');
  const cache = fs.existsSync(CODE_CACHE) ? fs.readFileSync(CODE_CACHE) : undefined;
  const evaluate = compile(cache).runInThisContext();
  loaded = evaluate(require, __dirname) as Programs;
  return loaded;
}

export function launch(program: 'dcdfs' | 'mkfs' | 'fsck' | 'mount'): void {
  void load().runCommand(program, process.argv.slice(2));
}
