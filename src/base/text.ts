import { closest, distance } from 'fastest-levenshtein';
import { BLOCK_BYTES } from './blocks.js';
import { Refusal } from './errors.js';

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];

/** Reads a size as people type it: `2G`, `2g`, `2GiB`, `1.5G`, `512 MB`. Every unit is a power of 1024. */
export function parseSize(typed: string): number {
  const match = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])(?:i?b|i)?|b|bytes?)?$/i.exec(typed.normalize('NFKC').trim());
  const sizeBytes = match ? Math.round(Number(match[1]) * 1024 ** ' kmgtp'.indexOf(match[2]?.toLowerCase() ?? ' ')) : 0;
  if (!Number.isSafeInteger(sizeBytes) || sizeBytes <= 0) {
    throw new Refusal(`'${typed}' is not a size; write it like 512M, 2G or 1.5TiB`);
  }
  return sizeBytes;
}

export function formatSize(sizeBytes: number): string {
  const power = Math.min(UNITS.length - 1, Math.floor(Math.log2(Math.max(1, sizeBytes)) / 10));
  return `${Number((sizeBytes / 1024 ** power).toFixed(1))} ${UNITS[power]}`;
}

export function formatBlocks(blockCount: number): string {
  return formatSize(blockCount * BLOCK_BYTES);
}

/** Makes a name safe to show: control characters, line breaks and direction overrides become escapes. */
export function printable(name: string): string {
  return name.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, (character) => {
    const code = character.charCodeAt(0);
    return code < 0x100 ? `\\x${code.toString(16).padStart(2, '0')}` : `\\u${code.toString(16).padStart(4, '0')}`;
  });
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

export function oneOf<T extends string>(what: string, typed: string | undefined, choices: readonly T[]): T {
  const choice = choices.find((candidate) => candidate === typed);
  if (choice === undefined) throw new Refusal(`${what} cannot be '${typed ?? ''}'; choose ${choices.join(', ')}`);
  return choice;
}

/** The choice that a mistyped word most likely meant. */
export function nearest(typed: string, choices: readonly string[]): string | undefined {
  const best = closest(typed.toLowerCase(), choices);
  return distance(typed.toLowerCase(), best) <= Math.max(1, typed.length / 3) && best !== typed ? best : undefined;
}

/** Reports how far a long job has come. */
export type Progress = (done: number, total: number) => void;
