import { setTimeout } from 'node:timers/promises';
import { range, sum } from '../src/base/blocks.js';
import type { Contender } from './contenders.js';
import { timed } from './shell.js';
import { Stage } from './stage.js';
import type { Experiment } from './suite.js';

export interface Sample {
  seconds: number;
  responsesMs?: number[];
  seekBlocks?: number[];
}

const IDLE_MS = 10_000;

/** Runs the workload in a folder, and returns its time and any response times. */
export async function perform({ workload }: Experiment, scratch: string): Promise<(folder: string) => Promise<Sample>> {
  const work = await workload.start(scratch);
  return async (folder) => {
    let result: unknown;
    const seconds = await timed(async () => {
      result = await work(folder);
    });
    const responsesMs = Array.isArray(result) ? result : undefined;
    return { seconds: responsesMs ? sum(responsesMs) / responsesMs.length / 1000 : seconds, responsesMs };
  };
}

export async function measure(given: Experiment, contender: Contender, scratch: string): Promise<Sample> {
  const experiment = { ...given, workload: contender.workload ?? given.workload };
  const { workload, rehearsal } = experiment;
  const stage = new Stage(scratch, contender, contender.drive ?? experiment.drive);
  try {
    await stage.prepare(experiment.sizeBytes as number, async (folder) => workload.prepare?.(folder, scratch));
    // Only dcdfs can learn from idleness, so the others are spared the wait.
    const learns = contender.name === 'dcdfs';
    for (const _ of range(rehearsal ? 2 : 0)) {
      const rehearse = await rehearsal?.start(scratch);
      await stage.mounted(async (folder) => rehearse?.(folder).then(() => setTimeout(learns ? IDLE_MS : 0)));
    }
    const work = await perform(experiment, scratch);
    let sample: Sample = { seconds: 0 };
    const seconds = await stage.mounted(async (folder) => {
      if (rehearsal) await stage.takeSeeks();
      sample = await work(folder);
      if (rehearsal) sample.seekBlocks = await stage.takeSeeks();
    });
    return experiment.measure ? sample : { seconds };
  } finally {
    await stage.clear();
  }
}
