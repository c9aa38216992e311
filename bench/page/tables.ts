/** The tables of the page, in Markdown. */
import type { Sample } from '../measure.js';
import { type Result, speedOf, spreadOf } from '../results.js';
import type { Line } from '../saved.js';
import type { Experiment } from '../suite.js';

export interface Measured {
  experiment: Experiment;
  result: Result;
}

const formatNumber = (value: number): string =>
  value >= 1000 ? Math.round(value).toLocaleString('en') : value.toPrecision(3);

export function cellsOf(lines: Line[]): string[][] {
  const headings = [...new Set(lines.flatMap((line) => Object.keys(line)))];
  const cell = (value: string | number = '–'): string => (typeof value === 'number' ? formatNumber(value) : value);
  return [headings, ...lines.map((line) => headings.map((heading) => cell(line[heading])))];
}

export function markdown(lines: Line[]): string {
  const [headings, ...rows] = cellsOf(lines);
  const row = (cells: string[]): string => `| ${cells.join(' | ')} |`;
  return [row(headings), `|${'---|'.repeat(headings.length)}`, ...rows.map(row)].join('\n');
}

/** `dcdfs discreet` is shown as the option that it is. */
function headingOf(contender: string): string {
  return contender.replace(/^dcdfs ([a-z=,-]+)$/, '`$1`');
}

function timeOf(samples: Sample[], { measure }: Experiment): string {
  const [scale, unit] = measure === 'response' ? [1000, ' ms'] : [1, ''];
  const { median, low, high } = spreadOf(samples);
  const [middle, from, to] = [median, low, high].map((seconds) => formatNumber(seconds * scale));
  return samples.length > 1 ? `${middle}${unit} (${from}–${to})` : `${middle}${unit}`;
}

/** A line for each experiment, and a column for each contender. */
export function byExperiment(all: Measured[]): Line[] {
  return all.map(({ experiment, result }) => {
    const times = Object.entries(result.samples).map(([name, samples]) => [
      headingOf(name),
      timeOf(samples, experiment),
    ]);
    const speed = speedOf(result, 'dcdfs', experiment.peer)?.toFixed(2) ?? '–';
    return {
      Work: experiment.title,
      [`Speed against ${experiment.peer}`]: `**${speed}**`,
      ...Object.fromEntries(times),
    };
  });
}

/** A line for each contender, where they are too many for columns. */
export function byContender({ experiment, result }: Measured): Line[] {
  return Object.entries(result.samples).map(([name, samples]) => ({
    [experiment.title]: headingOf(name),
    Seconds: timeOf(samples, experiment),
  }));
}
