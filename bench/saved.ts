/** bench/results.jsonl: the results that docs/benchmarks.md is made from, one experiment to a line. */
import fs from 'node:fs';
import os from 'node:os';
import type { Result } from './results.js';

const FILE = new URL('./results.jsonl', import.meta.url);

/** A line of a table, by column heading. */
export type Line = Record<string, string | number>;

export interface Saved {
  name: string;
  /** Absent for a result on the virtual clock, which is the same on any machine. */
  machine?: string;
  samples?: Result['samples'];
  lines?: Line[];
}

export function thisMachine(): string {
  const cpus = os.cpus();
  const linux = os.release().split('.').slice(0, 2).join('.');
  return `${cpus.length} cores of ${cpus[0].model.trim()}, Linux ${linux} and Node ${process.versions.node}`;
}

export function loadSaved(): Map<string, Saved> {
  const lines = fs.readFileSync(FILE, 'utf8').split('\n').filter(Boolean);
  const all: Saved[] = lines.map((line) => JSON.parse(line));
  return new Map(all.map((saved) => [saved.name, saved]));
}

function shortened(_: string, value: unknown): unknown {
  return typeof value === 'number' && !Number.isInteger(value) ? Number(value.toPrecision(4)) : value;
}

/** In place of any earlier result of that name. */
export function store(saved: Saved): void {
  const all = loadSaved().set(saved.name, saved);
  const lines = [...all.values()].map((one) => `${JSON.stringify(one, shortened)}\n`);
  fs.writeFileSync(FILE, lines.join(''));
}
