/** What an experiment found, and how that is shown in a terminal. */
import { quantile } from '../src/base/blocks.js';
import type { Sample } from './measure.js';
import type { Experiment } from './suite.js';

export interface Result {
  name: string;
  /** By contender. */
  samples: Record<string, Sample[]>;
}

export function spreadOf(samples: Sample[]): { median: number; low: number; high: number } {
  const seconds = samples.map((sample) => sample.seconds);
  const upper = quantile(seconds, 0.5);
  const lower = quantile(seconds, 0.499);
  return { median: (lower + upper) / 2, low: Math.min(...seconds), high: Math.max(...seconds) };
}

export function formatSeconds(seconds: number): string {
  return seconds < 0.1 ? `${(seconds * 1000).toPrecision(3)} ms` : `${seconds.toPrecision(3)} s`;
}

/** The peer's time divided by the contender's. */
export function speedOf({ samples }: Result, contender: string, peer: string): number | undefined {
  if (!samples[contender] || !samples[peer]) return undefined;
  return spreadOf(samples[peer]).median / spreadOf(samples[contender]).median;
}

const megabytes = (bytes: number): string => (bytes / 1e6).toFixed(0);

/** The counts are those of the first sample. */
export function terminalRows({ drive: kind, peer }: Experiment, result: Result): string[][] {
  const driveHeadings = kind === 'image' ? [] : ['arm', 'seeks', 'reads', 'MB', 'writes', 'MB', 'flushes'];
  const rows = Object.entries(result.samples).map(([contender, samples]) => {
    const { median, low, high } = spreadOf(samples);
    const [{ drive, daemon }] = samples;
    const driveCells = drive
      ? [
          formatSeconds(drive.busyMs / 1000),
          drive.seeks,
          drive.reads,
          megabytes(drive.readBytes),
          drive.writes,
          megabytes(drive.writtenBytes),
          drive.flushes,
        ]
      : [];
    return [
      `  ${contender}`,
      formatSeconds(median),
      samples.length > 1 ? `${formatSeconds(low)} to ${formatSeconds(high)}` : '',
      speedOf(result, contender, peer)?.toFixed(2) ?? '',
      ...driveCells.map(String),
      daemon ? formatSeconds(daemon.cpuMs / 1000) : '',
      daemon ? daemon.peakMib.toFixed(0) : '',
    ];
  });
  return [[result.name, 'median', 'range', 'speed', ...driveHeadings, 'CPU', 'MiB'], ...rows];
}
