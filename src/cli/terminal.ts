/** Output. Colour and progress are for terminals only, and every name is made printable on its way out. */
import { basename } from 'node:path';
import { styleText } from 'node:util';
import { ignore, Refusal } from '../base/errors.js';
import { type Progress, printable } from '../base/text.js';

export class UsageError extends Refusal {}

const PROGRESS_AFTER_MS = 2000;

export function hasColour(stream: NodeJS.WriteStream = process.stdout): boolean {
  return stream.isTTY === true && stream.hasColors();
}

export function say(...lines: string[]): void {
  process.stdout.write(lines.map((line) => `${printable(line)}\n`).join(''));
}

export function complain(message: string): void {
  const name = `${basename(process.argv[1]).replace(/\.cjs$/, '')}:`;
  process.stderr.write(
    `${hasColour(process.stderr) ? styleText('red', name, { validateStream: false }) : name} ${printable(message)}\n`,
  );
}

/** JSON leaves some control characters as they are, and a terminal would obey them. */
export function sayJson(value: unknown, indent = 2): void {
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  process.stdout.write(
    `${JSON.stringify(value, null, indent).replace(/[\u007f-\u009f\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, escaped)}\n`,
  );
}

export async function formatTable(rows: (string | number)[][]): Promise<string> {
  const { default: Table } = await import('cli-table3');
  const borders = [
    'top',
    'top-mid',
    'top-left',
    'top-right',
    'bottom',
    'bottom-mid',
    'bottom-left',
    'bottom-right',
    'left',
    'left-mid',
    'mid',
    'mid-mid',
    'right',
    'right-mid',
  ];
  const chars = { ...Object.fromEntries(borders.map((name) => [name, ''])), middle: '  ' };
  const table = new Table({ chars, style: { 'padding-left': 0, 'padding-right': 0, border: [], head: [] } });
  for (const row of rows) table.push(row.map((cell) => printable(String(cell))));
  return `${table.toString().replace(/ +$/gm, '')}\n`;
}

export async function sayTable(rows: (string | number)[][]): Promise<void> {
  process.stdout.write(await formatTable(rows));
}

/** Shows a bar once the work has taken two seconds. `end` takes it away early, to make room for a question. */
export async function withProgress<T>(
  title: string,
  work: (progress: Progress, end: () => void) => Promise<T>,
): Promise<T> {
  if (!process.stderr.isTTY) return work(ignore, ignore);
  const { SingleBar } = await import('cli-progress');
  const bar = new SingleBar({
    format: `${title} {bar} {percentage}% {duration_formatted}`,
    clearOnComplete: true,
    stream: process.stderr,
  });
  let permille = 0;
  const timer = setTimeout(() => bar.start(1000, permille), PROGRESS_AFTER_MS);
  const end = (): void => {
    clearTimeout(timer);
    bar.stop();
  };
  const progress: Progress = (done, total) => {
    permille = Math.floor((1000 * done) / total);
    if (bar.isActive) bar.update(permille);
  };
  return work(progress, end).finally(end);
}
