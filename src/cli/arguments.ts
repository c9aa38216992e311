/** Reads the values that several commands take. */
import fs from 'node:fs';
import { parseWorkload, profileWorkload, type Workload } from '../cce/workload.js';
import { isOurs } from '../daemon/control.js';
import { mountAt, resolveMountPoint } from '../os/mount-table.js';
import { UsageError } from './terminal.js';

export interface FlushOptions {
  flush?: string;
  flushProfile?: string;
}

export function workloadOf({ flush, flushProfile }: FlushOptions): Workload | undefined {
  if (flush !== undefined && flushProfile !== undefined)
    throw new UsageError('give --flush or --flush-profile, not both');
  if (flush !== undefined) return parseWorkload(flush);
  return flushProfile === undefined ? undefined : profileWorkload(flushProfile);
}

export function parseCount(what: string, typed: string, low = 0, high = 2 ** 48): number {
  const count = /^\d+$/.test(typed.trim()) ? Number(typed) : -1;
  if (count < low || count > high)
    throw new UsageError(
      `${what} cannot be '${typed}'; give a whole number from ${low}${high < 2 ** 48 ? ` to ${high}` : ' up'}`,
    );
  return count;
}

/** For an argument that is a VOLUME or a DIR. */
export function namesMount(typed: string): boolean {
  return (
    isOurs(mountAt(resolveMountPoint(typed))) || (fs.statSync(typed, { throwIfNoEntry: false })?.isDirectory() ?? false)
  );
}
