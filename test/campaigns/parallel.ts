/** Shares a long campaign among processes. Each runs this same program with SHARD set, and reports as JSON. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { range } from '../../src/base/blocks.js';

/** Resolves to every job's result, and reports each as it comes. In a shard it never returns. */
export async function runJobs(jobs, describe) {
  if (process.env.SHARD) {
    for (process.send({}); ; ) {
      const [index] = await once(process, 'message');
      process.send({ index, result: await jobs[index]() });
    }
  }
  const results = [];
  let next = 0;
  const shard = () =>
    new Promise((resolve, reject) => {
      const child = fork(process.argv[1], process.argv.slice(2), {
        env: { ...process.env, SHARD: '1' },
        serialization: 'advanced',
      });
      child.on('exit', (code, signal) =>
        signal === 'SIGTERM' ? resolve() : reject(new Error(`a shard ended with ${code ?? signal}`)),
      );
      child.on('message', ({ index, result }) => {
        if (index !== undefined) {
          results[index] = result;
          console.error(`job ${index + 1} of ${jobs.length}: ${describe(result, index)}`);
        }
        if (next < jobs.length) child.send(next++);
        else child.kill();
      });
    });
  await Promise.all(range(Number(process.env.JOBS ?? availableParallelism())).map(shard));

  return results;
}
