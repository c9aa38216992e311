/** The plots of the page, as Vega-Lite specifications. */
import * as vega from 'vega';
import { compile, type TopLevelSpec } from 'vega-lite';
import type { Sample } from '../measure.js';
import { formatSeconds, type Result, spreadOf } from '../results.js';
import type { Line } from '../saved.js';
import type { Measured } from './tables.js';

const [BLUE, GREY] = ['#1f6fb2', '#a8a8a8'];
const OURS_IN_BLUE = {
  field: 'isOurs',
  type: 'nominal',
  legend: null,
  scale: { domain: [true, false], range: [BLUE, GREY] },
};

export function svgOf(spec: object): Promise<string> {
  const compiled = compile({ background: '#fff', ...spec } as TopLevelSpec);
  return new vega.View(vega.parse(compiled.spec), { renderer: 'none' }).toSVG();
}

function bars({ experiment, result }: Measured): object {
  const defaults = Object.entries(result.samples).filter(([who]) => !who.includes(' '));
  const values = defaults.map(([who, samples]) => {
    const spread = spreadOf(samples);
    return { who, ...spread, label: formatSeconds(spread.median), isOurs: who === 'dcdfs' };
  });
  const x = (field: string): object => ({ field, type: 'quantitative', title: 'seconds; shorter is better' });
  return {
    title: experiment.title.replaceAll('`', ''),
    width: 260,
    data: { values },
    encoding: { y: { field: 'who', type: 'nominal', sort: null, title: null } },
    layer: [
      { mark: 'bar', encoding: { x: x('median'), color: OURS_IN_BLUE } },
      { mark: 'rule', encoding: { x: x('low'), x2: { field: 'high' } } },
      { mark: { type: 'text', align: 'left', dx: 4 }, encoding: { x: x('high'), text: { field: 'label' } } },
    ],
  };
}

export function barGrid(all: Measured[]): object {
  return { title: 'On a simulated hard disk', columns: 2, concat: all.map(bars) };
}

function perContender({ samples }: Result, valuesOf: (sample: Sample) => object[], spec: object): object {
  const values = Object.entries(samples).flatMap(([who, [first]]) =>
    valuesOf(first).map((value) => ({ who, isOurs: who.startsWith('dcdfs'), ...value })),
  );
  return {
    data: { values },
    facet: { row: { field: 'who', type: 'nominal', sort: null, title: null } },
    spec: { width: 480, height: 80, ...spec },
  };
}

export function responseHistogram(result: Result): object {
  const title = 'response time, ms (the last bar holds all that are longer)';
  return perContender(result, ({ responsesMs = [] }) => responsesMs.map((ms) => ({ ms: Math.min(ms, 59.9) })), {
    mark: 'bar',
    encoding: {
      x: { field: 'ms', bin: { step: 1, extent: [0, 60] }, title },
      y: { aggregate: 'count', title: 'writes' },
      color: OURS_IN_BLUE,
    },
  });
}

export function seekPlot(result: Result): object {
  const pointsOf = ({ seekBlocks = [] }: Sample): object[] =>
    seekBlocks.map((blocks, index) => ({ index, mib: blocks / 256 }));
  const scale = { scale: { type: 'symlog' }, axis: { values: [0, 1, 10, 100, 1000] } };
  return perContender(result, pointsOf, {
    mark: { type: 'circle', size: 12 },
    encoding: {
      x: { field: 'index', type: 'quantitative', title: 'seeks, in order' },
      y: { field: 'mib', type: 'quantitative', title: 'distance, MiB', ...scale },
      color: OURS_IN_BLUE,
    },
  });
}

/** The first column of a table is `x`, and each column that matches gives a series. */
function pointsOf(lines: Line[], columns: RegExp): object[] {
  return lines.flatMap((line) => {
    const [[, x], ...rest] = Object.entries(line);
    const shown = rest.filter(([heading]) => columns.test(heading));
    return shown.map(([heading, y]) => ({ x, y, series: heading.replaceAll('`', '') }));
  });
}

const SERIES = { field: 'series', type: 'nominal', sort: null, title: null, legend: { labelLimit: 260 } };

export function curves(lines: Line[], columns: RegExp, title: string, scale: 'linear' | 'log'): object {
  return {
    width: 420,
    height: 200,
    data: { values: pointsOf(lines, columns) },
    mark: { type: 'line', point: true },
    encoding: {
      x: { field: 'x', type: 'quantitative', title: Object.keys(lines[0])[0], scale: { type: scale, nice: false } },
      y: { field: 'y', type: 'quantitative', title, scale: { type: scale } },
      color: SERIES,
    },
  };
}

export function groupedBars(lines: Line[], columns: RegExp, title: string): object {
  return {
    width: 420,
    data: { values: pointsOf(lines, columns) },
    mark: 'bar',
    encoding: {
      y: { field: 'x', type: 'nominal', sort: null, title: null },
      yOffset: { field: 'series', sort: null },
      x: { field: 'y', type: 'quantitative', title },
      color: SERIES,
    },
  };
}
