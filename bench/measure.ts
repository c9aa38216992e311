/** One measurement of one contender. */
import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import type { DriveCounters } from 'dcdfs';
import { sum } from '../src/base/blocks.js';
import { churn, makeRoom } from './ageing.js';
import type { Contender } from './contenders.js';
import { timed } from './shell.js';
import { Stage } from './stage.js';
import type { Experiment } from './suite.js';

export interface Sample {
  seconds: number;
  /** What the simulated drive did from mounted to unmounted. */
  drive?: DriveCounters;
  /** The daemon's processor time during the work, and its peak memory. */
  daemon?: { cpuMs: number; peakMib: number };
  responsesMs?: number[];
  seekBlocks?: number[];
}

/** Enough for the sequence cache to make its copies. */
const IDLE_MS = 8000;
const MS_PER_TICK = 10;

function usageOf(pid: number): { cpuMs: number; peakMib: number } {
  const fields = fs
    .readFileSync(`/proc/${pid}/stat`, 'utf8')
    .replace(/^.*\) /, '')
    .split(' ');
  const peakKib = /VmHWM:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1];
  return { cpuMs: (Number(fields[11]) + Number(fields[12])) * MS_PER_TICK, peakMib: Number(peakKib) / 1024 };
}

function since(before: DriveCounters, after: DriveCounters): DriveCounters {
  const change = { ...after };
  for (const name of Object.keys(after) as (keyof DriveCounters)[]) change[name] -= before[name];
  return change;
}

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

async function makeImages(stage: Stage, experiment: Experiment, scratch: string): Promise<void> {
  const { sizeBytes, isAged, drive } = experiment;
  const { contents, footprintBytes = 0 } = experiment.workload;
  const makeAged = async (): Promise<void> => {
    await stage.format(sizeBytes);
    await stage.fill(async (folder) => churn(folder));
  };
  const addContents = async (folder: string): Promise<void> => {
    if (isAged) makeRoom(folder, footprintBytes);
    await contents?.fill(folder, scratch);
  };
  const make = async (): Promise<void> => {
    if (isAged) await stage.reuse(`aged-${sizeBytes}`, makeAged);
    else await stage.format(sizeBytes);
    if (isAged || contents) await stage.fill(addContents);
    await stage.contender.settle?.(stage.images);
  };
  // A copy has holes where mkfs had allocated space, which only a simulated drive hides.
  if (drive === 'image') await make();
  else await stage.reuse([contents?.name, sizeBytes, isAged && footprintBytes].join('-'), make);
}

async function rehearse(stage: Stage, { rehearsal }: Experiment, scratch: string): Promise<void> {
  if (!rehearsal) return;
  for (const restMs of [0, IDLE_MS]) {
    const work = await rehearsal.start(scratch);
    await stage.mounted((folder) => work(folder).then(() => setTimeout(restMs)));
  }
}

export async function measure(given: Experiment, contender: Contender, scratch: string): Promise<Sample> {
  const experiment = { ...given, workload: contender.workload ?? given.workload };
  const stage = new Stage(scratch, contender, contender.drive ?? experiment.drive);
  try {
    await makeImages(stage, experiment, scratch);
    await stage.start();
    if (contender.learns) await rehearse(stage, experiment, scratch);
    const work = await perform(experiment, scratch);
    let sample: Sample = { seconds: 0 };
    let driveBefore: DriveCounters | undefined;
    const seconds = await stage.mounted(async (folder, { pid }) => {
      driveBefore = await stage.counters();
      const cpuBeforeMs = pid ? usageOf(pid).cpuMs : 0;
      if (experiment.rehearsal) await stage.takeSeeks();
      sample = await work(folder);
      if (experiment.rehearsal) sample.seekBlocks = await stage.takeSeeks();
      sample.daemon = pid ? usageOf(pid) : undefined;
      if (sample.daemon) sample.daemon.cpuMs -= cpuBeforeMs;
    });
    const driveAfter = await stage.counters();
    if (driveBefore && driveAfter) sample.drive = since(driveBefore, driveAfter);
    return experiment.measure ? sample : { ...sample, seconds };
  } finally {
    await stage.clear();
  }
}
