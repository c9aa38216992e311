/** Turns samples into a table, JSON and plots. */
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import * as vega from 'vega';
import { compile, type TopLevelSpec } from 'vega-lite';
import { quantile } from '../src/base/blocks.js';
import type { Sample } from './measure.js';
import { type Experiment, FLOOR_MS } from './suite.js';

export interface Result {
  name: string;
  drive: string;
  contenders: { name: string; median: number; low: number; high: number; samples: Sample[] }[];
  targets: { of: string; against: string; ratio: number; atLeast: number; isMet: boolean }[];
}

export function summarise({ name, drive, targets = [] }: Experiment, samples: Map<string, Sample[]>): Result {
  const contenders = [...samples].map(([contender, taken]) => {
    const seconds = taken.map((sample) => sample.seconds);
    return {
      name: contender,
      median: quantile(seconds, 0.5),
      low: Math.min(...seconds),
      high: Math.max(...seconds),
      samples: taken,
    };
  });
  const medians = new Map([
    ['floor', FLOOR_MS / 1000],
    ...contenders.map(({ name: who, median }) => [who, median] as const),
  ]);
  const judged = targets
    .filter(({ of, against }) => [of, ...against].every((who) => medians.has(who)))
    .map(({ of, against, atLeast }) => {
      const [fastest] = against.toSorted((a, b) => (medians.get(a) as number) - (medians.get(b) as number));
      const ratio = (medians.get(fastest) as number) / (medians.get(of) as number);
      return { of, against: fastest, ratio, atLeast, isMet: ratio >= atLeast };
    });
  return { name, drive: drive === 'image' ? 'image file' : 'simulated disk', contenders, targets: judged };
}

export function formatSeconds(seconds: number): string {
  return seconds < 0.1 ? `${(seconds * 1000).toPrecision(3)} ms` : `${seconds.toPrecision(3)} s`;
}

export function rowsOf({ name, drive, contenders, targets }: Result): string[][] {
  const verdicts = (who: string): string =>
    targets
      .filter(({ of }) => of === who)
      .map(
        ({ against, ratio, atLeast, isMet }) =>
          `${ratio.toFixed(2)}x ${against} (aim ${atLeast.toFixed(2)}: ${isMet ? 'met' : 'MISSED'})`,
      )
      .join(', ');
  const rows = contenders.map(({ name: who, median, low, high }) => [
    `  ${who}`,
    formatSeconds(median),
    `${formatSeconds(low)} to ${formatSeconds(high)}`,
    verdicts(who),
  ]);
  return [[`${name}, ${drive}`, 'median', 'range', ''], ...rows];
}

async function draw(file: string, spec: object): Promise<void> {
  const view = new vega.View(vega.parse(compile({ background: '#fff', ...spec } as TopLevelSpec).spec), {
    renderer: 'none',
  });
  fs.writeFileSync(file, await view.toSVG());
}

const COLOUR = {
  field: 'isOurs',
  type: 'nominal',
  legend: null,
  scale: { domain: [true, false], range: ['#1f6fb2', '#a8a8a8'] },
};

function bars({ name, drive, contenders }: Result, only?: (who: string) => boolean): object {
  const values = contenders
    .filter(({ name: who }) => only?.(who) ?? true)
    .map(({ name: who, median, low, high }) => ({
      who,
      median,
      low,
      high,
      label: formatSeconds(median),
      isOurs: who.startsWith('dcdfs'),
    }));
  const x = (field: string): object => ({ field, type: 'quantitative', title: 'seconds; shorter is better' });
  return {
    title: `${name}, on a${drive === 'image file' ? 'n' : ''} ${drive}`,
    width: 260,
    data: { values },
    encoding: { y: { field: 'who', type: 'nominal', sort: null, title: null } },
    layer: [
      { mark: 'bar', encoding: { x: x('median'), color: COLOUR } },
      { mark: 'rule', encoding: { x: x('low'), x2: { field: 'high' } } },
      { mark: { type: 'text', align: 'left', dx: 4 }, encoding: { x: x('high'), text: { field: 'label' } } },
    ],
  };
}

function perContender({ contenders }: Result, valuesOf: (sample: Sample) => object[], spec: object): object {
  const values = contenders.flatMap(({ name: who, samples }) =>
    valuesOf(samples[0]).map((value) => ({ who, isOurs: who.startsWith('dcdfs'), ...value })),
  );
  return {
    data: { values },
    facet: { row: { field: 'who', type: 'nominal', sort: null, title: null } },
    spec: { width: 480, height: 80, ...spec },
  };
}

function responseHistogram(result: Result): object {
  return perContender(result, ({ responsesMs = [] }) => responsesMs.map((ms) => ({ ms: Math.min(ms, 59.9) })), {
    mark: 'bar',
    encoding: {
      x: {
        field: 'ms',
        bin: { step: 1, extent: [0, 60] },
        title: 'response time, ms (the last bar holds all that are longer)',
      },
      y: { aggregate: 'count', title: 'writes' },
      color: COLOUR,
    },
  });
}

function seekPlot(result: Result): object {
  return perContender(
    result,
    ({ seekBlocks = [] }) => seekBlocks.map((blocks, index) => ({ index, mib: blocks / 256 })),
    {
      mark: { type: 'circle', size: 12 },
      encoding: {
        x: { field: 'index', type: 'quantitative', title: 'seeks, in order' },
        y: {
          field: 'mib',
          type: 'quantitative',
          title: 'distance, MiB',
          scale: { type: 'symlog' },
          axis: { values: [0, 1, 10, 100, 1000] },
        },
        color: COLOUR,
      },
    },
  );
}

export async function writeReport(folder: string, results: Result[]): Promise<void> {
  fs.mkdirSync(folder, { recursive: true });
  const machine = {
    processor: os.cpus()[0].model,
    cores: os.cpus().length,
    kernel: os.release(),
    node: process.version,
  };
  fs.writeFileSync(path.join(folder, 'results.json'), JSON.stringify({ machine, results }));
  const plot = (name: string, spec: object): Promise<void> => draw(path.join(folder, `${name}.svg`), spec);
  for (const result of results) {
    const [sample] = result.contenders[0].samples;
    await plot(result.name, bars(result));
    if (sample.responsesMs) await plot(`${result.name}-responses`, responseHistogram(result));
    if (sample.seekBlocks) await plot(`${result.name}-seeks`, seekPlot(result));
  }
  const headline = results.filter(({ name }) =>
    ['varmail-1', 'varmail-16', 'cold-read', 'postmark-image'].includes(name),
  );
  const isDefault = (who: string): boolean => !who.includes(' ');
  if (headline.length > 0)
    await plot('headline', { columns: 2, concat: headline.map((result) => bars(result, isDefault)) });
}
