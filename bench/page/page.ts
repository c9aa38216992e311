/**
 * Makes the figures of docs/benchmarks.md from the saved results, so that they cannot drift from them. The page marks
 * each place with `<!-- results: NAME -->` and `<!-- end -->`, and the rest of it is prose.
 */
import fs from 'node:fs';
import { formatTable } from '../../src/cli/terminal.js';
import { type Line, loadSaved, type Saved, store } from '../saved.js';
import { EXPERIMENTS } from '../suite.js';
import { barGrid, curves, groupedBars, responseHistogram, seekPlot, svgOf } from './plots.js';
import { byContender, byExperiment, cellsOf, type Measured, markdown } from './tables.js';

const DOCS = new URL('../../docs/', import.meta.url);
const PAGE = 'benchmarks.md';
const PLACE = /(<!-- results: (\S+) -->\n).*?(<!-- end -->)/gs;
const NOT_MEASURED = 'This has no current figures. The [method](#method) has the command that measures it.';
const HEADLINE = ['tar', 'varmail', 'unpack', 'postmark'];

interface Plot {
  name: string;
  caption: string;
  spec: object;
}

const PLOTS_OF_LINES: Record<string, [caption: string, spec: (lines: Line[]) => object]> = {
  'write-size': [
    'The gain from the log against the size of a write',
    (lines) => curves(lines, /^Gain/, 'times as fast as without the log', 'log'),
  ],
  'read-response': [
    'Response times with and without the log',
    (lines) => groupedBars(lines, /log/, 'mean response, ms'),
  ],
  'log-fill': ['Response times as the log fills', (lines) => curves(lines, /ms$/, 'mean response, ms', 'linear')],
  'flush-cost': [
    'The time of an fsync against the size of the append',
    (lines) => curves(lines, /efficient|costly/, 'ms for an append and its fsync', 'log'),
  ],
  raid: [
    'Access times of the tiers and of plain arrays',
    (lines) => groupedBars(lines, /^(Any|Paper)/, 'mean access time, ms'),
  ],
};

function measuredOf(saved: Map<string, Saved>, names: (name: string, group: string) => boolean): Measured[] {
  return EXPERIMENTS.filter(({ name, group }) => names(name, group)).flatMap((experiment) => {
    const samples = saved.get(experiment.name)?.samples;
    return samples ? [{ experiment, result: { name: experiment.name, samples } }] : [];
  });
}

function plotsOf({ experiment: { name, title, measure }, result }: Measured): Plot[] {
  const caption = (what: string): string => `${what}: ${title[0].toLowerCase()}${title.slice(1)}`;
  if (measure === 'response')
    return [{ name: `${name}-responses`, caption: caption('Response times'), spec: responseHistogram(result) }];
  if (name === 'cold-read')
    return [
      { name: `${name}-seeks`, caption: 'Seeks in the third reading of scattered files', spec: seekPlot(result) },
    ];
  return [];
}

/** What stands in one place of the page. */
function contentsOf(name: string, saved: Map<string, Saved>): { text?: string; plots: Plot[] } {
  if (name === 'machine') {
    const machines = new Set([...saved.values()].flatMap(({ machine }) => machine ?? []));
    return { text: machines.size > 0 ? `The machine: ${[...machines].join('; ')}.` : undefined, plots: [] };
  }
  if (name === 'headline') {
    const shown = measuredOf(saved, (other) => HEADLINE.includes(other));
    const plot = { name, caption: 'Four workloads, with dcdfs beside its peers', spec: barGrid(shown) };
    return { plots: shown.length > 0 ? [plot] : [] };
  }
  const lines = saved.get(name)?.lines;
  if (lines) {
    const [caption, spec] = PLOTS_OF_LINES[name] ?? [];
    return { text: markdown(lines), plots: caption ? [{ name, caption, spec: spec(lines) }] : [] };
  }
  const group = measuredOf(saved, (_, other) => other === name);
  if (group.length === 0) return { plots: [] };
  return {
    text: markdown(name === 'options' ? byContender(group[0]) : byExperiment(group)),
    plots: group.flatMap(plotsOf),
  };
}

/** The page and its plots, by their paths in docs/. */
export async function renderPage(saved = loadSaved()): Promise<Map<string, string>> {
  const allPlots: Plot[] = [];
  const fill = (_: string, opening: string, name: string, closing: string): string => {
    const { text, plots } = contentsOf(name, saved);
    allPlots.push(...plots);
    const images = plots.map((plot) => `![${plot.caption}](plots/${plot.name}.svg)`);
    const parts = [text ?? [], images].flat();
    return `${opening}\n${parts.join('\n\n') || NOT_MEASURED}\n\n${closing}`;
  };
  const files = new Map([[PAGE, fs.readFileSync(new URL(PAGE, DOCS), 'utf8').replace(PLACE, fill)]]);
  for (const { name, spec } of allPlots) files.set(`plots/${name}.svg`, await svgOf(spec));
  return files;
}

export async function writePage(): Promise<void> {
  for (const [file, contents] of await renderPage()) fs.writeFileSync(new URL(file, DOCS), contents);
}

/** Prints a table. With `--save` on the command line, it also goes into the page. */
export async function present(saved: Saved & { lines: Line[] }): Promise<void> {
  console.log(`${saved.name}\n${await formatTable(cellsOf(saved.lines))}`);
  if (!process.argv.includes('--save')) return;
  store(saved);
  await writePage();
}
