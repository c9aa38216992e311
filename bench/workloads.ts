/** The papers' workloads. Each needs only a folder, so it can run on any filesystem. */
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { KIB, MIB, range } from '../src/base/blocks.js';
import { Random } from '../src/sim/random.js';
import { run, shell } from './shell.js';

export interface Workload {
  /** Fills the folder before the measured mount. */
  prepare?(folder: string, scratch: string): Promise<unknown>;
  /** Does what should not be timed, and returns the work. That may return response times in milliseconds. */
  start(scratch: string): Promise<(folder: string) => Promise<number[] | unknown>>;
}

const MAIL_FILES = 500;

export function varmail(threads: number, fsyncs: number, sizeBytes = 16 * KIB): Workload {
  return {
    async prepare(folder) {
      for (const index of range(MAIL_FILES)) fs.writeFileSync(`${folder}/${index}`, Buffer.alloc(16 * KIB, index));
    },
    async start() {
      const random = new Random('varmail');
      const workers = range(threads).map(() => {
        const files = range(fsyncs / threads).map(() => random.below(MAIL_FILES));
        return new Worker(new URL('./mailer.mjs', import.meta.url), { workerData: { files, sizeBytes }, execArgv: [] });
      });
      await Promise.all(workers.map((worker) => once(worker, 'message')));
      return async (folder) => {
        for (const worker of workers) worker.postMessage(folder);
        await Promise.all(workers.map((worker) => once(worker, 'message')));
      };
    },
  };
}

/** Bursts of synchronous writes of 1 to 4 KiB, at random places in one file. */
export function bursts(burstCount: number, writesEach = 50): Workload {
  const blockCount = 4096;
  return {
    prepare: async (folder) => fs.writeFileSync(`${folder}/table`, Buffer.alloc(blockCount * 4 * KIB, 1)),
    start: async () => async (folder) => {
      const random = new Random('bursts');
      // With the file cached, a part of a page can be written without a read first.
      fs.readFileSync(`${folder}/table`);
      const fd = fs.openSync(`${folder}/table`, fs.constants.O_RDWR | fs.constants.O_SYNC);
      const responsesMs: number[] = [];
      for (const _ of range(burstCount)) {
        await setTimeout(2000);
        for (const _ of range(writesEach)) {
          const data = random.bytes((1 + random.below(4)) * KIB);
          const startMs = performance.now();
          fs.writeSync(fd, data, 0, data.length, random.below(blockCount) * 4 * KIB);
          responsesMs.push(performance.now() - startMs);
        }
      }
      fs.closeSync(fd);
      return responsesMs;
    },
  };
}

export function appendsAndFlushes(): Workload {
  return {
    start: async () => async (folder) => {
      const fd = fs.openSync(`${folder}/disk`, 'r+');
      const responsesMs = range(300).map(() => {
        const startMs = performance.now();
        fs.writeSync(fd, Buffer.alloc(4 * KIB));
        fs.fdatasyncSync(fd);
        return performance.now() - startMs;
      });
      fs.closeSync(fd);
      return responsesMs;
    },
  };
}

export function postmark(files: number, transactions: number): Workload {
  return {
    async start(scratch) {
      const script = path.join(scratch, 'postmark.cfg');
      fs.writeFileSync(script, `set number ${files}\nset transactions ${transactions}\nrun\nquit\n`);
      return (folder) => run('postmark', [script], { cwd: folder });
    },
  };
}

/** Files of 1 to 24 KiB, fifty to a folder. */
export function treePaths(fileCount: number): string[] {
  return range(fileCount).map((index) => `tree/d${Math.floor(index / 500)}/e${Math.floor(index / 50)}/f${index}`);
}

export async function makeTree(folder: string, fileCount: number): Promise<void> {
  const random = new Random('tree');
  for (const file of treePaths(fileCount)) {
    fs.mkdirSync(path.dirname(`${folder}/${file}`), { recursive: true });
    fs.writeFileSync(`${folder}/${file}`, random.bytes(KIB + random.below(23 * KIB)));
  }
}

async function archive(scratch: string, name: string, fill: (folder: string) => Promise<void>): Promise<string> {
  const file = path.join(scratch, `${name}.tar`);
  if (fs.existsSync(file)) return file;
  const source = fs.mkdtempSync(`${file}-`);
  await fill(source);
  await run('tar', ['-cf', file, '-C', source, 'tree']);
  fs.rmSync(source, { recursive: true });
  return file;
}

/** Each user unpacks a tree of its own, copies it, and removes both. */
export function untarCopyRemove(users: number, filesEach: number): Workload {
  return {
    async start(scratch) {
      const tar = await archive(scratch, `tree-${filesEach}`, (folder) => makeTree(folder, filesEach));
      const script = (user: number): string =>
        `mkdir u${user}; cd u${user}; tar -xf '${tar}'; cp -r tree copy; rm -r tree copy`;
      return (folder) => Promise.all(range(users).map((user) => shell(script(user), folder))).then(() => undefined);
    },
  };
}

export function unpackAndBuild(sourceCount: number): Workload {
  const fill = async (folder: string): Promise<void> => {
    fs.mkdirSync(`${folder}/tree`);
    for (const index of range(sourceCount)) {
      const functions = range(40).map((n) => `int f${index}_${n}(int x) { return printf("%d", x * ${n} + ${index}); }`);
      fs.writeFileSync(`${folder}/tree/m${index}.c`, `#include <stdio.h>\n${functions.join('\n')}\n`);
    }
    fs.writeFileSync(`${folder}/tree/Makefile`, 'lib.a: $(patsubst %.c,%.o,$(wildcard *.c))\n\tar rcs $@ $^\n');
  };
  return {
    async start(scratch) {
      const tar = await archive(scratch, `sources-${sourceCount}`, fill);
      return (folder) => shell(`tar -xf '${tar}'; make -s -C tree`, folder);
    },
  };
}

/** Sixteen clients each read ten whole files and then append to a shared log, over and over. */
export function webserver(rounds: number): Workload {
  return {
    prepare: varmail(1, 0).prepare,
    start: async () => async (folder) => {
      const client = async (seed: number): Promise<void> => {
        const random = new Random(seed);
        for (const _ of range(rounds)) {
          for (const _ of range(10)) await fs.promises.readFile(`${folder}/${random.below(MAIL_FILES)}`);
          await fs.promises.appendFile(`${folder}/log`, Buffer.alloc(16 * KIB, seed));
        }
      };
      await Promise.all(range(16).map(client));
    },
  };
}

export function streamWrite(sizeMib: number): Workload {
  return {
    start: async () => (folder) => shell(`dd if=/dev/zero of=stream bs=1M count=${sizeMib} conv=fsync`, folder),
  };
}

export function streamRead(sizeMib: number): Workload {
  return {
    prepare: async (folder) => fs.writeFileSync(`${folder}/stream`, new Random('stream').bytes(sizeMib * MIB)),
    start: async () => (folder) => shell('dd if=stream of=/dev/null bs=1M', folder),
  };
}

/** Reads 400 of a tree's 3,000 files in a fixed, scattered order, with a share of them swapped for others. */
export function scatteredRead(swappedShare = 0, seed = 'scatter'): Workload {
  const shuffled = new Random(seed).shuffled(treePaths(3000));
  const files = range(400).map(
    (index) => shuffled[swappedShare > 0 && index % (1 / swappedShare) === 5 ? 400 + index : index],
  );
  return {
    prepare: (folder) => makeTree(folder, 3000),
    start: async () => async (folder) => {
      for (const file of files) fs.readFileSync(`${folder}/${file}`);
    },
  };
}

/** Node loads mocha, with all that it needs, from a copy of this project's node_modules. */
export function programStart(): Workload {
  const modules = fileURLToPath(new URL('../node_modules', import.meta.url));
  return {
    prepare: (folder) => run('cp', ['-r', modules, folder]),
    start: async () => (folder) =>
      run(process.execPath, ['-e', "require('mocha'); require('vega'); require('vega-lite')"], { cwd: folder }),
  };
}
