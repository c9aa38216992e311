/** Draws the eviction and performance fingerprints, for a terminal and as SVG. Darker is likelier, or slower. */
import { clamp } from '../base/blocks.js';
import { formatBlocks, printable } from '../base/text.js';
import { type Cell, COUNTS, TOTALS_BLOCKS } from '../cce/fingerprint.js';

interface HeatMap {
  title: string;
  /** The largest total first. A workload that was not measured is undefined. */
  rows: { label: string; cells: ({ text: string; shade: number } | undefined)[] }[];
}

const MEASURES = {
  'evicted, % of trials': ({ evicted, trials }: Cell) => ({
    text: `${Math.round((100 * evicted) / trials)}`,
    shade: evicted / trials,
  }),
  'time, ms': ({ medianMs }: Cell) => ({
    text: medianMs.toFixed(0),
    shade: clamp(Math.log10(medianMs / 10) / 3, 0, 1),
  }),
};

function heatMaps(cells: Cell[]): HeatMap[] {
  const totals = TOTALS_BLOCKS.filter((total) => cells.some(({ totalBlocks }) => totalBlocks >= total)).reverse();
  const patterns = [...new Set(cells.map(({ pattern }) => pattern))];
  return patterns.flatMap((pattern) =>
    Object.entries(MEASURES).map(([measure, look]) => ({
      title: `${pattern} writes: ${measure}`,
      rows: totals.map((total) => ({
        label: formatBlocks(total),
        cells: COUNTS.map(
          (count) =>
            cells
              .filter((cell) => cell.pattern === pattern && cell.count === count && cell.totalBlocks === total)
              .map(look)[0],
        ),
      })),
    })),
  );
}

export function heatMapsText(cells: Cell[], hasColour: boolean): string {
  const paint = (cell: HeatMap['rows'][number]['cells'][number]): string => {
    const text = `${cell?.text ?? '.'} `.padStart(7);
    // The 256-colour palette ends in 24 greys.
    return cell && hasColour
      ? `\x1b[48;5;${255 - Math.round(cell.shade * 20)};38;5;${cell.shade > 0.5 ? 231 : 16}m${text}\x1b[0m`
      : text;
  };
  const header = `${'writes'.padStart(8)} ${COUNTS.map((count) => `${count} `.padStart(7)).join('')}`;
  return heatMaps(cells)
    .map(
      ({ title, rows }) =>
        `${[title, ...rows.map((row) => `${row.label.padStart(8)} ${row.cells.map(paint).join('')}`), header].join('\n')}\n\n`,
    )
    .join('');
}

const CELL = { width: 46, height: 22 };
const LEFT = 70;
const MAP_WIDTH = LEFT + COUNTS.length * CELL.width + 20;

function svgText(x: number, y: number, content: string, attributes = 'text-anchor="middle"'): string {
  const escaped = printable(content).replace(/[<>&"\ufffe\uffff]/g, (character) =>
    character > '~' ? '?' : `&#${character.charCodeAt(0)};`,
  );
  return `<text x="${x}" y="${y}" ${attributes}>${escaped}</text>`;
}

function svgMap({ title, rows }: HeatMap, x: number, y: number): string[] {
  const parts = [svgText(x + LEFT, y + 14, title, 'font-weight="bold"')];
  for (const [row, { label, cells }] of rows.entries()) {
    const top = y + (row + 1) * CELL.height;
    parts.push(svgText(x + LEFT - 6, top + 15, label, 'text-anchor="end"'));
    for (const [column, cell] of cells.entries()) {
      const left = x + LEFT + column * CELL.width;
      const fill = cell ? `hsl(210,55%,${Math.round(94 - 68 * cell.shade)}%)` : 'none';
      parts.push(
        `<rect x="${left}" y="${top}" width="${CELL.width}" height="${CELL.height}" fill="${fill}" stroke="#ddd"/>`,
      );
      if (cell)
        parts.push(
          svgText(
            left + CELL.width / 2,
            top + 15,
            cell.text,
            `text-anchor="middle" fill="${cell.shade > 0.5 ? '#fff' : '#000'}"`,
          ),
        );
    }
  }
  const bottom = y + (rows.length + 1) * CELL.height + 15;
  return [
    ...parts,
    svgText(x + LEFT - 6, bottom, 'writes', 'text-anchor="end"'),
    ...COUNTS.map((count, column) => svgText(x + LEFT + (column + 0.5) * CELL.width, bottom, `${count}`)),
  ];
}

export function heatMapsSvg(drives: { name: string; cells: Cell[] }[]): string {
  const parts: string[] = [];
  let y = 0;
  for (const { name, cells } of drives) {
    parts.push(svgText(10, y + 20, name, 'font-size="14"'));
    y += 30;
    for (const [index, map] of heatMaps(cells).entries()) {
      parts.push(...svgMap(map, (index % 2) * MAP_WIDTH, y));
      if (index % 2 === 1) y += (map.rows.length + 2.5) * CELL.height;
    }
  }
  const frame = `width="${2 * MAP_WIDTH}" height="${y}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${frame} font-family="sans-serif" font-size="12">\n<rect ${frame} fill="#fff"/>\n${parts.join('\n')}\n</svg>\n`;
}
