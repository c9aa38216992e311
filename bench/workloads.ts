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
import { archiveOf, type Contents, oneFile, sourceTree, TREE_FILE_BYTES, treePaths } from './trees.js';

export interface Workload {
  contents?: Contents;
  /** The most space that it takes, with its contents, where that is more than a few MiB. */
  footprintBytes?: number;
  /** Does what should not be timed, and returns the work. That may return response times in milliseconds. */
  start(scratch: string): Promise<(folder: string) => Promise<number[] | unknown>>;
}

const MAIL_FILES = 500;

const MAILBOXES: Contents = {
  name: 'mail',
  async fill(folder) {
    for (const index of range(MAIL_FILES)) fs.writeFileSync(`${folder}/${index}`, Buffer.alloc(16 * KIB, index));
  },
};

export function varmail(threads: number, fsyncs: number, sizeBytes = 16 * KIB): Workload {
  return {
    contents: MAILBOXES,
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
    contents: oneFile(blockCount * 4 * KIB),
    start: async () => async (folder) => {
      const random = new Random('bursts');
      // With the file cached, a part of a page can be written without a read first.
      fs.readFileSync(`${folder}/file`);
      const fd = fs.openSync(`${folder}/file`, fs.constants.O_RDWR | fs.constants.O_SYNC);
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
      return async (folder) => {
        // It carries on after an error, and ends with status 0, so a broken filesystem would look fast.
        const [error] = /^Error.*/m.exec(await shell(`postmark '${script}' 2>&1`, folder)) ?? [];
        if (error) throw new Error(`postmark says: ${error}`);
      };
    },
  };
}

/** Each user unpacks a tree of its own, copies it, and removes both. */
export function untarCopyRemove(users: number, filesEach: number): Workload {
  return {
    footprintBytes: 2 * users * filesEach * TREE_FILE_BYTES,
    async start(scratch) {
      const tar = await archiveOf(sourceTree(filesEach), scratch);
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
      const tar = await archiveOf({ name: `sources-${sourceCount}`, fill }, scratch);
      return (folder) => shell(`tar -xf '${tar}'; make -s -C tree`, folder);
    },
  };
}

/** Sixteen clients each read ten whole files and then append to a shared log, over and over. */
export function webserver(rounds: number): Workload {
  return {
    contents: MAILBOXES,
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

export function streamWrite(sizeMib: number, callBytes = MIB): Workload {
  const calls = (sizeMib * MIB) / callBytes;
  return {
    start: async () => (folder) => shell(`dd if=/dev/zero of=stream bs=${callBytes} count=${calls} conv=fsync`, folder),
  };
}

export function streamRead(sizeMib: number): Workload {
  return {
    contents: oneFile(sizeMib * MIB),
    start: async () => (folder) => shell('dd if=file of=/dev/null bs=1M', folder),
  };
}

/** Reads 400 of a tree's 3,000 files in a fixed, scattered order, with a share of them swapped for others. */
export function scatteredRead(swappedShare = 0, seed = 'scatter'): Workload {
  const shuffled = new Random(seed).shuffled(treePaths(3000));
  const files = range(400).map(
    (index) => shuffled[swappedShare > 0 && index % (1 / swappedShare) === 5 ? 400 + index : index],
  );
  return {
    contents: sourceTree(3000),
    start: async () => async (folder) => {
      for (const file of files) fs.readFileSync(`${folder}/${file}`);
    },
  };
}

/** Node loads mocha, with all that it needs, from a copy of this project's node_modules. */
export function programStart(): Workload {
  const modules = fileURLToPath(new URL('../node_modules', import.meta.url));
  return {
    contents: { name: 'modules', fill: (folder) => run('cp', ['-r', `${modules}/.`, `${folder}/node_modules`]) },
    start: async () => (folder) =>
      run(process.execPath, ['-e', "require('mocha'); require('vega'); require('vega-lite')"], { cwd: folder }),
  };
}
